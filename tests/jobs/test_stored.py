"""Files that a release wrote must keep opening. Never regenerate those in tests/stored."""

import json
import shutil
from pathlib import Path

import pytest
from support import ROOT

import distlineage as dl
from distlineage.jobs import driver
from distlineage.tracking.journal import Journal

METHODS = ("pmmh", "saem", "quasi-likelihood")


@pytest.fixture(autouse=True)
def copies(own_directory):
    shutil.copytree(ROOT / "tests" / "stored" / "1", ".", dirs_exist_ok=True)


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


@pytest.mark.parametrize("name", ["counts.arrow", "counts.csv"])
def test_counts_open_with_their_peak_fit(name):
    counts = dl.read_counts(name)
    assert counts.counts() == {"conditions": 1, "wells": 2, "counts": 8}
    model = dl.built_in("dye-dilution", timestep=1, initial=1000, generation_groups=[0])
    run = dl.Run(data=counts, model=model, method=dl.QuasiLikelihood(resamples=10))
    assert dl.fit(run, progress=False).parameters["divide.0"]["resampled_sd"] > 0


@pytest.mark.parametrize("method", METHODS)
def test_a_result_opens_whole_and_is_drawn_again(method):
    result, summary = dl.load(method), json.loads(Path(method, "summary.json").read_text())
    assert result.summary == summary and result.data.digest == summary["data"]["sha256"]
    assert set(result.tables) == {path.stem for path in Path(method, "tables").iterdir()}
    assert set(result.draws) == (set(result.parameters) if method == "pmmh" else set())
    for name, draws in result.draws.items():
        assert draws.mean() == pytest.approx(result.parameters[name]["estimate"])
    result.save("again")
    assert dl.load("again").tables == result.tables and dl.compare(method, "again").num_rows == 2


@pytest.mark.parametrize("method", METHODS)
def test_a_stopped_run_resumes_to_the_finished_ones_answer(method):
    """Within its error, as another processor may round differently."""
    resumed = dl.resume(f"{method}-stopped", progress=False).parameters
    for name, stored in dl.load(method).parameters.items():
        assert resumed[name]["estimate"] == pytest.approx(stored["estimate"], abs=stored["sd"])


def test_a_finished_run_is_extended_with_its_draws_kept(monkeypatch):
    monkeypatch.setattr(driver._Driver, "_prepare", lambda *_: None)  # no need for MLflow here
    before = dl.load("pmmh").draws["mean"]
    after = dl.resume("pmmh", {"method.draws": 120}, progress=False).draws["mean"]
    assert after.shape == (2, 120) and after[:, :100] == pytest.approx(before, rel=1e-12)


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
def test_a_particle_fit_that_the_first_release_stopped_ends_at_the_exact_posterior(case):
    """The first had a guide that is now derived. The second goes on with its blind particles."""
    resumed = dl.resume(f"{case}-stopped", progress=False)
    exact = dl.fit(
        dl.read_run(f"{case}-stopped/run.toml", {"likelihood.method": "auto"}), progress=False
    )
    assert resumed.summary["diagnostics"]["guide"] == ("none" if case == "no-guide" else "derived")
    for name, own in exact.parameters.items():
        assert resumed.parameters[name]["estimate"] == pytest.approx(
            own["estimate"], abs=0.2 * own["sd"]
        )
        assert resumed.parameters[name]["sd"] == pytest.approx(own["sd"], rel=0.15)
