"""The log-likelihood at fixed parameters, repeated to show its noise."""

import time
from dataclasses import replace

import numpy as np

from distlineage.family.fitting import Evaluation
from distlineage.stochastic.likelihoods import diagnosis
from distlineage.stochastic.likelihoods.choosing import choose
from distlineage.stochastic.likelihoods.estimator import Estimator
from distlineage.stochastic.likelihoods.hints import relearn
from distlineage.stochastic.likelihoods.placement import division_costs
from distlineage.stochastic.likelihoods.route import OWN
from distlineage.stochastic.likelihoods.shard import Effort
from distlineage.stochastic.likelihoods.tuning import Allotment, measure, random_keys, retune

PROBES = (64, 2048)  # particles


def mean_particles(estimator: Estimator, effort: Effort) -> int | None:
    cost = division_costs(estimator.forest)
    return None if effort.route.exact else round(np.average(effort.particles, weights=cost))


def warm(estimator: Estimator, effort: Effort, theta: np.ndarray) -> None:
    """Compile on every worker, so that timings leave it out."""
    few = effort._replace(
        particles=np.ones_like(effort.particles), route=replace(effort.route, rough=False)
    )
    rows = max(estimator.pool.size() // estimator.trees, 2)
    estimator.estimate(np.tile(theta, (rows, 1)), np.zeros((rows, 1), np.uint64), few)


def _check_possible(
    estimator: Estimator, effort: Effort, theta: np.ndarray, rng: np.random.Generator
) -> None:
    """Tuning would answer a likelihood of zero with ever more particles."""
    if estimator.settings.particles == "auto":
        for count in PROBES:
            effort = effort._replace(particles=np.full(len(estimator.tree), count))
            if np.isfinite(estimator.estimate(theta[None], random_keys(rng, 1, 1), effort)).all():
                return
        raise diagnosis.zero_likelihood_error(estimator, theta, effort, rng)


def tune(estimator: Estimator, theta: np.ndarray, rng: np.random.Generator) -> Allotment:
    """All of tuning at one parameter vector."""
    allotment, thetas = Allotment.initial(estimator), theta[None]
    if estimator.first_route.guide == OWN:  # its second smoothing is guided by the first
        _check_possible(estimator, allotment.effort, theta, rng)
        allotment = relearn(allotment, estimator, thetas, rng)
    allotment = choose(relearn(allotment, estimator, thetas, rng), estimator, thetas, rng)
    if estimator.first_route.guide != OWN:
        _check_possible(estimator, allotment.effort, theta, rng)
    while (
        estimator.settings.particles == "auto"
        and allotment.effort.route.noisy
        and not allotment.settled
    ):
        allotment = retune(allotment, estimator, *measure(estimator, thetas, allotment.effort, rng))
    return allotment


def evaluate(estimator: Estimator, theta: np.ndarray, repeats: int, seed: int) -> Evaluation:
    rng, started = np.random.default_rng(seed), time.perf_counter()
    effort = tune(estimator, theta, rng).effort
    warm(estimator, effort, theta)
    tuned, route = time.perf_counter(), effort.route
    thetas, keys = np.tile(theta, (repeats, 1)), random_keys(rng, repeats, 1)
    estimates = estimator.estimate(thetas, keys, effort)[:, 0]
    seconds = (time.perf_counter() - tuned) / repeats
    if np.isinf(estimates).all():
        raise diagnosis.zero_likelihood_error(estimator, theta, effort, rng)
    warnings = [] if route.exact else diagnosis.defeats(estimator, theta, effort, rng)
    warnings += filter(None, [route.doubt])
    if np.isinf(estimates).any():
        warnings.append(
            f"In {np.isinf(estimates).sum()} of {repeats} repeats every particle failed, and the "
            "estimate is minus infinity. Raise `likelihood.particles`."
        )
    found = estimates.tolist(), seconds, tuned - started, warnings, route.why
    return Evaluation(route.method, mean_particles(estimator, effort), *found)
