"""The log-likelihood at fixed parameters, repeated to show its noise."""

import time
from dataclasses import dataclass

import numpy as np

from distlineage.likelihood.diagnosis import approximation_gap, defeats, zero_likelihood_error
from distlineage.likelihood.estimator import Estimator
from distlineage.likelihood.placement import division_costs
from distlineage.likelihood.tuning import Allotment, random_keys, tune

PROBES = (64, 2048)  # particles


@dataclass(frozen=True)
class Evaluation:
    """Repeated estimates of a log-likelihood. `particles` is the mean count, or None if exact."""

    method: str
    particles: int | None
    estimates: list[float]
    seconds_per_estimate: float
    seconds_tuning: float
    warnings: list[str]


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
        raise zero_likelihood_error(estimator, theta, effort, rng)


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
        raise zero_likelihood_error(estimator, theta, effort, rng)
    warnings = [] if estimator.exact else defeats(estimator, theta, effort, rng)
    if np.isinf(estimates).any():
        warnings.append(
            f"In {np.isinf(estimates).sum()} of {repeats} repeats every particle failed, and the "
            "estimate is minus infinity. Raise `likelihood.particles`."
        )
    if check_gap and not estimator.exact:
        warnings += approximation_gap(estimator, theta, rng).warnings()
    method, count = estimator.settings.method, mean_particles(estimator, effort.particles)
    return Evaluation(method, count, estimates.tolist(), seconds, tuned - started, warnings)
