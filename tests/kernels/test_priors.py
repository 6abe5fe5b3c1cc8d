import numpy as np
import pytest
from scipy import stats

import distlineage as dl
from distlineage.stochastic.parameters.space import ParameterSpace

Z = np.random.default_rng(0).standard_normal((20_000, 2))


def draws(prior, parameter):
    space = ParameterSpace({"x": parameter}, {"x": prior})
    return space.theta(Z[:, : space.dimension])


@pytest.mark.parametrize(
    ("prior", "support", "law"),
    [
        ("uniform(-1, 3)", "real", stats.uniform(-1, 4)),
        ("loguniform(0.1, 1e3)", "positive", stats.loguniform(0.1, 1000)),
        ("normal(2, 3)", "real", stats.norm(2, 3)),
        ("normal(2, 4)", "positive", stats.truncnorm(-0.5, np.inf, 2, 4)),
        ("lognormal(5, 0.5)", "positive", stats.lognorm(0.5, scale=5)),
        ("gamma(3, 2)", "positive", stats.gamma(3, scale=0.5)),
        ("gamma(1, 2)", "probability", stats.truncexpon(2, scale=0.5)),
        ("beta(2, 5)", "probability", stats.beta(2, 5)),
    ],
)
def test_priors_have_their_laws_within_the_parameters_range(prior, support, law):
    values = draws(prior, dl.Parameter(support=support))[:, 0]
    np.testing.assert_allclose(values, law.ppf(stats.norm.cdf(Z[:, 0])), rtol=1e-7, atol=1e-9)


def test_dirichlet_has_beta_marginals():
    parts = draws("dirichlet(1, 2, 4)", dl.Parameter(parts=("a", "b", "c")))
    np.testing.assert_allclose(parts.sum(axis=1), 1)
    for column, weight in zip(parts.T, (1, 2, 4), strict=True):
        assert stats.kstest(column, stats.beta(weight, 7 - weight).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("lognorml(1, 1)", "Did you mean 'lognormal'"),
        ("normal(1)", r"normal\(mean, sd\)"),
        ("uniform(3, 1)", "low must be below high"),
        ("uniform(-3, -1)", "covers its range"),
        ("normal(__import__('os').getpid(), 1)", "plain numbers"),
        ("dirichlet(1, 1)", "one number"),
        (-1, "positive number"),
        (True, "positive number"),
        ([1, 2], "positive number"),
    ],
)
def test_bad_parameters_are_refused(given, message):
    with pytest.raises(dl.InputError, match=message):
        ParameterSpace({"x": dl.Parameter()}, {"x": given})
