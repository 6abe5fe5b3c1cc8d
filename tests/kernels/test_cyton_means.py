"""The means of `cyton`, against reference values and an independent integral."""

import numpy as np
import pytest
from cyton_counts import TRUTH, counts_from, cyton, fit, laid_out, laws
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import distlineage as dl
from distlineage.dye.cyton.model import NAMES


def test_the_reference_means():
    values = dict(zip(NAMES, (40, 0.28, 72, 0.11, 116, 0.84, 9.2), strict=True))
    expected = [158.7, 582.7, 2763.3, 10321.3, 26117.4, 34270.0, 13317.8, 373.6]
    mean = laid_out(values, [72], 8, initial=7477)[1]
    np.testing.assert_allclose(mean[0, :8], expected, atol=0.06, rtol=1e-5)


@given(st.integers(0, 10**6), st.sampled_from(["lognormal", "normal"]))
def test_the_means_equal_the_integral_over_destiny(seed, family):
    """The kernel integrates over the first division instead."""
    rng = np.random.default_rng(seed)
    medians, spreads = rng.uniform([20, 30, 50], [60, 100, 200]), 10 ** rng.uniform(-1.7, -0.3, 3)
    pairs = np.column_stack([medians, spreads * (medians if family == "normal" else 1)])
    cycle, time, g = rng.uniform(5, 20), rng.uniform(20, 150), np.arange(5)[:, None]
    values = dict(zip(NAMES, [*pairs.ravel(), cycle], strict=True))
    first, destiny, death = laws(values, family)
    score = np.linspace(-7, 7, 20_001)
    stop = np.minimum(destiny.ppf(stats.norm.cdf(score)), time)
    chance = np.where(g, first.cdf(stop - (g - 1) * cycle), 1) - first.cdf(stop - g * cycle)
    expected = death.sf(time) * integrate.trapezoid(chance * stats.norm.pdf(score), score)
    mean = laid_out(values, [time / 2, time], 5, initial=1, family=family)[1][1, :5]
    np.testing.assert_allclose(mean / 2.0 ** g[:, 0], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "parameters", "message"),
    [
        ({"family": "gamma"}, {}, "model.family"),
        ({"shared": ["cycel"]}, {}, "Did you mean 'cycle'"),
        ({}, {"death.median": 0}, "switch a timer off"),
        ({}, {"first": [1, 2, 3]}, "has 3 values"),
    ],
)
def test_bad_settings(options, parameters, message):
    with pytest.raises(dl.InputError, match=message):
        fit(counts_from(TRUTH), cyton(**options), parameters)
