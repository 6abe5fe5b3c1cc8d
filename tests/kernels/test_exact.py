"""Linear, Gaussian models get their exact likelihood, and nothing else does."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import twins
import zoo
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import (
    LEVEL,
    SHARED,
    as_lineages,
    estimates,
    irregular_cells,
    log_mean,
    needs_shared,
    simulated,
)

import distlineage as dl
from distlineage.stochastic.likelihoods.guide import structure
from distlineage.stochastic.models.protocol import Step

INPUT = {"time": [-1, 7, 12.5, 30], "value": [1, 3, 0, 2]}
PLAIN_LEVEL = replace(dl.built_in("fluctuating-level"), exact=None)


def dense_loglik(model, data):
    """Run the plain functions on vectors that stand for sums of independent shocks."""
    p, shocks = SimpleNamespace(**{k: v.default for k, v in model.parameters.items()}), 4000
    units, readings = iter(np.eye(1 + shocks)[1:]), {}
    rng = SimpleNamespace(normal=lambda: next(units))

    def advance(state, dt):
        x, now = state
        changes = [t for t in INPUT["time"] if now < t < now + dt] if model.inputs else []
        for start, end in zip([now, *changes], [*changes, now + dt], strict=True):
            level = INPUT["value"][np.searchsorted(INPUT["time"], start, "right") - 1]
            x = model.advance(x, Step(start, end - start, level, None), p, rng)
        return x, now + dt

    twins.walk(
        data,
        lambda: (model.root(0.0, p, rng), 0.0),
        advance,
        lambda state: [(x, state[1]) for x in model.divide(state[0], p, rng)],
        lambda row, state: readings.update({row: model.observe(state[0], p, rng)}),
        lambda state: (model.born(state[0], p, rng), state[1]) if model.born else state,
    )
    # Entry 0 has every shock at zero, and each later one has one shock at 1.
    values = np.array([readings[row] for row in range(len(data.time))])
    values = values.reshape(-1, 1 + shocks)[~np.isnan(data.value.ravel())]
    loadings = values[:, 1:] - values[:, :1]
    law = stats.multivariate_normal(values[:, 0], loadings @ loadings.T)
    return law.logpdf(data.value[~np.isnan(data.value)])


@pytest.mark.parametrize("model", zoo.LINEAR, ids=lambda model: model.name)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_it_matches_the_dense_gaussian_with_budding_gaps_channels_and_inputs(model, seed):
    shape = as_lineages(irregular_cells(seed))
    shape = shape.with_input(INPUT) if model.inputs else shape
    data = simulated(model, seed=seed, data=shape)
    gaps = np.random.default_rng(seed).random(data.value.shape) < 0.2
    gaps &= ~gaps.all(axis=1, keepdims=True)  # the twin would stop at a row with no value
    data = data.with_values(np.where(gaps, np.nan, data.value), data.channels)
    evaluation = dl.loglik(dl.Run(model=model, data=data), 2)
    assert (evaluation.method, evaluation.particles) == (
        "exact",
        None,
    ) and "linear" in evaluation.reason
    assert evaluation.estimates == pytest.approx([dense_loglik(model, data)] * 2, abs=1e-6)
    assert log_mean(estimates(data, model, {}, "unbiased", 64, 50))[0] == pytest.approx(
        evaluation.estimates[0], abs=0.1
    )


@given(st.integers(0, 10_000), st.sampled_from([0, 1e-4, 80.0]), st.sampled_from([1e-7, 2.0, 1e4]))
@pytest.mark.slow
def test_it_matches_the_written_likelihood_at_extreme_parameters(seed, rate, noise):
    p = {**LEVEL, "rate": rate, "noise": noise}
    data = simulated("fluctuating-level", p, seed, as_lineages(irregular_cells(seed)))
    derived, written = (
        estimates(data, m, p, "auto")[0] for m in (PLAIN_LEVEL, "fluctuating-level")
    )
    assert derived == pytest.approx(written, abs=1e-4)


@needs_shared
def test_a_users_two_scales_match_the_reference():
    p = {"mean": 330, "slow_sd": 55, "slow_rate": 0.001, "fast_sd": 4, "fast_rate": 0.1}
    given = {"parameters": {**p, "split": 12, "noise": 3}}
    (loglik,) = dl.loglik(dl.read_run(SHARED / "runs/two-scales.toml", given)).estimates
    assert loglik == pytest.approx(-41219.402, abs=1e-3)


def test_exact_can_be_asked_for_by_name_only_where_it_holds():
    data = simulated(zoo.floored, generations=2)
    assert estimates(data, zoo.one_state("plain"), {}, "exact").std() == 0
    with pytest.raises(dl.InputError, match="no exact likelihood"):
        dl.Run(model=zoo.floored, likelihood=dl.Likelihood("exact"))


def kinked(x, step, p, rng):
    """Linear at every time but one, which few trials would meet."""
    moved = zoo.relax(x, p.mean, p.rate, p.sd, step.dt, rng)
    return 0.5 * abs(moved) if step.time == 85 and step.dt > 0 else moved


def test_a_model_that_passed_for_linear_is_caught_when_it_is_evaluated(monkeypatch):
    monkeypatch.setattr(structure, "_is_linear", lambda *_: True)
    model = zoo.one_state("kinked", advance=kinked)
    data = simulated(model, {"noise": 1}, generations=3)
    evaluation = dl.loglik(dl.Run(model=model, data=data, parameters={"noise": 1}), 400)
    bootstrap, error = log_mean(
        estimates(data, model, {"noise": 1}, "unbiased", 4000, 100, guided=False)
    )
    assert evaluation.method == "unbiased" and "only in part" in evaluation.reason
    assert log_mean(np.array(evaluation.estimates))[0] == pytest.approx(
        bootstrap, abs=0.12 + 4 * error
    )
    as_linear = estimates(data, zoo.one_state("plain"), {"noise": 1}, "exact")[0]
    assert not math.isclose(as_linear, bootstrap, abs_tol=0.25)


def test_parameters_at_which_it_is_not_linear_get_particles_in_a_fit():
    def advance(x, step, p, rng):
        moved = zoo.relax(x, p.mean, p.rate, p.sd, step.dt, rng)
        return max(moved, 0.5) if p.noise < 0.5 else moved

    model = zoo.one_state("sometimes", advance=advance)
    model = replace(model, parameters={**model.parameters, "noise": dl.Parameter(30.0)})
    data = simulated(model, {"noise": 0.2}, generations=3)
    run = dl.Run(model=model, data=data, parameters={"noise": "lognormal(30, 1.2)"})
    derived, bootstrap = (
        dl.fit(replace(run, likelihood=settings), progress=False, checks=False)
        for settings in (dl.Likelihood(), dl.Likelihood("unbiased", guided=False))
    )
    assert derived.summary["diagnostics"]["likelihood"] == "unbiased"
    ours, theirs = derived.parameters["noise"], bootstrap.parameters["noise"]
    assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=0.2 * theirs["sd"])
    assert ours["sd"] == pytest.approx(theirs["sd"], rel=0.2)
