"""Parameters that differ between conditions or movies, against answers that use no [vary]."""

from dataclasses import replace

import numpy as np
import pytest
import seeds
from conditions import MODEL, TWO_PRIORS, TWO_VARY, dense_loglik, experiment, misses, two_conditions
from scipy import stats
from scipy.special import logsumexp
from support import LEVEL, slow

import distlineage as dl
from distlineage.stochastic import run_space
from distlineage.stochastic.parameters.varied_space import VariedSpace

QUIET = {"progress": False, "checks": False}
MOVIES = {**LEVEL, "mean": "normal(10, 4)", "mean.between": "normal(0, 3)"}


@pytest.fixture(scope="module")
def two(seed_shift):
    return seeds.run(data=two_conditions(), model=MODEL, parameters=TWO_PRIORS, vary=TWO_VARY)


@pytest.mark.parametrize(
    ("most_joint", "likelihood"),
    [(12, dl.Likelihood()), (0, dl.Likelihood()), slow(0, dl.Likelihood("unbiased", 2))],
    ids=["joint", "blocks", "blocks with particles"],
)
def test_two_conditions_agree_with_importance_sampling(two, most_joint, likelihood, monkeypatch):
    monkeypatch.setattr(run_space, "MOST_JOINT", most_joint)
    result = dl.fit(replace(two, likelihood=likelihood), **QUIET)
    mean, sd, evidence = misses(result)
    assert result.converged and mean < 0.15 and sd < 0.15 and evidence < 0.3


def exact_for_movies(data):
    """On a grid of the common mean and the spread. A movie's likelihood is normal in its mean."""
    common, between = np.meshgrid(np.linspace(2, 18, 401), np.linspace(0, 8, 401)[1:] - 0.01)
    logs = stats.norm.logpdf(common, 10, 4) + stats.halfnorm.logpdf(between, 0, 3)
    at, ones = np.array([8.0, 10, 12]), np.ones(3)
    for tree in range(len(data.roots)):
        a, b, c = np.polyfit(at, dense_loglik(data.select([tree]), at, 3 * ones, 2 * ones), 2)
        movie = stats.norm.logpdf(-b / (2 * a), common, np.sqrt(between**2 - 0.5 / a))
        logs += movie + c - b * b / (4 * a) + 0.5 * np.log(-np.pi / a)
    weights = np.exp(logs - logsumexp(logs))
    means = {
        name: ((weights * grid).sum(), grid)
        for name, grid in {"mean": common, "mean.between": between}.items()
    }
    moments = {
        name: (mean, np.sqrt((weights * (grid - mean) ** 2).sum()))
        for name, (mean, grid) in means.items()
    }
    return moments, logsumexp(logs) + np.log(0.04 * 0.02)


@pytest.mark.parametrize("between", [slow(0.3), 3.0])
def test_movies_that_differ_have_the_exact_hierarchical_posterior(between):
    vary = {"mean": "group"}
    data = experiment(
        vary, {"mean.between": between}, trees=1, groups=20, generations=3, interval=10
    )
    result = dl.fit(seeds.run(data=data, model=MODEL, parameters=MOVIES, vary=vary), **QUIET)
    moments, evidence = exact_for_movies(data)
    for name, (mean, sd) in moments.items():
        assert result.parameters[name]["estimate"] == pytest.approx(mean, abs=0.15 * sd)
        assert result.parameters[name]["sd"] == pytest.approx(sd, rel=0.12)
    assert result.summary["log_evidence"]["estimate"] == pytest.approx(evidence, abs=0.3)
    assert len(result.tables["groups"]) == 20 and "By movie" in result.plots()
    pooled = dl.fit(
        seeds.run(data=data, model=MODEL, parameters={**LEVEL, "mean": "normal(10, 4)"}), **QUIET
    )
    assert (pooled.parameters["mean"]["sd"] < 0.75 * moments["mean"][1]) == (between > 1)


def test_each_movies_own_value_is_judged(monkeypatch):
    vary = {"mean": "group"}
    data = experiment(vary, {"mean.between": 3}, trees=1, groups=4, generations=2, interval=10)
    judged = VariedSpace.judged

    def last_movie_differs_between_runs(space, z):
        values = judged(space, z)
        if values.ndim == 3:
            values[2:, :, -1] += 1
        return values

    monkeypatch.setattr(VariedSpace, "judged", last_movie_differs_between_runs)
    run = seeds.run(data=data, model=MODEL, parameters=MOVIES, vary=vary, method=dl.PMMH(draws=600))
    result = dl.fit(run, **QUIET)
    last = result.tables["groups"]["group"][-1]
    assert not result.converged and f"runs disagree on 'mean in {last}'" in result.warnings[0]
