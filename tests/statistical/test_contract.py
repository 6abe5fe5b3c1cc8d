"""A new likelihood and a new kernel are each a file and a line."""

import numpy as np
import pytest
import seeds
import toy_kernel
from scipy import stats
from toy_likelihood import MODEL, Scatter

import distlineage as dl
from distlineage.stochastic.likelihoods import choose
from distlineage.stochastic.samplers import kernels

PRIOR_SD = 0.5


@pytest.fixture(autouse=True)
def toys(monkeypatch):
    monkeypatch.setattr(choose, "OFFERS", [Scatter.offer, *choose.OFFERS])
    monkeypatch.setitem(kernels.LOCAL_KERNELS, "shrinking", toy_kernel.shrinking)


def fit(temperatures=1, draws=3000, **options):
    """The result, the exact posterior and the exact log evidence."""
    shape = dl.Design(trees=2, generations=1, interval=10).lineages()
    readings = 1.0 + seeds.generator().standard_normal(len(shape.time))
    run = seeds.run(
        data=shape.with_values(readings[:, None], ["value"]),
        model=MODEL,
        parameters={"mean": f"normal(0, {PRIOR_SD})"},
        method=dl.PMMH(temperatures=temperatures, draws=draws),
    )
    precision = len(readings) + PRIOR_SD**-2
    posterior = stats.norm(readings.sum() / precision, precision**-0.5)
    marginal = stats.multivariate_normal(cov=np.eye(len(readings)) + PRIOR_SD**2)
    return dl.fit(run, progress=False, **options), posterior, marginal.logpdf(readings)


def is_right(result, posterior):
    """Each of some quantiles, tails included, within four of its standard errors."""
    levels, size = np.array([0.025, 0.25, 0.5, 0.75, 0.975]), result.parameters["mean"]["ess_tail"]
    reached = posterior.cdf(np.quantile(result.draws["mean"], levels))
    return (np.abs(reached - levels) < 4 * np.sqrt(levels * (1 - levels) / size)).all()


@pytest.mark.parametrize("temperatures", [1, 3])
def test_a_fit_with_both_has_the_exact_posterior_and_evidence(temperatures):
    result, posterior, evidence = fit(temperatures, checks=False, runner=dl.Threads(2))
    diagnostics = result.summary["diagnostics"]
    assert diagnostics["reason"] == "the readings are independent"
    assert 0.2 < diagnostics["acceptance_by_move"]["shrinking"] < 1
    assert result.converged and is_right(result, posterior)
    assert result.summary["log_evidence"]["estimate"] == pytest.approx(evidence, abs=0.05)


def test_a_kernel_that_counts_the_prior_twice_fails_that_check(monkeypatch):
    monkeypatch.setattr(toy_kernel, "log_prior", lambda z: np.zeros(len(z)))
    monkeypatch.setattr(kernels, "LOCAL_KERNELS", {"shrinking": toy_kernel.shrinking})
    assert not is_right(*fit(checks=False)[:2])


def test_such_a_fit_is_extended_and_has_hidden_states_with_no_more_code():
    short = fit(draws=200, out="out", track=False)[0]
    longer = fit(draws=300, out="out", track=False, resume=True)[0]
    assert np.array_equal(longer.draws["mean"][:, :200], short.draws["mean"])
    level, mean = longer.tables["states"]["level"].to_numpy(), longer.parameters["mean"]
    assert longer.draws["mean"].shape == (4, 300)
    assert level == pytest.approx(mean["estimate"], abs=0.3 * mean["sd"])
