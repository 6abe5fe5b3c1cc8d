"""What reaches MLflow. These tests play the uploader's part in their own process."""

import socket
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import LEVEL, command, simulated

import distlineage as dl
from distlineage.errors import without_secrets
from distlineage.jobs import recorded
from distlineage.tracking import recording, uploader
from distlineage.tracking.journal import Heading, Journal
from distlineage.tracking.keys import Keys

RUN = """
data.path = "cells.csv"
model.name = "fluctuating-level"
parameters = { mean = "normal(8, 3)", sd = 3, rate = 0.02, split = 1.5, noise = 2 }
vary.mean = "condition"
method.draws = 100
"""
AWKWARD = ["CD4+", "CD4\N{MINUS SIGN}", "CD4_plus_", "a//b", "/", "..", "x" * 300, "x" * 301]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('mlflow') / 'mlflow.db'}"


@pytest.fixture
def upload(store, monkeypatch):
    def send(journal):
        sender = uploader.Uploader(journal, destination := uploader.Destination(journal))
        sender.send_metrics()
        sender.finish()
        return destination.client, destination.client.get_run(sender.run_id)

    monkeypatch.setenv("MLFLOW_TRACKING_URI", store)
    monkeypatch.setenv(recording.SUBMITTER_UPLOADS, "1")
    return send


@pytest.fixture
def run_file(own_directory):
    cells = simulated("fluctuating-level", LEVEL, generations=2, conditions=["control", "drug"])
    dl.write_data(cells, "cells.csv")
    Path("given.toml").write_text(RUN)


@given(st.lists(st.text() | st.text("./+_ a\n"), unique=True))
@example(AWKWARD)
def test_any_names_get_keys_of_their_own_that_mlflow_takes(names):
    from mlflow.utils.validation import _validate_metric

    keys = list(map(Keys(), names))
    assert len(set(keys)) == len(names)
    for key in keys:
        _validate_metric(key, 1.0, 0, 0)


@pytest.mark.slow
def test_every_estimate_of_500_conditions_arrives_whatever_their_names(upload):
    names = [*AWKWARD, *(f"well {number}" for number in range(492))]
    parameters = {
        f"{name}.mean": dict.fromkeys(("estimate", "sd", "lower", "upper"), number)
        for number, name in enumerate(names)
    }
    (journal := Journal(Path("out"))).open(Heading(dict.fromkeys(names, "y" * 7000), {}))
    summary = {"converged": True, "parameters": parameters, "warnings": []}
    journal.log(7, {"chain0/mean": 1})
    journal.log_last(3, recorded.final_metrics(summary))
    journal.close("FINISHED")
    run = upload(journal)[1]
    estimates = [value for key, value in run.data.metrics.items() if key.endswith(".estimate")]
    assert sorted(estimates) == list(range(500)) and run.data.metrics["converged"] == 1
    assert run.data.metrics["result.CD4_minus_.mean.estimate"] == 1
    assert len(run.data.params) == 500 and "cut from 7,000" in run.data.params["well 1"]
    assert run.info.status == "FINISHED" and "incomplete" not in run.data.tags


@pytest.mark.slow
def test_what_mlflow_refuses_is_named_and_the_rest_arrives(upload, monkeypatch):
    monkeypatch.setattr(Keys, "__call__", lambda _, name: name)
    (journal := Journal(Path("out"))).open(Heading({}, {}))
    journal.log(0, {"a": 1, "b//c": 2, "d": 3})
    journal.close("FINISHED")
    run = upload(journal)[1]
    assert run.info.status == "FINISHED" and run.data.metrics.keys() == {"a", "d", "progress.step"}
    assert "b//c" in run.data.tags["incomplete"] and "b//c" in journal.marked("refused")


@pytest.mark.slow
def test_a_fit_shows_its_verdict_data_and_contrasts_and_only_its_own_files(upload, run_file):
    Path("out").mkdir()
    Path("out/private.txt").touch()
    summary = dl.fit(dl.read_run("given.toml"), "out", progress=False, checks=False).summary
    client, run = upload(Journal(Path("out")))
    ((name, contrast),), (used,) = summary["contrasts"].items(), run.inputs.dataset_inputs
    assert run.data.tags["verdict"] == summary["verdict"]
    assert name in run.data.tags["mlflow.note.content"]
    assert run.data.metrics[f"contrast.{name}.difference.lower"] == contrast["difference"]["lower"]
    assert used.dataset.name == "cells.csv"
    assert summary["data"]["sha256"].startswith(used.dataset.digest)
    files = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert "report.html" in files and "private.txt" not in files


@pytest.mark.slow
def test_resume_can_leave_mlflow_alone_and_a_password_is_neither_shown_nor_kept(
    capsys, monkeypatch, run_file
):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        uri = f"http://ann:hunter%402@127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        status, *said = command(capsys, "fit", "given.toml", "--out", "out")
    assert status == 0 and "record is incomplete" in said[1] and "hunter" not in "".join(said)
    assert not any(
        b"hunter" in path.read_bytes() for path in Path("out").rglob("*") if path.is_file()
    )

    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    before = Journal(Path("out")).entries(0)[1]
    more = "--no-tracking", "--set", "method.draws=120"
    assert command(capsys, "resume", "out", *more)[0] == 0
    assert command(capsys, "fit", "given.toml", "--out", "out", "--resume", *more)[0] == 0
    assert not Path("mlflow.db").exists() and Journal(Path("out")).entries(0)[1] > before


@pytest.mark.parametrize(
    ("address", "quoted"),
    [
        ("https://ann:s3c/ret@host/x", "Failed to parse: ann:s3c, then ret"),
        ("postgresql://ann:s3c%40ret@host/db", "password s3c@ret was refused"),
        ("https://s3cret@host", "no answer from https://s3cret@host/api"),
        ("mysql://host/db?user=ann&password=s3cret", "cannot open db?user=ann&password=s3cret"),
    ],
)
def test_a_secret_is_hidden_however_a_library_quotes_it(address, quoted):
    shown = without_secrets(f"{quoted} ({address})", address)
    assert "s3c" not in shown and "ret" not in shown and "host" in shown
