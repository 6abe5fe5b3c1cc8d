"""Say which readings defeat a particle filter, or make the likelihood zero."""

import bisect
from dataclasses import dataclass, replace

import numpy as np

from distlineage.errors import InputError
from distlineage.lineages.forest import extract, read_only, readings_per_division
from distlineage.stochastic.likelihoods.estimator import Estimator
from distlineage.stochastic.likelihoods.filtering.plan import NOT_RECORDING
from distlineage.stochastic.likelihoods.route import NONE, SOLVED, Route
from distlineage.stochastic.likelihoods.shard import Effort, PieceFilter
from distlineage.stochastic.likelihoods.tuning import random_keys
from distlineage.stochastic.models.lives.points import AGE, READ, RULE
from distlineage.stochastic.models.lives.solved import solution_of
from distlineage.stochastic.models.protocol import has_rates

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
    rule: np.ndarray  # per reading: its first channel, which for a life's point says its kind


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
    return _Watch(
        effective, per_reading, cell, forest.time, terms, forest.cell[::2], forest.value[:, RULE]
    )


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
    if effort.route.guide == SOLVED:
        return _impossible_life(estimator, divisions, theta)
    watch = _watch(estimator, divisions, theta, effort, rng)
    division = int(np.argmin(watch.terms))
    offsets = np.append(0, np.cumsum(readings_per_division(estimator.forest)[divisions]))
    own = np.arange(offsets[division], offsets[division + 1])
    if not len(own):
        cell = estimator.lineages.cell_name(watch.first_cell[division])
        return InputError(f"The likelihood is zero at the birth of {cell}. {remedy}")
    reading = own[np.lexsort((watch.time[own], watch.effective[own]))[0]]
    if has_rates(estimator.model) and watch.rule[reading] != READ:
        return _life_error(estimator, int(watch.cell[reading]))
    return InputError(
        f"The likelihood is zero: the model cannot produce the reading at time "
        f"{watch.time[reading]:g} of {estimator.lineages.cell_name(watch.cell[reading])}. {remedy}"
    )


def _impossible_life(
    estimator: Estimator,
    divisions: np.ndarray,
    theta: np.ndarray,
) -> InputError:
    """Names the first cell whose life cannot be, given those before her."""
    solution, forest = solution_of(estimator.model), extract(estimator.forest, divisions)[0]
    assert solution is not None
    ends = np.flatnonzero(forest.cell >= 0)

    def is_impossible(count: int) -> bool:
        value = forest.value.copy()
        value[forest.stop[ends[count + 1 :]] - 1, AGE] = np.nan
        solver = solution.solver(read_only(forest._replace(value=value)))
        given = np.array([theta]), np.zeros((1, 0), np.uint64), np.zeros(1, np.int64)
        return not np.isfinite(solver.terms(*given)).all()

    first = bisect.bisect_left(range(len(ends) - 1), True, key=is_impossible)
    return _life_error(estimator, int(forest.cell[ends[first]]))


def _life_error(estimator: Estimator, cell: int) -> InputError:
    data = estimator.data
    fate = ("was last seen", "divided", "died")[data.fate[cell]]
    return InputError(
        f"The likelihood is zero: the model cannot produce the life of {data.cell_name(cell)}, who "
        f"{fate} at age {data.end[cell] - data.birth[cell]:g}. Check her for a tracking error, and "
        "that the parameters (or their priors) give that fate a rate above zero."
    )


def defeats(
    estimator: Estimator, theta: np.ndarray, effort: Effort, rng: np.random.Generator
) -> list[str]:
    """A warning that names the readings which leave only a particle or two, if there are any."""
    if effort.route.guide == SOLVED:
        return []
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
