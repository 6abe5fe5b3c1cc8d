"""Stopping, resuming and tracking when things go wrong, without Ray."""

import errno
import itertools
import os
import signal
import socket
import subprocess
import sys
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from marguet_setup import colony
from small_models import switch
from support import LEVEL, ROOT, command, same_draws, simulated, spawn, wait_for

import distlineage as dl
from distlineage.jobs import driver
from distlineage.results import checkpoint
from distlineage.tracking import recording, uploader
from distlineage.tracking.journal import Journal

RUN = """
[data]
path = "cells.csv"
[model]
name = "fluctuating-level"
[parameters]
mean = "normal(8, 3)"
sd = 3
rate = 0.02
split = 1.5
noise = "lognormal(2, 0.5)"
[method]
draws = 300
"""
QUIET = {"progress": False, "track": False, "checks": False}


@pytest.fixture(autouse=True)
def run_file(own_directory):
    dl.write_data(simulated("fluctuating-level", LEVEL, generations=3), "cells.csv")
    Path("run.toml").write_text(RUN)


def stopped_every(steps, run, monkeypatch, **manner):
    """Fit with a stop, and a resume from disk, after each run of this many steps."""
    left, show = [steps], driver.Progress.show

    def counting(self, status):
        left[0] -= 1
        if not left[0]:
            left[0] = steps
            os.kill(os.getpid(), signal.SIGTERM)
        show(self, status)

    monkeypatch.setattr(driver.Progress, "show", counting)
    for stops in range(1000):
        try:
            return stops, dl.resume("out", run=run, progress=False) if stops else dl.fit(
                run, "out", **{**QUIET, **manner}
            )
        except KeyboardInterrupt:
            continue
    raise AssertionError("it never finished")


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["anchored and tempered", "learning guide", "derived guide", "saem"]
)
def test_a_run_stopped_again_and_again_ends_bit_identical(kind, monkeypatch):
    if kind == "saem":
        run, steps = dl.Run(data=colony(0, generations=5, interval=6), model="gene-expression"), 3
    elif kind == "derived guide":
        data, given = simulated(switch, generations=3), {"rise": "lognormal(0.01, 1)"}
        run, steps = dl.Run(data=data, model=switch, parameters=given, method=dl.PMMH(2, 1, 50)), 3
    elif kind == "learning guide":
        given = {
            "parameters": {"q1": "lognormal(0.01, 1)", "sigma2": 1e4},
            "likelihood": dl.Likelihood("pairwise"),
        }
        data = simulated("switching-reporter", {"sigma2": 1e4}, generations=2)
        run, steps = (
            dl.Run(data=data, model="switching-reporter", method=dl.PMMH(2, 1, 50), **given),
            3,
        )
    else:
        data = simulated("fluctuating-level", LEVEL, trees=20, generations=2, interval=10)
        given = {
            "parameters": dl.read_run("run.toml").parameters,
            "likelihood": dl.Likelihood("unbiased", 16, guided=False),
        }
        run, steps = (
            dl.Run(data=data, model="fluctuating-level", method=dl.PMMH(2, 2, 50), **given),
            11,
        )
    whole = dl.fit(run, **QUIET)
    stops, resumed = stopped_every(steps, run, monkeypatch)
    assert stops > 4 and same_draws(whole, resumed) and whole.parameters == resumed.parameters
    assert all(
        whole.summary.get(key) == resumed.summary.get(key)
        for key in ("log_evidence", "aic", "diagnostics")
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_driver_that_is_killed_leaves_no_process_and_resumes_its_mlflow_run(number, capsys):
    import mlflow

    longer = {"method.draws": 40_000}
    driver = spawn("fit", "run.toml", "--out", "out", "--set", "method.draws=40000")
    wait_for(
        lambda: (
            Path("out/tracking/metrics.jsonl").exists()
            and "r_hat" in Path("out/tracking/metrics.jsonl").read_text()
        )
    )
    children = psutil.Process(driver.pid).children(recursive=True)
    driver.send_signal(number)
    errors = driver.communicate()[1]
    assert driver.returncode == (130 if number == signal.SIGINT else -9)
    assert number == signal.SIGKILL or (
        "distlineage resume out" in errors and "Traceback" not in errors
    )
    wait_for(
        lambda: not any(c.is_running() and c.status() != psutil.STATUS_ZOMBIE for c in children)
    )
    assert number == signal.SIGKILL or command(capsys, "fit", "run.toml", "--out", "out")[0] == 2
    if not Path("out/summary.json").exists():
        assert command(capsys, "resume", "out")[0] == 0
    result = dl.load("out")
    assert same_draws(result, dl.fit(dl.read_run("run.toml", longer), **QUIET))
    client = mlflow.MlflowClient(f"sqlite:///{Path('mlflow.db').absolute()}")
    steps = [
        m.step for m in client.get_metric_history(result.summary["mlflow_run_id"], "chain0/mean")
    ]
    assert len(steps) == len(set(steps)) > 50


def test_extending_a_finished_run_equals_asking_for_more_at_the_start(capsys):
    dl.fit(dl.read_run("run.toml"), "out", **QUIET)
    assert command(capsys, "resume", "out", "--set", "method.draws=500")[0] == 0
    assert same_draws(
        dl.load("out"), dl.fit(dl.read_run("run.toml", {"method.draws": 500}), **QUIET)
    )
    assert dl.load("out").draws["mean"].shape == (4, 500)


@pytest.mark.slow
def test_resume_refuses_changes_but_does_without_the_original_files(capsys):
    source = (ROOT / "examples/drifting_level.py").read_text()
    Path("own.py").write_text(source)
    dl.fit(dl.read_run("run.toml", {"model.name": "own.py:model"}), "out", **QUIET)
    more = "resume", "out", "--set", "method.draws=400"
    assert "cannot change 'seed'" in command(capsys, *more, "--set", "seed=2")[2]
    Path("own.py").write_text(source.replace("p.split * rng", "2 * p.split * rng"))
    assert "The model changed" in command(capsys, *more)[2]
    Path("own.py").unlink()
    Path("cells.csv").write_text(Path("cells.csv").read_text().rsplit("\n", 2)[0])
    assert "The data changed" in command(capsys, *more)[2]
    Path("cells.csv").unlink()
    assert command(capsys, *more)[0] == 0


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint_whole(monkeypatch):
    saves, savez = [], np.savez

    def filling(file, **arrays):
        saves.append(None)
        if len(saves) > 20:
            file.write(b"PK half a file")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    with (
        monkeypatch.context() as patch,
        pytest.raises(dl.InputError, match="No space left.*Free some space"),
    ):
        patch.setattr(driver, "CHECKPOINT_EVERY", 0)
        patch.setattr(np, "savez", filling)
        dl.fit(dl.read_run("run.toml"), "out", **QUIET)
    assert not list(Path("out").glob(".*.npz"))
    assert same_draws(dl.resume("out", progress=False), dl.fit(dl.read_run("run.toml"), **QUIET))


def test_damaged_and_pickled_checkpoints_are_refused():
    Path("out").mkdir()
    np.savez("out/checkpoint.npz", header=np.array([{"format": 1}], object))
    with pytest.raises(dl.InputError, match="damaged"):
        checkpoint.load(Path("out"))


@contextmanager
def mlflow_server(port):
    line = [
        sys.executable,
        "-m",
        "mlflow",
        "server",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--workers",
        "1",
    ]
    line += ["--backend-store-uri", "sqlite:///server.db", "--artifacts-destination", "artifacts"]
    environment = {**os.environ, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    server = subprocess.Popen(
        line,
        start_new_session=True,
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def healthy():
        try:
            return opener.open(f"http://127.0.0.1:{port}/health", timeout=5).status == 200
        except OSError:
            return False

    try:
        wait_for(healthy)
        yield
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@pytest.mark.slow
def test_a_server_that_hangs_neither_stalls_nor_loses_the_run(monkeypatch, capsys):
    import mlflow

    with socket.create_server(("127.0.0.1", 0)) as silent, monkeypatch.context() as patch:
        port = silent.getsockname()[1]
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
        patch.setattr(recording, "SERVER_PATIENCE", 1)
        status, _, errors = command(capsys, "fit", "run.toml", "--out", "out")
    assert (
        status == 0
        and "record is incomplete" in errors
        and dl.load("out").summary["mlflow_run_id"] is None
    )
    with mlflow_server(port):
        assert command(capsys, "resume", "out")[0] == 0
        client, run_id = mlflow.MlflowClient(), dl.load("out").summary["mlflow_run_id"]
        assert client.get_run(run_id).info.status == "FINISHED"
        assert len(client.get_metric_history(run_id, "chain0/mean")) > 5
        assert "report.html" in {artifact.path for artifact in client.list_artifacts(run_id)}


@pytest.mark.slow
def test_an_upload_goes_on_from_where_it_was_cut_and_past_a_deleted_experiment(monkeypatch):
    import mlflow

    monkeypatch.setenv(recording.SUBMITTER_UPLOADS, "1")
    dl.fit(dl.read_run("run.toml"), "out", progress=False)
    journal, sent, send = Journal(Path("out")), [], mlflow.MlflowClient.log_artifact
    first = uploader.Destination(journal)
    first.client.delete_experiment(first.experiment)

    def two_at_a_time(client, run, path, folder):
        if next(tries) % 3 == 2:
            raise TimeoutError
        sent.append(path)
        send(client, run, path, folder)

    tries = itertools.count()
    monkeypatch.setattr(mlflow.MlflowClient, "log_artifact", two_at_a_time)
    for _ in range(10):
        with suppress(TimeoutError):
            uploader.Uploader(journal, uploader.Destination(journal)).finish()
    assert journal.marked("complete") is not None and len(sent) == len(set(sent)) > 5
    assert first.client.get_experiment_by_name("distlineage-2")
