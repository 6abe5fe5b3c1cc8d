"""Each cell's hidden state, given all the data, over the posterior's draws."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distlineage.compiled.tiles import TILE
from distlineage.lineages.forest import extract
from distlineage.lineages.lineages import Lineages
from distlineage.stochastic.likelihoods.choosing import is_verified
from distlineage.stochastic.likelihoods.estimator import Estimator
from distlineage.stochastic.likelihoods.hints import relearn
from distlineage.stochastic.likelihoods.placement import division_costs
from distlineage.stochastic.likelihoods.route import DERIVED, OWN, first_route
from distlineage.stochastic.likelihoods.shard import Effort
from distlineage.stochastic.likelihoods.smoother import TreeSmoother
from distlineage.stochastic.likelihoods.trajectories import Trajectories
from distlineage.stochastic.likelihoods.tuning import Allotment
from distlineage.stochastic.models.lives.points import shown
from distlineage.stochastic.models.lives.solved import solution_of
from distlineage.stochastic.models.protocol import has_rates
from distlineage.stochastic.samplers.target import PILOT_POINTS

log = logging.getLogger(__name__)

SMOOTHED_READINGS, BATCH_READINGS = 200_000, 2_000
PARTICLES, DRAWS = 2048, 1024
SOLVED_DIVISIONS, SOLVED_DRAWS = 30_000, 200
LONG_RUNS, SHORT_RUNS = (
    (4, 32),
    (32, 256),
)  # the fewest and the most: without a derived guide, and with
SMOOTHING_WORK, DIVISION_COST = 1e8, 15  # in particle-readings, and in readings


def solved_states(estimator: Estimator, thetas: np.ndarray, rng: np.random.Generator) -> pa.Table:
    """At each cell's end. These models' states stay the same through her life."""
    solution, data = solution_of(estimator.model), estimator.lineages
    assert solution is not None
    count = np.searchsorted(estimator.tree, estimator.tree[:SOLVED_DIVISIONS][-1], "right")
    forest = extract(estimator.forest, np.arange(count))[0]
    solver, segments = solution.solver(forest), np.argsort(forest.cell)[(forest.cell < 0).sum() :]
    draws = [solver.states(rng.choice(thetas), rng) for _ in range(SOLVED_DRAWS)]
    values = np.array([[own[segments] for own in draw.values()] for draw in draws], np.float32)
    rows = data.offsets[forest.cell[segments] + 1] - 1
    return _table(data, list(draws[0]), rows, values.transpose(2, 0, 1))


def smoothed_states(
    estimator: Estimator, effort: Effort, thetas: np.ndarray, rng: np.random.Generator
) -> pa.Table | None:
    """Each state's mean, sd and 95% interval at every reading, over the rows of `thetas`."""
    data, model, effort = (
        estimator.lineages,
        estimator.model,
        _for_smoothing(estimator, effort, thetas, rng),
    )
    rows, parts, done, spent = np.flatnonzero(data.observed), [], 0, 0
    wanted = shown(data) if has_rates(model) else data.observed
    size, derived = len(rows) + DIVISION_COST * len(estimator.tree), effort.route.guide == DERIVED
    gaussian = derived and effort.route.structure is not None and effort.route.structure.gaussian
    exact = gaussian and is_verified(estimator, effort, rng.choice(thetas, PILOT_POINTS))
    if derived:
        runs = int(
            np.clip(SMOOTHING_WORK / (size * max(effort.particles.mean(), TILE)), *SHORT_RUNS)
        )
    else:
        runs = int(np.clip(SMOOTHING_WORK / (size * PARTICLES), *LONG_RUNS))
    for divisions in _in_batches(estimator) if exact else estimator.divisions_by_tree():
        if spent > SMOOTHED_READINGS:
            break
        given = estimator, effort, divisions
        smoother = Trajectories(*given, exact) if derived else TreeSmoother(*given, PARTICLES)
        if not (smoother.particles and len(smoother.readings)):
            continue
        spent += len(smoother.readings) + DIVISION_COST * len(divisions)
        count = min(DRAWS, 8 * runs) // runs if derived else DRAWS // runs
        draws = [smoother.draw(rng.choice(thetas), count, rng) for _ in range(runs)]
        if found := [draw for draw in draws if draw is not None]:
            order = np.argsort(smoother.readings)
            order = order[wanted[rows[smoother.readings[order]]]]
            parts.append(
                _table(data, model.states, rows[smoother.readings[order]], np.hstack(found)[order])
            )
            done += len(order)
    if done < wanted.sum():
        log.info(
            "Hidden states cover %d of the %d readings; the other trees are too many or too large.",
            done,
            wanted.sum(),
        )
    return pa.concat_tables(parts) if parts else None


def _in_batches(estimator: Estimator) -> list[np.ndarray]:
    """The divisions of several small trees at a time, as each draw is a call of its own."""
    heads = np.flatnonzero(estimator.forest.mother < 0)
    before = np.append(0, np.cumsum(division_costs(estimator.forest)))[heads]
    starts = heads[1:][np.diff(before // BATCH_READINGS) > 0]
    return np.split(np.arange(len(estimator.tree)), starts)


def _for_smoothing(
    estimator: Estimator, effort: Effort, thetas: np.ndarray, rng: np.random.Generator
) -> Effort:
    """A model's own exact likelihood gives no states, and `pairwise` has not looked ahead."""
    route = effort.route
    if route.exact and route.reduction:
        allotment = Allotment.initial(estimator, replace(route, method="unbiased", tails=0.05))
        return allotment.effort._replace(particles=np.full_like(effort.particles, PARTICLES // 2))
    if route.exact and route.guide == OWN:
        settings = replace(estimator.settings, method="unbiased")
        route = first_route(
            estimator.model, settings, estimator.lineages, estimator.each(thetas[:1])
        )
    elif not (route.guide == DERIVED and route.method == "pairwise"):
        return effort
    allotment = Allotment.initial(estimator, replace(route, method="unbiased"))
    if route.guide != DERIVED:
        return allotment.effort
    some = rng.choice(thetas, PILOT_POINTS)
    return relearn(allotment, estimator, some, rng).effort._replace(particles=effort.particles)


def _table(data: Lineages, names: Sequence[str], rows: np.ndarray, draws: np.ndarray) -> pa.Table:
    cell = data.reading_cell[rows]
    columns = {"tree": data.tree[cell], "group": data.cells["group"].take(cell)}
    columns |= {"cell": data.cells["cell"].take(cell), "time": data.time[rows]}
    for name, own in zip(names, np.moveaxis(draws, -1, 0), strict=True):
        own = own.astype(float)
        lower, upper = np.quantile(own, [0.025, 0.975], axis=1)
        columns |= {name: own.mean(axis=1), f"{name}.sd": own.std(axis=1)}
        columns |= {f"{name}.lower": lower, f"{name}.upper": upper}
    return pa.table(columns)
