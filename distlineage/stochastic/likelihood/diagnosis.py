"""Say which readings defeat a particle filter, or make the likelihood zero."""

from dataclasses import dataclass, replace

import numpy as np

from distlineage.errors import InputError
from distlineage.lineages.forest import extract, readings_per_division
from distlineage.stochastic.likelihood.estimator import Estimator
from distlineage.stochastic.likelihood.plan import NOT_RECORDING
from distlineage.stochastic.likelihood.route import NONE, Route
from distlineage.stochastic.likelihood.shard import Effort, PieceFilter
from distlineage.stochastic.likelihood.tuning import random_keys

WATCHED_READINGS = 200_000


@dataclass(frozen=True)
class _Watch:
    """The effective particles after each reading of some divisions."""

    effective: np.ndarray
    particles: np.ndarray
    cell: np.ndarray
    time: np.ndarray
    terms: np.ndarray
    first_cell: np.ndarray  # per division


def _watch(
    estimator: Estimator,
    divisions: np.ndarray,
    theta: np.ndarray,
    effort: Effort,
    rng: np.random.Generator,
) -> _Watch:
    forest, readings = extract(estimator.forest, divisions)
    route, counts = replace(effort.route, rough=False), effort.particles[divisions]
    if route.exact and route.reduction:  # blind particles would fail at any exact count
        route, counts = replace(route, method="unbiased", tails=0.3), np.maximum(counts, 4096)
    elif route.exact:
        route = Route("pairwise", NONE)
    effective = np.full(len(forest.time), np.inf)
    given = counts, rng, estimator.hints_of(effort, divisions, readings)
    (terms,) = PieceFilter.whole(estimator.model, route, forest).repeated(
        theta[None], *given, NOT_RECORDING._replace(effective=effective)
    )
    cell = np.repeat(forest.cell, forest.stop - forest.first)
    per_reading = np.repeat(counts, readings_per_division(forest))
    return _Watch(effective, per_reading, cell, forest.time, terms, forest.cell[::2])


def zero_likelihood_error(
    estimator: Estimator, theta: np.ndarray, effort: Effort, rng: np.random.Generator
) -> InputError:
    remedy = estimator.model.on_failure or (
        "Check that reading and its units, and that the parameters (or their priors) allow such "
        "values; if they do, raise `likelihood.particles`."
    )
    if effort.route.reduction:
        remedy = (
            f"If there is no noise, readings must be whole counts that it can reach. Or: {remedy}"
        )
    by_tree = estimator.estimate(theta[None], random_keys(rng, 1, 1), effort, grain="tree")[0]
    divisions = np.flatnonzero(estimator.tree == by_tree.argmin())
    watch = _watch(estimator, divisions, theta, effort, rng)
    division = int(np.argmin(watch.terms))
    offsets = np.append(0, np.cumsum(readings_per_division(estimator.forest)[divisions]))
    own = np.arange(offsets[division], offsets[division + 1])
    if not len(own):
        cell = estimator.lineages.cell_name(watch.first_cell[division])
        return InputError(f"The likelihood is zero at the birth of {cell}. {remedy}")
    reading = own[np.lexsort((watch.time[own], watch.effective[own]))[0]]
    return InputError(
        f"The likelihood is zero: the model cannot produce the reading at time "
        f"{watch.time[reading]:g} of {estimator.lineages.cell_name(watch.cell[reading])}. {remedy}"
    )


def defeats(
    estimator: Estimator, theta: np.ndarray, effort: Effort, rng: np.random.Generator
) -> list[str]:
    """A warning that names the readings which leave only a particle or two, if there are any."""
    readings = np.bincount(estimator.tree, readings_per_division(estimator.forest))
    trees = max(np.searchsorted(np.cumsum(readings), WATCHED_READINGS), 1)
    divisions = np.flatnonzero(estimator.tree < trees)
    watches = [_watch(estimator, divisions, theta, effort, rng) for _ in range(3)]
    watch, effective = watches[0], np.median([each.effective for each in watches], axis=0)
    failing = np.flatnonzero(effective < np.clip(watch.particles / 200, 1.5, 10))
    # One reading stands for a cell: the first, as the later ones follow from it.
    failing = failing[np.unique(watch.cell[failing], return_index=True)[1]]
    failing = failing[np.argsort(effective[failing] / watch.particles[failing], kind="stable")]
    if not len(failing):
        return []
    named = "; ".join(
        f"time {watch.time[i]:g} of {estimator.lineages.cell_name(watch.cell[i])}"
        for i in failing[:10]
    )
    more = f"; and {len(failing) - 10} more" if len(failing) > 10 else ""
    return [
        f"Readings in {len(failing)} cell(s) defeat the particle filter, leaving almost no "
        f"effective particles: {named}{more}. Check them for tracking errors. If they are real, "
        "the model cannot explain them, and the estimate is too low and noisy."
    ]
