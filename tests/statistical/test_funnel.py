"""Sparse readings cannot tell noise from a level that moves, so the posterior has funnels."""

import numpy as np
import pytest
import seeds
from level_posterior import level_posterior
from scipy import stats
from support import DATA

import distlineage as dl

DATA_FILE = DATA / "level-sparse.csv"
VAGUE = ("sd", "split", "noise")
PRIORS = dict.fromkeys(VAGUE, "lognormal(10, 2)")
PRIORS |= {"mean": "normal(90, 180)", "rate": "lognormal(0.02, 2)"}
LAWS = dict.fromkeys(VAGUE, stats.lognorm(2, scale=10))
LAWS |= {"mean": stats.norm(90, 180), "rate": stats.lognorm(2, scale=0.02)}
BULK, TAILS = np.array([0.25, 0.5, 0.75]), np.array([0.025, 0.975])
PROMISED_DRAWS = 400  # the effective draws that a converged fit claims, in the bulk and the tails


@pytest.fixture(scope="module")
def truth():
    return level_posterior(dl.read_lineages(DATA_FILE), LAWS, np.random.default_rng(0))


def misplaced(draws, truth, levels):
    """The parameters with a quantile that is further off than the promised draws allow.

    The true mass below a quantile of independent draws has a beta law. For a tail of 2.5%, these
    limits are 0.6% and 6.5%.
    """
    values, weights, _ = truth
    law = stats.beta(levels * PROMISED_DRAWS, (1 - levels) * PROMISED_DRAWS)
    masses = {
        name: np.array([weights @ (values[name] < q) for q in np.quantile(draws[name], levels)])
        for name in values
    }
    return {
        name: mass.round(3).tolist()
        for name, mass in masses.items()
        if (np.minimum(law.cdf(mass), law.sf(mass)) < 1e-4).any()
    }


def fit(seed):
    data, method = dl.read_lineages(DATA_FILE), dl.PMMH(chains=4, temperatures=1)
    run = seeds.run(seed, data=data, model="fluctuating-level", parameters=PRIORS, method=method)
    return dl.fit(run, progress=False, checks=False)


def test_a_funnel_converges_unaided(truth):
    result = fit(0)
    assert result.converged and not misplaced(result.draws, truth, BULK)
    assert result.summary["log_evidence"]["estimate"] == pytest.approx(truth.log_evidence, abs=0.3)


@pytest.mark.slow
def test_every_fit_of_a_funnel_has_its_tails_and_its_evidence(truth):
    for result in map(fit, range(4)):
        assert result.converged and not misplaced(result.draws, truth, TAILS)
        evidence = result.summary["log_evidence"]
        assert abs(evidence["estimate"] - truth.log_evidence) < 4 * evidence["sd"] + 0.01


def test_draws_that_miss_the_neck_fail_that_check(truth):
    picks = seeds.generator().choice(len(truth.weights), 4000, p=truth.weights)
    draws = {name: values[picks] for name, values in truth.values.items()}
    assert not misplaced(draws, truth, TAILS)
    kept = draws["noise"] > np.quantile(draws["noise"], 0.06)
    assert "noise" in misplaced({name: draws[name][kept] for name in draws}, truth, TAILS)
