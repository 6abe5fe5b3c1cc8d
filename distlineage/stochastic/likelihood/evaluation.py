"""The log-likelihood at fixed parameters, repeated to show its noise."""

import time

import numpy as np

from distlineage.door.fitting import Evaluation
from distlineage.stochastic.likelihood import diagnosis
from distlineage.stochastic.likelihood.estimator import Estimator
from distlineage.stochastic.likelihood.placement import division_costs
from distlineage.stochastic.likelihood.tuning import Allotment, random_keys, tune

PROBES = (64, 2048)  # particles


def mean_particles(estimator: Estimator, particles: np.ndarray) -> int | None:
    cost = division_costs(estimator.forest)
    return None if estimator.exact else round(np.average(particles, weights=cost))


def warm(estimator: Estimator, theta: np.ndarray) -> None:
    """Compile on every worker, so that timings leave it out."""
    rows = 1 if estimator.exact else 2
    few = estimator.uniform_effort(1)
    estimator.estimate(np.tile(theta, (rows, 1)), np.zeros((rows, 1), np.uint64), few)


def _check_possible(estimator: Estimator, theta: np.ndarray, rng: np.random.Generator) -> None:
    """Tuning would answer a likelihood of zero with ever more particles."""
    if estimator.settings.particles == "auto":
        for count in PROBES:
            effort = estimator.uniform_effort(count)
            if np.isfinite(estimator.estimate(theta[None], random_keys(rng, 1, 1), effort)).all():
                return
        raise diagnosis.zero_likelihood_error(estimator, theta, effort, rng)


def evaluate(
    estimator: Estimator, theta: np.ndarray, repeats: int, seed: int, *, check_gap: bool
) -> Evaluation:
    rng = np.random.default_rng(seed)
    warm(estimator, theta)
    started = time.perf_counter()
    _check_possible(estimator, theta, rng)
    allotment = Allotment.initial(estimator) if estimator.exact else tune(estimator, theta, rng)
    tuned = time.perf_counter()
    effort, keys = allotment.effort, random_keys(rng, repeats, 1)
    estimates = estimator.estimate(np.tile(theta, (repeats, 1)), keys, effort)[:, 0]
    seconds = (time.perf_counter() - tuned) / repeats
    if np.isinf(estimates).all():
        raise diagnosis.zero_likelihood_error(estimator, theta, effort, rng)
    warnings = [] if estimator.exact else diagnosis.defeats(estimator, theta, effort, rng)
    if np.isinf(estimates).any():
        warnings.append(
            f"In {np.isinf(estimates).sum()} of {repeats} repeats every particle failed, and the "
            "estimate is minus infinity. Raise `likelihood.particles`."
        )
    if check_gap and not estimator.exact:
        warnings += diagnosis.approximation_gap(estimator, theta, rng).warnings()
    method, count = estimator.settings.method, mean_particles(estimator, effort.particles)
    return Evaluation(method, count, estimates.tolist(), seconds, tuned - started, warnings)
