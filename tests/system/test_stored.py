"""Files that a release wrote must keep opening. Never regenerate those in tests/stored."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import distlineage as dl
from distlineage.jobs import driver
from distlineage.results import checkpoint
from distlineage.stochastic.fitting.migration import released_forms
from distlineage.stochastic.fitting.schema import Record, total_count
from distlineage.tracking.journal import Journal
from distlineage.user_code.digest import model_digest

FITS = (
    *("pmmh", "saem", "quasi-likelihood"),
    *("2/varied", "2/lives", "2/saem-varied", "2/cyton"),
    *("3/states", "3/saem-varied", "3/cyton"),
)
GENE = {
    "reactions": ["Off -> On : k_on", "On -> Off : k_off", "-> P : k * On", "P -> : gamma"],
    "initial": {"Off": 1, "P": 150},
    "copied": ["On", "Off"],
    "observe": "P",
}
RELEASED_DIGESTS = [  # as release 0.2 computed them
    ("branching-reporter", {}, "15ecda3b16ff25231b6e"),
    ("switching-reporter", {}, "64fa5e7cc0dff511b7e2"),
    ("fluctuating-level", {}, "1ecccbdffb109cf415f4"),
    ("wandering-level", {}, "d8bcf62d03d089a0b9cc"),
    ("wandering-level", {"scale": "linear", "outliers": True}, "0a08a2b07521a11fede0"),
    ("cell-fates", {}, "3ce2055fd39cc830184d"),
    ("cell-fates", {"types": 3, "phases": True}, "da3c78b04e2a8f9ddc8d"),
    ("cycle-memory", {}, "5c6a313805928fdadc06"),
    ("cycle-memory", {"factors": 0, "rhythm": True}, "fea626881985b80c0f14"),
    ("cycle-memory", {"factors": 1}, "2d432818df0dd021403f"),
    ("growing-cell", {}, "ceb816ba22e895cd92d4"),
    ("growing-cell", {"reporter": "total"}, "604cdd12e3305924d3ac"),
    ("reactions", GENE, "466903805e59c36c2ef7"),
    ("reactions", GENE | {"roots": "steady", "simulation": "leap"}, "bcdab0e5322823dd8998"),
]


@pytest.fixture(autouse=True)
def copies(own_directory):
    shutil.copytree(ROOT / "tests" / "stored" / "1", ".", dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests" / "stored" / "2", "2")
    shutil.copytree(ROOT / "tests" / "stored" / "3", "3")


def past_the_digest(folder, monkeypatch):
    """Those of some built-ins cover bytecode, and the fixtures were written under Python 3.11."""
    if ("lives" in folder or "states" in folder) and sys.version_info[:2] != (3, 11):
        with pytest.raises(dl.InputError, match="Restore the model, and the version of Python"):
            dl.resume(folder, {"method.draws": 170}, progress=False)
        monkeypatch.setattr(driver, "changed_part", lambda *_: None)


def test_a_lineage_store_opens_whole():
    cells = dl.read_lineages("lineages.arrow")
    assert cells.to_table().to_pydict() == {
        "group": ["a", "a", "a", "a", "b"],
        "cell": ["1", "1", "2", "=3", "1"],
        "parent": [None, None, "1", "1", None],
        "birth": [0, 0, 5, 5, 0],
        "time": [0, 5, 10, 10, 0],
        "value.gfp": [1.5, 2, None, 4, 5],
        "value.rfp": [9, 8, 7, 6, 5],
    }
    assert len(cells.repairs) == 1 and cells.inputs.value.tolist() == [[0], [1]]


def test_a_store_of_labels_and_covariates_opens_whole():
    assert dl.read_lineages("3/lineages.arrow").to_table().to_pydict() == {
        "group": ["", "", "", ""],
        "cell": ["1", "1", "2", "=3"],
        "parent": [None, None, "1", "1"],
        "birth": [0, 0, 5, 5],
        "time": [0, 5, 10, 10],
        "link_probability": [None, None, 0.75, None],
        "value.gfp": [1.5, 2, None, 4],
        "value.stain": [None, "on", "off", "on"],
        "light": [0, 2, 3, 3],
        "old": [1, 1, 1, 0],
    }


def test_a_store_of_lives_opens_whole():
    assert dl.read_lineages("2/lineages.arrow").to_table().to_pydict() == {
        "group": ["m1", "m1", "m1", "m2"],
        "cell": ["1", "2", "=3", "1"],
        "parent": [None, "1", "1", None],
        "birth": [0, 10, 10, 0],
        "end": [10, 25, 30, 30],
        "fate": ["divided", "died", "censored", "censored"],
        "condition": ["control", "control", "control", "drug"],
    }


@pytest.mark.parametrize("name", ["counts.arrow", "counts.csv"])
@pytest.mark.parametrize(("folder", "wells", "timestep"), [(".", 2, 1), ("2", 4, 12)])
def test_counts_open_with_their_peak_fit(folder, wells, timestep, name):
    counts = dl.read_counts(Path(folder, name))
    rows = len(Path(folder, "counts.csv").read_text().splitlines()) - 1
    assert counts.counts() == {"conditions": 1, "wells": wells, "counts": rows}
    model = dl.built_in("dye-dilution", timestep=timestep, initial=1000, generation_groups=[0])
    run = dl.Run(data=counts, model=model, method=dl.QuasiLikelihood(resamples=10))
    assert dl.fit(run, progress=False).parameters["divide.0"]["resampled_sd"] > 0


@pytest.mark.parametrize("method", FITS)
def test_a_result_opens_whole_and_is_drawn_again(method):
    result, summary = dl.load(method), json.loads(Path(method, "summary.json").read_text())
    assert result.summary == summary and result.data.digest == summary["data"]["sha256"]
    assert set(result.tables) == {path.stem for path in Path(method, "tables").iterdir()}
    assert set(result.draws) == (set(result.parameters) if summary["method"] == "pmmh" else set())
    for name, draws in result.draws.items():
        assert draws.mean() == pytest.approx(result.parameters[name]["estimate"])
    result.save("again")
    assert dl.load("again").tables == result.tables and dl.compare(method, "again").num_rows == 2


@pytest.mark.parametrize("method", FITS)
def test_a_stopped_run_resumes_to_the_finished_ones_answer(method, monkeypatch):
    """Within its error, as another processor may round differently."""
    past_the_digest(f"{method}-stopped", monkeypatch)
    resumed = dl.resume(f"{method}-stopped", progress=False).parameters
    for name, stored in dl.load(method).parameters.items():
        assert resumed[name]["estimate"] == pytest.approx(stored["estimate"], abs=stored["sd"])


def test_a_finished_run_is_extended_with_its_draws_kept(monkeypatch):
    monkeypatch.setattr(driver._Driver, "_prepare", lambda *_: None)  # no need for MLflow here
    before = dl.load("pmmh").draws["mean"]
    after = dl.resume("pmmh", {"method.draws": 120}, progress=False).draws["mean"]
    assert after.shape == (2, 120) and after[:, :100] == pytest.approx(before, rel=1e-12)


@pytest.mark.parametrize("folder", ["2/lives", "2/varied", "pmmh-stopped"])
def test_the_draws_of_an_old_checkpoint_come_first_in_the_extended_fit(folder, monkeypatch):
    monkeypatch.setattr(driver._Driver, "_prepare", lambda *_: None)
    past_the_digest(folder, monkeypatch)
    count = checkpoint.load(Path(folder)).read(int, "history", "length")
    before = dl.load(folder.removesuffix("-stopped")).draws
    after = dl.resume(folder, {"method.draws": 170}, progress=False).draws
    for name, draws in before.items():
        assert after[name].shape == (2, 170) and count >= 20
        assert after[name][:, :count] == pytest.approx(draws[:, :count], rel=1e-9)


@pytest.mark.parametrize("folder", ["3/states", "3/states-stopped"])
def test_the_draws_of_a_checkpoint_of_the_second_format_come_first_too(folder, monkeypatch):
    monkeypatch.setattr(driver._Driver, "_prepare", lambda *_: None)
    past_the_digest(folder, monkeypatch)
    count = total_count(checkpoint.load(Path(folder)).read(Record, "record").segments)
    before = dl.load("3/states").draws
    after = dl.resume(folder, {"method.draws": count + 50}, progress=False).draws
    for name, draws in before.items():
        assert after[name].shape == (2, count + 50) and count >= 20
        assert after[name][:, :count] == pytest.approx(draws[:, :count], rel=1e-9)


def test_draws_that_importance_sampling_made_are_kept_too():
    stored = checkpoint.load(Path("2/weighted-stopped"))
    count, z = stored.read(int, "history", "length"), stored.read(np.ndarray, "history", "z")
    result = dl.resume("2/weighted-stopped", progress=False)
    assert count > 100 and result.converged
    assert result.draws["mean"][:, :count] == pytest.approx(8 + 3 * z[:count, :, 0, 0].T)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a digest covers Python's bytecode")
@pytest.mark.parametrize(("name", "keys", "digest"), RELEASED_DIGESTS)
def test_a_built_in_model_is_still_the_one_that_a_release_stored(name, keys, digest):
    forms = released_forms(dl.built_in(name, **keys))
    assert digest in map(model_digest, forms)


def test_a_fit_that_a_stale_exact_likelihood_misled_is_not_taken_up():
    """A changed copy kept it in release 0.2, which was harmless only if it also had rates."""
    model = dl.built_in("fluctuating-level")
    changed = replace(model, divide=lambda x, p, rng: (x, x))
    mortal = replace(changed, death_rate=lambda x, age, p: 0.01)
    assert all(form["exact"] is None for form in released_forms(changed))
    assert all(form["exact"] is model.exact for form in released_forms(mortal))


def test_a_journal_opens():
    journal = Journal(Path("pmmh"))
    assert journal.about()["params"]["model.name"] == "fluctuating-level"
    assert "chain0/mean" in journal.entries(0)[0][-2]["metrics"]


def test_a_file_from_a_later_release_is_refused_with_advice():
    path = Path("saem/summary.json")
    path.write_text(path.read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(dl.InputError, match="version 99.*Upgrade"):
        dl.load("saem")


@pytest.mark.parametrize("case", ["written-guide", "no-guide"])
@pytest.mark.slow
def test_a_particle_fit_that_the_first_release_stopped_ends_at_the_exact_posterior(case):
    """The first had a guide that is now derived. The second goes on with its blind particles."""
    resumed = dl.resume(f"{case}-stopped", progress=False)
    exact = dl.fit(
        dl.read_run(f"{case}-stopped/run.toml", {"likelihood.method": "auto"}), progress=False
    )
    assert resumed.summary["diagnostics"]["guide"] == ("none" if case == "no-guide" else "derived")
    for name, reference in exact.parameters.items():
        assert resumed.parameters[name]["estimate"] == pytest.approx(
            reference["estimate"], abs=0.2 * reference["sd"]
        )
        assert resumed.parameters[name]["sd"] == pytest.approx(reference["sd"], rel=0.15)


@pytest.mark.slow
def test_a_network_that_the_first_release_stopped_ends_at_the_exact_posterior():
    resumed = dl.resume("reactions-stopped", progress=False).parameters["k"]
    run = dl.read_run("reactions-stopped/run.toml", {"likelihood.method": "exact"})
    exact = dl.fit(run, progress=False, checks=False).parameters["k"]
    assert resumed["estimate"] == pytest.approx(exact["estimate"], abs=0.2 * exact["sd"])
    assert resumed["sd"] == pytest.approx(exact["sd"], rel=0.15)
