"""What the posterior says beyond the parameters: hidden states, and data it would produce."""

import logging

import numpy as np
import pyarrow as pa

from distlineage.door.likelihood import Likelihood
from distlineage.errors import InputError
from distlineage.lineages import checks
from distlineage.lineages.forest import build_forest
from distlineage.lineages.lineages import Lineages
from distlineage.stochastic.likelihood.estimator import Estimator
from distlineage.stochastic.likelihood.smoother import TreeSmoother
from distlineage.stochastic.model import Model
from distlineage.stochastic.simulation import Simulation

log = logging.getLogger(__name__)

SMOOTHED_READINGS = 200_000
PARTICLES, MOST_RUNS, FEWEST_RUNS, DRAWS = 2048, 32, 4, 32
SMOOTHING_WORK, DIVISION_COST = 1e8, 15  # in particle-readings, and in readings


def examine(
    estimator: Estimator, thetas: np.ndarray, hints: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, pa.Table], list[str]]:
    """`thetas` are posterior draws."""
    data, model = estimator.lineages, estimator.model
    simulation = Simulation(checks.sample_of(data), model)
    try:
        found, warnings = checks.predictive(
            simulation.shape, lambda: simulation.readings(rng.choice(thetas), rng)
        )
    except InputError as error:
        found, warnings = {}, [f"There are no predictive checks, as simulating failed. {error}"]
    if estimator.settings.method != "independent-cells":
        states = smoothed_states(
            data, model, estimator.settings, thetas, rng, hints if len(hints) else None
        )
        found |= {"states": states} if states else {}
    return found, warnings


def smoothed_states(
    data: Lineages,
    model: Model,
    settings: Likelihood,
    thetas: np.ndarray,
    rng: np.random.Generator,
    hints: np.ndarray | None = None,
) -> pa.Table | None:
    """Each state's mean, sd and 95% interval at every reading, over the rows of `thetas`."""
    forest, rows, parts, done = build_forest(data), np.flatnonzero(data.observed), [], 0
    work, spent = PARTICLES * (len(rows) + DIVISION_COST * len(forest.mother)), 0
    runs = int(np.clip(SMOOTHING_WORK / work, FEWEST_RUNS, MOST_RUNS))
    for tree, divisions in enumerate(
        np.split(np.arange(len(forest.mother)), np.flatnonzero(forest.mother < 0)[1:])
    ):
        smoother = TreeSmoother(model, settings, forest, divisions, PARTICLES)
        if not (smoother.particles and len(smoother.readings)) or spent > SMOOTHED_READINGS:
            continue
        spent += len(smoother.readings) + DIVISION_COST * len(divisions)
        draws = [
            smoother.draw(rng.choice(thetas), DRAWS * MOST_RUNS // runs, rng, hints)
            for _ in range(runs)
        ]
        if found := [draw for draw in draws if draw is not None]:
            order = np.argsort(smoother.readings)
            parts.append(
                _table(data, model, tree, rows[smoother.readings[order]], np.hstack(found)[order])
            )
            done += len(order)
    if done < len(rows):
        log.info(
            "Hidden states cover %d of the %d readings; the other trees are too many or too large.",
            done,
            len(rows),
        )
    return pa.concat_tables(parts) if parts else None


def _table(
    data: Lineages, model: Model, tree: int, rows: np.ndarray, draws: np.ndarray
) -> pa.Table:
    cell = data.reading_cell[rows]
    columns = {"tree": np.full(len(rows), tree), "group": data.cells["group"].take(cell)}
    columns |= {"cell": data.cells["cell"].take(cell), "time": data.time[rows]}
    for name, own in zip(model.states, np.moveaxis(draws, -1, 0), strict=True):
        lower, upper = np.quantile(own, [0.025, 0.975], axis=1)
        columns |= {name: own.mean(axis=1), f"{name}.sd": own.std(axis=1)}
        columns |= {f"{name}.lower": lower, f"{name}.upper": upper}
    return pa.table(columns)
