import dataclasses
from pathlib import Path

import numpy as np
import pytest
import seeds
import twins
from reporters import BRANCHING, LEVEL_MODEL, SWITCHING, defaults
from scipy import stats
from support import (
    DATA,
    LEVEL,
    SHARED,
    SPARSE,
    as_lineages,
    estimates,
    irregular_cells,
    log_mean,
    needs_shared,
    simulated,
)

import distlineage as dl
from distlineage.stochastic.models.built_in import switching_guide

RPOS_MEANS = {"mean": 334.4, "sd": 55.5, "rate": 0.001359, "split": 12.5, "noise": 3.402}


def movie(number):
    data = dl.read_lineages(SHARED / "data/rpos/glucose.csv")
    return data.select(np.flatnonzero(np.array(data.cells["group"].take(data.roots)) == number))


@pytest.mark.parametrize(("model", "p"), [(LEVEL_MODEL, LEVEL), (BRANCHING, {"sigma2": 5e4})])
@pytest.mark.parametrize("guided", [True, False])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_unbiased_has_the_exact_mean_with_few_particles(model, p, guided, seed):
    data = simulated(model, p, seed, as_lineages(irregular_cells(seed)))
    for repeats in (6000, 60_000):  # data with an outlier need the larger number
        mean, error = log_mean(estimates(data, model, p, "unbiased", 40, repeats, guided=guided))
        if error < 0.06:
            break
    assert error < 0.06
    assert mean == pytest.approx(estimates(data, model, p, "exact")[0], abs=4 * error + 1e-3)


def test_on_sparse_readings_each_method_has_its_own_limit():
    data = dl.read_lineages(DATA / "level-sparse.csv")
    for method, limit in {"unbiased": -269.3150, "pairwise": -272.0616}.items():
        few, many = (
            estimates(data, LEVEL_MODEL, SPARSE, method, n, 150, guided=False) for n in (500, 8000)
        )
        guided = estimates(data, LEVEL_MODEL, SPARSE, method, 2000, 150)
        assert log_mean(guided)[0] == pytest.approx(limit, abs=0.06)
        assert log_mean(many)[0] == pytest.approx(limit, abs=0.06)
        assert few.std() / many.std() == pytest.approx(4, rel=0.35)


def forgetful_revisit(x, past, y, p):
    return switching_guide.revisit(x, (past[0], past[1] * 1.2), y, p)


SHAPES = {
    "irregular": as_lineages(irregular_cells(2, 7)),
    "dense": dl.Design(generations=2, shape="budding", lifetime=40, interval=0.5).lineages(),
}


def noisy_switching(shape):
    return defaults(SWITCHING, alpha_off=4, sigma2=2e5 * len(shape.time), q1=0.02, q2=0.03)


def gap_from_blind_simulation(data, model, guided=True):
    """The difference between the two log-likelihoods, and its standard error."""
    p = noisy_switching(data)
    blind, blind_error = log_mean(twins.switching_weights(data, p, 60_000, seeds.generator()))
    mean, error = log_mean(estimates(data, model, p, "unbiased", 200, 600, guided=guided))
    return abs(mean - blind), np.hypot(error, blind_error)


@pytest.mark.slow
@pytest.mark.parametrize("guided", [True, False])
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_switching_guide_keeps_the_mean_of_blind_simulation(shape, guided):
    data = simulated(SWITCHING, noisy_switching(shape), 1, shape)
    gap, error = gap_from_blind_simulation(data, SWITCHING, guided)
    assert gap < 4 * error and error < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_a_guide_that_misreads_the_past_fails_that_check(shape):
    """The data are the same for every shift of the seeds, since on some the fault cancels out."""
    data = dl.simulate(
        dl.Run(model=SWITCHING, data=shape, parameters=noisy_switching(shape), seed=1)
    )
    model = dl.built_in(SWITCHING)
    guide = dataclasses.replace(model.guide, revisit=forgetful_revisit)
    gap, error = gap_from_blind_simulation(data, dataclasses.replace(model, guide=guide))
    assert gap > 4 * error


def estimates_of_the_hard_model(repeats):
    data = dl.read_lineages(DATA / "switching.csv")
    return estimates(data, SWITCHING, {}, "pairwise", repeats=repeats)


def test_auto_particles_tame_all_but_a_few_estimates_of_the_hard_model():
    logs = estimates_of_the_hard_model(300)
    assert 0.4 < stats.iqr(logs, scale="normal") < 1
    assert (logs < np.median(logs) - 4).mean() < 0.03  # the manual allows one in a hundred
    assert log_mean(logs)[0] == pytest.approx(-3034.7, abs=0.35)


@pytest.mark.slow
@pytest.mark.xfail(
    reason="A few estimates in a thousand lose a late switch, and fall up to 35 too low.",
    raises=AssertionError,
    strict=False,  # they are rare enough for a run to miss them
)
def test_auto_particles_keep_the_sd_of_the_hard_model_under_one():
    assert estimates_of_the_hard_model(2000).reshape(-1, 200).std(axis=1).max() < 1


def test_independent_cells_start_afresh():
    data = simulated(LEVEL_MODEL, LEVEL, generations=3)
    orphans = dl.read_lineages(
        data.to_table().drop_columns("parent").append_column("parent", [[""] * 42])
    )
    loglik = log_mean(estimates(data, LEVEL_MODEL, LEVEL, "independent-cells", 1000, 100))[0]
    assert loglik == pytest.approx(twins.level_loglik(orphans, **LEVEL), abs=0.05)


def test_reporter_cells_restart_from_their_first_reading():
    data, p = simulated(BRANCHING, generations=1, lifetime=10), defaults(BRANCHING)
    first, second = data.value[:, 0]
    dark = (
        first / p["c"] * p["delta"] / p["m"] * stats.lognorm(0.5).ppf(np.arange(0.5, 4000) / 4000)
    )
    start = np.array([dark, np.full(4000, first / p["c"])])
    fits = [twins._reading(second, twins._protein_after(start, a, 5, p)[1], p) for a in (0.2, 1)]
    loglik = log_mean(estimates(data, BRANCHING, {}, "independent-cells", 5000, 20))[0]
    assert loglik == pytest.approx(log_mean(np.ravel(fits))[0], abs=0.02)


def test_a_branch_thousands_deep_works_with_every_method():
    data = simulated(LEVEL_MODEL, LEVEL, shape="branch", generations=5000, interval=30)
    exact = estimates(data, LEVEL_MODEL, LEVEL, "exact")[0]
    for method in ("pairwise", "unbiased"):
        assert estimates(data, LEVEL_MODEL, LEVEL, method, 4000)[0] == pytest.approx(exact, abs=5)


def test_simulation_has_the_models_covariance():
    shape = as_lineages(irregular_cells(4))
    values = np.array(
        [simulated(LEVEL_MODEL, LEVEL, seed, shape).value[:, 0] for seed in range(1500)]
    )
    covariance = twins.level_covariance(shape, 3, 0.02, 1.5) + 4 * np.eye(len(shape.time))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (values - 10).T)
    assert np.abs(white @ white.T / 1500 - np.eye(len(white))).max() < 0.13


@needs_shared
def test_filter_is_accurate_on_real_data_and_names_the_jumps_that_defeat_it():
    logs = estimates(movie("1"), LEVEL_MODEL, RPOS_MEANS, "pairwise", 10_000, 4)
    assert np.abs(logs - estimates(movie("1"), LEVEL_MODEL, RPOS_MEANS, "exact")).max() < 1
    likelihood = dl.Likelihood("pairwise", 4000, guided=False)
    run = seeds.run(
        data=movie("3"), model=LEVEL_MODEL, parameters=RPOS_MEANS, likelihood=likelihood
    )
    warning, unchecked = dl.loglik(run).warnings
    assert "too noisy to measure its error" in unchecked
    assert "time 282 of cell '103' of the tree of root '3' in group '3'" in warning


BRIEF_PULSE = [2.1, 2.2, 2.1, 2.2, 4.5, 9.9, 13.5, 15.5]  # on for about a minute
WEAKER_PULSE = [2.2, 2.1, 2.2, 2.2, 4.2, 7.1, 8.7, 9.6]
LOW_READING = [1.8, 2.6, 1.9, 1.5, 2.2, 0.9, 2.4, 2.0]  # of a cell that stays off
LOSES_PULSES = pytest.mark.xfail(
    reason="With 1,024 particles some estimates miss a brief pulse, and their sd is about 1.6.",
    raises=AssertionError,
)


@pytest.mark.parametrize(
    ("mature", "particles", "most"),
    [
        pytest.param(BRIEF_PULSE, 1024, 0.8, id="pulse, few particles", marks=LOSES_PULSES),
        pytest.param(BRIEF_PULSE, 4096, 0.8, id="pulse"),
        pytest.param(WEAKER_PULSE, 4096, 0.8, id="weaker pulse"),
        pytest.param(LOW_READING, 1024, 0.05, id="low, few particles"),
        pytest.param(LOW_READING, 4096, 0.02, id="low"),
    ],
)
def test_the_switching_guide_copes_with_awkward_cells(mature, particles, most):
    rows = "".join(f"1,,{5 * n},{100 * y}\n" for n, y in enumerate(mature))
    Path("cell.csv").write_text(f"cell,parent,time,value\n{rows}")
    logs = estimates(dl.read_lineages("cell.csv"), SWITCHING, {}, "pairwise", particles, 1000)
    assert logs.std() < most
