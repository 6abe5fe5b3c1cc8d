"""Several channels, and readings at a detector's limits."""

from dataclasses import replace

import numpy as np
import pytest
import seeds
from hypothesis import given
from hypothesis import strategies as st
from linear_trees import LINEAR, QUIET, kinship, log_normal, matches, maximum, simulated, still
from numba import njit
from scipy import special, stats
from support import SHARED, needs_shared

import distlineage as dl
from distlineage.checks.inspection import as_text, overview
from distlineage.checks.limits import pile_ups
from distlineage.inheritance.readings import by_curve, by_log_sd, log_cdf


def both(x, p):
    return np.log(p.k), 5 - 3 * np.log(p.k)


TWO = dl.Kinetics("two", {"k": 1.0}, ("unused",), both, still, channels=2)


def test_two_channels_with_gaps_match_the_exact_gaussian_answer():
    truth = {"inheritance": 0.6, "median": 2, "omega": 0.2, "noise": [0.3, 2]}
    data = simulated(truth, TWO, trees=4, generations=4, interval=10)
    gaps = seeds.generator().random(data.value.shape) < 0.3
    data = data.with_values(np.where(gaps, np.nan, data.value), ["green", "red"])
    rows, channel = np.nonzero(~gaps)
    cell, gain = data.reading_cell[rows], np.array([1, -3])[channel]
    distance = kinship(data)[np.ix_(cell, cell)]

    def loglik(a, median, omega, *noise):
        shared = np.outer(gain, gain) * omega / (1 - a * a) * a**distance
        misses = data.value[rows, channel] - 5 * channel - gain * np.log(median)
        return log_normal(misses, shared + np.diag(np.square(noise)[channel]))

    start = {"inheritance.k": 0.6, "median.k": 2, "omega.k.k": 0.2, "noise.1": 0.3, "noise.2": 2}
    exact, _, best = maximum(loglik, start)
    run = seeds.run(data=data, model=TWO)
    result = dl.fit(run, progress=False)
    assert result.converged and matches(result, exact) and "Single-cell fits" in result.plots()
    assert result.summary["log_likelihood"]["estimate"] == pytest.approx(best, abs=0.3)
    alike = dl.fit(replace(run, parameters={"noise": 1}), **QUIET)
    assert not matches(alike, {"omega.k.k": exact["omega.k.k"]})


@pytest.mark.parametrize("noise", ["additive", "proportional"])
def test_censored_readings_match_quadrature_and_taking_them_as_exact_does_not(noise):
    level = {"additive": "noise", "proportional": "noise_ratio"}[noise]
    truth = {"inheritance": 0, "median": 8, "omega": 0.15, level: 0.4 if level == "noise" else 0.2}
    method = dl.SAEM(noise=noise, floor=1.4, ceiling=2.4)
    data = simulated(truth, method=method, trees=120, generations=1, interval=6)
    y, (nodes, weights) = data.value.reshape(120, -1, 1), special.roots_hermitenorm(60)
    assert 0.3 < np.isin(y, [1.4, 2.4]).mean() < 0.5

    def loglik(median, omega, size):
        mean = np.log(median) + np.sqrt(omega) * nodes
        law = stats.norm(mean, size * (np.abs(mean) if noise == "proportional" else 1))
        terms = np.select([y == 1.4, y == 2.4], [law.logcdf(1.4), law.logsf(2.4)], law.logpdf(y))
        return special.logsumexp(terms.sum(axis=1), 1, weights / weights.sum()).sum()

    exact, _, best = maximum(loglik, {"median.k": 8, "omega.k.k": 0.15, level: truth[level]})
    run = seeds.run(
        data=data, model=LINEAR, parameters={"inheritance": 0}, method=dl.SAEM(noise=noise)
    )
    result = dl.fit(run, **QUIET)
    assert result.converged and matches(result, exact, 0.12)
    assert result.summary["log_likelihood"]["estimate"] == pytest.approx(best, abs=0.5)
    assert sum("taken as censored" in text for text in result.warnings) == 2
    told = dl.fit(replace(run, method=method), **QUIET)
    assert told.parameters == result.parameters and not told.warnings
    naive = dl.fit(replace(run, method=replace(method, floor=False, ceiling=False)), **QUIET)
    assert not matches(naive, exact)
    with pytest.raises(dl.InputError, match="score the data differently"):
        dl.compare(result, naive)


@njit
def terms(y, mean, detector):
    return log_cdf(mean), by_curve(y, mean, detector, 0), by_log_sd(y, mean, 4.0, detector, 0)


@given(st.floats(-300, 30), st.sampled_from([-1, 1]))
def test_a_censored_readings_slopes_are_those_of_its_likelihood_far_into_the_tails(mean, side):
    def loglik(shift=0.0, log_sd=0.0):
        return special.log_ndtr(side * (mean + shift - side) / (2 * np.exp(log_sd)))

    log_tail, (slope, bend), (by_sd, _) = terms(side * np.inf, mean, np.array([4.0, 0, -1, 1]))
    close = {"rel": 1e-3, "abs": 1e-6}
    assert log_tail == pytest.approx(special.log_ndtr(mean), rel=1e-9, abs=1e-10)
    assert slope == pytest.approx((loglik(1e-3) - loglik(-1e-3)) / 2e-3, **close)
    assert bend == pytest.approx((2 * loglik() - loglik(0.01) - loglik(-0.01)) / 1e-4, **close)
    assert by_sd == pytest.approx((loglik(0, 1e-5) - loglik(0, -1e-5)) / 2e-5, **close)


@needs_shared
def test_clipping_the_top_of_the_authors_tree_leaves_the_estimates_in_place():
    run = seeds.read_run(SHARED / "runs/inheritance.toml")
    top = np.quantile(run.data.value, 0.85)
    clipped = run.data.with_values(run.data.value.clip(max=top), run.data.channels)
    whole, censored = (dl.fit(given, **QUIET) for given in (run, replace(run, data=clipped)))
    assert censored.converged
    for name, entry in whole.parameters.items():
        assert abs(censored.parameters[name]["estimate"] - entry["estimate"]) < entry["sd"], name


def read_as(values):
    shape = dl.Design(trees=len(values), generations=1, interval=30).lineages()
    return shape.with_values(np.array(values, float)[:, None], ["gfp"])


def test_inspect_notices_a_pile_up_but_not_rounding_counts_or_labels():
    rng = seeds.generator()
    bright = np.append(rng.normal(3500, 400, 3000).round(), np.nan)
    summary = overview(read_as(bright.clip(2800, 4095)))
    assert "exactly 4095, which looks like the detector's ceiling" in as_text(summary)
    assert len(summary["limits"]) == 2 and "limits" not in overview(read_as(bright))
    innocent = [rng.poisson(mean, 3000) for mean in (0.1, 0.5, 1, 5)]
    innocent += [rng.integers(2, size=500), rng.integers(50, size=5000), np.ones(50), [np.nan] * 9]
    assert not any(pile_ups(read_as(values)) for values in innocent)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"ceiling": "high"}, "Set it to a number"),
        ({"ceiling": [1, 2]}, "2 entries, but the model reads 1"),
        ({"floor": 3, "ceiling": 2}, "not below"),
        ({"ceiling": -99}, "beyond a limit"),
    ],
)
def test_bad_limits_are_refused(method, message):
    with pytest.raises(dl.InputError, match=message):
        dl.fit(seeds.run(data=simulated({}), model=LINEAR, method=dl.SAEM(**method)))


def test_channels_must_agree_between_reading_model_and_data():
    with pytest.raises(dl.InputError, match="gives 2 numbers. Set `channels`"):
        replace(TWO, channels=1)
    with pytest.raises(dl.InputError, match="reads 2 value column"):
        dl.fit(seeds.run(data=simulated({}), model=TWO))
