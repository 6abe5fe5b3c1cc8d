"""Starting a command in hard conditions."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import DATA, ROOT

from distlineage import caches

INTERRUPTED = """
import os, signal, sys, time

def plainly():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(5)

def disguised():
    try:
        plainly()
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None

def swallowed():
    type("Dropped", (), {"__del__": lambda _: plainly()})()
    for _ in range(500):
        time.sleep(0.01)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
manner, module = sys.argv[1:]
press = globals()[manner]
sys.addaudithook(lambda event, what: event == "import" and what[0] == module and press())
from distlineage.cli.main import main
sys.exit(main(["models"]))
"""


@pytest.mark.parametrize("manner", ["plainly", "disguised", "swallowed"])
@pytest.mark.parametrize("module", ["argparse", "numpy"])
def test_ctrl_c_during_start_up_stops_without_a_traceback(manner, module):
    line = [sys.executable, "-c", INTERRUPTED, manner, module]
    ended = subprocess.run(line, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (130, "Stopped.\n")


@pytest.mark.slow
def test_commands_work_with_a_read_only_install_and_no_home():
    """A file in the place of each cache's folder stops even the superuser."""
    package = Path("installed/distlineage").absolute()
    shutil.copytree(ROOT / "distlineage", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in package.rglob("__init__.py"):
        folder.with_name("__pycache__").touch()
    Path("scratch").mkdir()
    environment = {"PYTHONPATH": str(package.parent), "TMPDIR": str(Path("scratch").absolute())}
    environment |= {"HOME": os.devnull, "NUMBA_CACHE_DIR": f"{os.devnull}/numba"}
    fit = "fit", ROOT / "examples/runs/generations.toml", "--out", "out", "--no-tracking"
    for line in (("inspect", DATA / "level-sparse.csv"), fit):
        ended = subprocess.run(
            [sys.executable, "-m", "distlineage", *line], env=environment, capture_output=True
        )
        assert ended.returncode == 0 and b"atplotlib" not in ended.stderr, ended.stderr
    assert Path("out/report.html").exists() and list(Path("scratch").rglob("*.nbi"))


def test_compiled_code_is_never_kept_where_others_could_change_it():
    usual = caches._private_folder(".")
    assert caches._private_folder(".") == usual
    usual.chmod(0o777)
    assert caches._private_folder(".").name != usual.name
