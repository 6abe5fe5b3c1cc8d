import json
from dataclasses import replace
from pathlib import Path

import compare_drift
import pytest
import seeds
from drifting_level import model as drifting
from marguet_setup import colony
from support import LEVEL, SHARED, command, needs_shared, simulated

import distlineage as dl
from distlineage.stochastic.samplers.target import Target

CALIBRATED = """
[model]
name = "branching-reporter"
[parameters]
from_off = "dirichlet(2, 2, 2)"
alpha_on = "lognormal(1, 0.2)"
[simulate]
generations = 3
interval = 15
[method]
chains = 2
temperatures = 1
draws = 250
"""


def misfits(result):
    return {row["check"] for row in result.tables["checks"].to_pylist() if row["misfit"]}


@pytest.mark.slow
def test_compare_picks_the_generating_model_either_way_and_the_checks_agree(capsys):
    priors = {**LEVEL, "mean": "normal(10, 5)", "sd": "lognormal(3, 1)"}
    for drift, winner in [(0, "fluctuating-level"), (0.1, "drifting-level")]:
        data = simulated(drifting, {**LEVEL, "drift": drift}, trees=4, generations=5)
        plain = dl.fit(
            seeds.run(data=data, model="fluctuating-level", parameters=priors), progress=False
        )
        richer = dl.fit(
            seeds.run(data=data, model=drifting, parameters={**priors, "drift": "normal(0, 1)"}),
            progress=False,
        )
        assert not misfits(richer) and ("drift per unit time" in misfits(plain)) == bool(drift)
        assert {"sister correlation", "cousin correlation"} < set(
            plain.tables["checks"]["check"].to_pylist()
        )
        plain.save(f"plain{drift}")
        richer.save(f"richer{drift}")
        best, other = json.loads(
            command(capsys, "compare", f"plain{drift}", f"richer{drift}", "--json")[1]
        )
        assert (
            best["model"] == winner
            and other["log_bayes_factor"] < -2
            and 0 < other["factor_sd"] < 0.1
        )
    status, _, errors = command(capsys, "compare", "plain0", "richer0.1")
    assert status == 2 and "different data" in errors
    assert {"Hidden states", "Predictive bands", "Predictive checks"} <= set(
        dl.load("plain0").plots()
    )
    assert len(Path("plain0/states.csv").read_text().splitlines()) == 1 + 4 * 31 * 6


def test_compare_tests_for_inheritance():
    run = seeds.run(
        data=colony(seeds.shifted(0), generations=7, interval=3), model="gene-expression"
    )
    fits = [
        dl.fit(replace(run, parameters=p), progress=False, checks=False)
        for p in ({"inheritance": 0}, {})
    ]
    best, other = dl.compare(*fits).to_pylist()
    assert best["fit"] == "fit 2" and other["p_if_nested"] < 1e-3 and other["delta_bic"] > 0


@needs_shared
@pytest.mark.slow
def test_the_checks_show_the_drift_in_the_real_trees():
    (plain, richer), ranking = compare_drift.main(SHARED / "data/rpos/glucose.csv")
    assert "drift per unit time" in misfits(plain) - misfits(richer)
    assert (
        ranking["model"][0].as_py() == "drifting-level"
        and ranking["log_bayes_factor"][1].as_py() < -20
    )


@pytest.mark.slow
def test_calibration_passes_for_the_sampler_and_fails_for_one_that_counts_the_data_many_times(
    capsys, monkeypatch
):
    Path("run.toml").write_text(CALIBRATED)
    status, out, _ = command(
        capsys, "calibrate", "run.toml", "--out", "right", "--replicates", 20, "--workers", 1
    )
    assert status == 0 and "passed" in out and Path("right/ranks.png").exists()
    terms = Target.terms
    monkeypatch.setattr(Target, "terms", lambda *given: 50 * terms(*given))
    assert not dl.calibrate(
        seeds.read_run("run.toml"), 15, runner=dl.Threads(1), progress=False
    ).passed


def test_saem_is_calibrated_at_its_estimates():
    run = seeds.run(
        data=colony(seeds.shifted(0), generations=5, interval=6),
        model="gene-expression",
        method=dl.SAEM("full", max_iterations=1),
    )
    calibration = dl.calibrate(run, 10, progress=False)
    assert (
        len(calibration.ranks) == 10
        and calibration.p_values["median.k_p"] > 0.01
        and "omega.g_m.k_p" in calibration.p_values
    )
