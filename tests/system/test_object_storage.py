"""`s3://` addresses, against moto's server on loopback."""

import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from moto.server import ThreadedMotoServer
from pyarrow import fs
from support import DATA, command, same_draws

import distlineage as dl
from distlineage.jobs import driver
from distlineage.jobs.directory import fit_contents
from distlineage.remote import claims, directories, places

RUN = """
data.path = "s3://cells/movies/level-*.csv"
model.name = "fluctuating-level"
parameters = { mean = "normal(100, 30)", sd = 20, rate = 0.001, split = 1, noise = 15 }
method.draws = 100
"""


@pytest.fixture(autouse=True)
def store(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    address = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {"EC2_METADATA_DISABLED": "true", "REGION": "us-east-1", "ENDPOINT_URL": address}
    for name, value in {**settings, "ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test"}.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    store = fs.S3FileSystem(
        region="us-east-1", endpoint_override=address, allow_bucket_creation=True
    )
    store.create_dir("cells")
    with store.open_output_stream("cells/movies/level-1.csv") as file:
        file.write((DATA / "level-sparse.csv").read_bytes())
    Path("run.toml").write_text(RUN)
    monkeypatch.setattr(claims, "RENEW_EVERY", 0.3)
    yield store
    server.stop()


@pytest.mark.slow
def test_a_fit_that_dies_goes_on_from_the_store_alone(capsys, monkeypatch):
    show, steps = driver.Progress.show, iter(range(10**6))

    def dying(self, status):
        if next(steps) == 30:
            patch.setattr(directories._Mirror, "push", lambda *_: None)  # as when its node is lost
            raise KeyboardInterrupt
        show(self, status)

    line = "fit", "run.toml", "--out", "s3://cells/fits/a b", "--no-tracking"
    with monkeypatch.context() as patch:
        patch.setattr(driver.Progress, "show", dying)
        patch.setattr(driver, "CHECKPOINT_EVERY", 0.02)
        patch.setattr(directories, "PUSH_EVERY", 0.05)
        assert command(capsys, *line)[0] == 130
    status, out, _ = command(capsys, "resume", "s3://cells/fits/a b")
    assert status == 0 and "Report: s3://cells/fits/a b/report.html" in out
    local = dl.read_run("run.toml", {"data.path": str(DATA / "level-sparse.csv")})
    assert same_draws(dl.load("s3://cells/fits/a b"), dl.fit(local, progress=False, checks=False))
    assert "s3://cells/fits/a b holds a finished run" in command(capsys, *line)[2]
    assert command(capsys, *line, "--resume")[0] == 0
    assert dl.compare(*["s3://cells/fits/a b"] * 2).num_rows == 2
    assert [path.name for path in Path().iterdir()] == ["run.toml"]


@pytest.mark.slow
def test_data_and_sweeps_are_written_there_too(capsys):
    line = "convert", "s3://cells/movies/level-1.csv", "--out", "s3://cells/all.arrow"
    assert command(capsys, *line)[0] == 0 and "already exists" in command(capsys, *line)[2]
    assert (
        dl.read_lineages("s3://cells/all.arrow").digest
        == dl.read_lineages(DATA / "level-sparse.csv").digest
    )
    Path("sweep.toml").write_text('run = "run.toml"\ngrid."data.path" = ["s3://cells/all.arrow"]')
    table = dl.sweep("sweep.toml", "s3://cells/swept", track=False)
    assert dl.load(f"s3://cells/swept/members/{table['member'][0]}").draws


def test_absent_things_are_named(capsys):
    assert "no file s3://cells/none.csv" in command(capsys, "inspect", "s3://cells/none.csv")[2]
    status, _, errors = command(
        capsys, "fit", "run.toml", "--out", "s3://absent/fit", "--no-tracking"
    )
    assert status == 2 and "Cannot reach s3://absent/fit" in errors


def names_in(store, key):
    return {entry.base_name for entry in store.get_file_info(fs.FileSelector(key))}


def test_of_writers_that_come_together_one_gets_the_folder(store):
    key, refusals = f"cells/{uuid.uuid4().hex}", threading.Semaphore(0)

    def write(number):
        try:
            with directories.claimed(f"s3://{key}", fit_contents()) as (folder, _):
                (folder / f"{number}.txt").touch()
                return all(refusals.acquire(timeout=30) for _ in range(3))
        except dl.InputError as error:
            refusals.release()
            return f"Another process is working in s3://{key}" in str(error)

    with ThreadPoolExecutor(4) as writers:
        assert all(writers.map(write, range(4)))
    assert len(names_in(store, key)) == 1


@pytest.mark.parametrize("name", ["fit", "calibrate", "sweep"])
def test_no_command_writes_where_another_is_working(name, capsys):
    Path("sweep.toml").write_text('run = "run.toml"')
    for out in ("s3://cells/busy", "busy"):
        with directories.claimed(out, fit_contents()):
            file = "sweep.toml" if name == "sweep" else "run.toml"
            status, _, errors = command(capsys, name, file, "--out", out)
        assert status == 2 and f"Another process is working in {out}" in errors


def test_a_silent_writer_is_replaced_and_then_writes_no_more(store, monkeypatch):
    monkeypatch.setattr(claims, "LAPSES_AFTER", 1)
    monkeypatch.setattr(claims.Claim, "_keep", lambda _: None)
    with (
        pytest.raises(dl.InputError, match="took over s3://cells/lapsed.*files are kept in"),
        directories.claimed("s3://cells/lapsed", fit_contents()) as (first, _),
    ):
        with directories.claimed("s3://cells/lapsed", fit_contents()) as (second, _):
            (second / "run.toml").touch()
        (first / "summary.json").touch()
    assert names_in(store, "cells/lapsed") == {"run.toml"}


def test_only_a_runs_own_files_are_fetched(store, monkeypatch, capsys):
    for key in ("lab/raw/movie.tif", "lab/notes.txt", "lab/tracking/a.csv", "taken/data.arrow"):
        with store.open_output_stream(f"cells/{key}") as file:
            file.write(b"hers")
    fetched = []
    monkeypatch.setattr(
        directories, "download", lambda *a: fetched.append(a[1]) or places.download(*a)
    )
    line = "fit", "run.toml", "--no-tracking", "--out"
    assert "already has a data.arrow" in command(capsys, *line, "s3://cells/taken")[2]
    assert command(capsys, *line, "s3://cells/lab")[0] == 0 and not fetched
    assert dl.load("s3://cells/lab").draws and not {"tif", "txt"} & {key[-3:] for key in fetched}
    for key in ("lab/notes.txt", "lab/tracking/a.csv", "taken/data.arrow"):
        assert store.open_input_stream(f"cells/{key}").read() == b"hers"
