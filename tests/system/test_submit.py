"""What `submit` sends and where, against a stand-in for Ray's dashboard on loopback."""

import os
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from support import DATA, ROOT, SPARSE, command, spawn

import distlineage as dl
from distlineage.cli import archives, submitting
from distlineage.jobs.directory import write_run_file
from distlineage.jobs.run import checked

READS = """
import pathlib, sys
HERE = pathlib.Path(__file__).parent
sys.path.insert(0, str(HERE / "lib"))
import constants
for name in ("tables/deep/a.txt", "../common/b.txt", ".secrets/key"):
    (HERE / name).read_text()
"""
LINE = "fit", "job/run.toml", "--out", "out"


@pytest.fixture(autouse=True)
def job(own_directory):
    files = ["tables/deep/a.txt", "../common/b.txt", ".secrets/key", "lib/constants.py", "unread"]
    for path in (Path("job", name) for name in [*files, "../out/movie.tif", "../extra/c.h5"]):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    Path("job/own.py").write_text(READS + (ROOT / "examples/drifting_level.py").read_text())
    Path("job/cells.csv").write_bytes((DATA / "level-sparse.csv").read_bytes())
    tables = {
        "data": {"path": "cells.csv"},
        "model": {"name": "own.py:model"},
        "parameters": SPARSE,
    }
    Path("job/run.toml").write_text(tomli_w.dumps(tables))


@pytest.fixture
def dashboard():
    """Starts a server that answers everything with one status, and notes what it is asked."""
    servers = []

    def start(status):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                asked.append(self.path)
                self.send_error(status)

        asked, server = [], ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        return f"http://127.0.0.1:{server.server_port}", asked

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def test_it_sends_all_that_the_model_reads_and_nothing_else(capsys, monkeypatch):
    def look(address, name, line, folder, *_):
        with zipfile.ZipFile(folder / submitting.ARCHIVE) as packed:
            sent.update(os.path.relpath(f"/{name}") for name in packed.namelist())

    sent = set()
    monkeypatch.setattr(submitting, "run_job", look)
    command(capsys, "submit", "--include", "extra", *LINE)
    in_folder = {"own.py", "lib/constants.py", "tables/deep/a.txt"}
    others = {"job/run.toml", "job/cells.csv", "common/b.txt", "extra/c.h5"}
    assert sent == {f"job/{name}" for name in in_folder} | others
    write_run_file(checked(dl.read_run("job/run.toml")), Path("kept"))
    copies = {path.relative_to("kept/model").as_posix() for path in Path("kept/model").rglob("*.*")}
    assert copies == in_folder
    sent.clear()
    command(capsys, "submit", "resume", "kept")
    assert {"kept/model/own.py", "job/own.py", "common/b.txt"} <= sent
    assert "job/cells.csv" not in sent


def test_it_refuses_what_rays_dashboard_would_before_sending(capsys, monkeypatch, dashboard):
    from ray._private.ray_constants import DASHBOARD_CLIENT_MAX_SIZE

    assert 0.99 < submitting.LARGEST / DASHBOARD_CLIENT_MAX_SIZE < 1
    monkeypatch.setattr(submitting, "LARGEST", 2**20)
    Path("job/tables/deep/a.txt").write_text(np.random.default_rng(0).bytes(2**20).hex())
    address, asked = dashboard(500)
    status, _, errors = command(capsys, "submit", "--address", address, *LINE)
    assert status == 2 and "100 MiB" in errors and "TOKEN" not in errors and not asked


@pytest.mark.slow
@pytest.mark.parametrize("refusal", [401, 500])
def test_it_goes_to_the_address_given_and_blames_the_token_only_if_refused(refusal, dashboard):
    """In a process of its own, as Ray reads its token once."""
    (given, asked), (other, misled) = dashboard(refusal), dashboard(500)
    variables = {"RAY_API_SERVER_ADDRESS": other, "RAY_ADDRESS": other, "RAY_AUTH_TOKEN": "ab" * 32}
    with_login = given.replace("//", "//ann:hunter2@")
    submitter = spawn("submit", "--address", with_login, *LINE, env={**os.environ, **variables})
    errors = submitter.communicate()[1]
    assert submitter.returncode == 2 and asked and not misled and "hunter2" not in errors
    assert ("RAY_AUTH_TOKEN" in errors) == (refusal == 401), errors


def test_an_archive_is_never_unpacked_outside_its_folder():
    with zipfile.ZipFile("returned.zip", "w") as packed:
        packed.writestr("../outside", "")
    with pytest.raises(dl.InputError, match="lies outside"):
        archives.unpack(Path("returned.zip"), Path("out"))
    assert not Path("outside").exists()
