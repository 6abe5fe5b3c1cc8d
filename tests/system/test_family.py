import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import DATA, LEVEL, ROOT, command

import distlineage as dl
from distlineage.jobs import driver
from distlineage.jobs.families import FAMILIES, catalogue
from distlineage.stochastic import run_space

VALUES = np.random.default_rng(0).normal(5, 2, 100)


@pytest.fixture
def toy(capsys):
    shutil.copy(ROOT / "tests" / "helpers" / "toy_family.py", "toy.py")
    np.savetxt("numbers.txt", VALUES)
    assert command(capsys, "init", "toy.py:model", "numbers.txt")[0] == 0
    yield
    del FAMILIES["bootstrap"]


def test_a_fourth_kind_is_fitted_reported_loaded_and_calibrated(toy, capsys):
    assert command(capsys, "fit", "run.toml", "--out", "out", "--no-tracking")[0] == 0
    result = dl.load("out")
    assert result.parameters["mean"]["estimate"] == pytest.approx(VALUES.mean())
    assert result.parameters["mean"]["sd"] == pytest.approx(VALUES.std() / 10, rel=0.15)
    assert "The numbers" in Path("out/report.html").read_text() and list(result.plots())
    assert dl.calibrate(dl.read_run("run.toml"), 40, progress=False).passed


def test_a_fourth_kind_is_stopped_resumed_and_extended(toy, monkeypatch):
    def stop_midway(progress, status):
        if status.step == 20:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver, "CHECKPOINT_EVERY", 0)
        patch.setattr(driver.Progress, "show", stop_midway)
        dl.fit(dl.read_run("run.toml"), "out", track=False)
    for changes in ({}, {"method.resamples": 300}):
        whole = dl.fit(dl.read_run("run.toml", changes), progress=False)
        assert dl.resume("out", changes, progress=False).parameters == whole.parameters


def test_a_fourth_kind_is_swept(toy):
    Path("sweep.toml").write_text('run = "run.toml"\n[grid]\nseed = [1, 2]')
    table = dl.sweep("sweep.toml", "swept", track=False).to_pydict()
    assert table["status"] == ["finished"] * 2 and len(set(table["mean.sd"])) == 2


def test_jobs_and_commands_name_no_model_and_no_method():
    """The import rules keep classes out; this keeps their names out too."""
    names = {*catalogue(), *FAMILIES}
    kinds = (
        kind
        for family in FAMILIES.values()
        for kind in (*np.ravel(family.model_type), family.method)
    )
    names |= {kind.__name__ for kind in kinds}
    named = re.compile(rf"\b({'|'.join(names)})\b(?! \{{)")  # "Model {name}" is prose
    files = [f for part in ("jobs", "cli") for f in (ROOT / "distlineage" / part).glob("*.py")]
    mentions = {file.name: named.findall(file.read_text()) for file in files}
    assert len(mentions) > 10 and {name: names for name, names in mentions.items() if names} == {}


def test_a_run_is_checked_once(monkeypatch):
    spaces, space = [], run_space.ParameterSpace
    monkeypatch.setattr(
        run_space, "ParameterSpace", lambda *given: spaces.append(1) or space(*given)
    )
    run = dl.read_run(ROOT / "examples/runs/level.toml", {"method.draws": 10})
    dl.fit(run, "out", progress=False, track=False)
    dl.loglik(run)
    dl.simulate(run)
    assert len(spaces) == 1


def test_a_run_can_still_be_pickled_and_follows_changes_to_its_parameters():
    given, data = {**LEVEL, "sd": "lognormal(3, 1)"}, dl.read_lineages(DATA / "level.csv")
    run = dl.Run(model="fluctuating-level", data=data, parameters=given)
    before = dl.loglik(run).estimates
    assert dl.loglik(pickle.loads(pickle.dumps(run))).estimates == before
    given["noise"] = 5
    assert dl.loglik(run).estimates != before
