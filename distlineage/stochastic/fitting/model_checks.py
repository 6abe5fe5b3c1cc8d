"""What the posterior says beyond the parameters: hidden states, and data it would produce."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distlineage.checks import readings as checks
from distlineage.checks import surprises
from distlineage.checks.lives import LifeChecks, Scope
from distlineage.errors import FailedCheck, InputError
from distlineage.family.fitting import Examination
from distlineage.lineages.fates import DIED, DIVIDED
from distlineage.lineages.lineages import Lineages
from distlineage.stochastic.fitting.hidden_states import smoothed_states, solved_states
from distlineage.stochastic.likelihoods.estimator import Estimator
from distlineage.stochastic.likelihoods.route import SOLVED
from distlineage.stochastic.likelihoods.shard import Effort
from distlineage.stochastic.models.built_in import growth
from distlineage.stochastic.models.lives.growing import Growth, roots_of
from distlineage.stochastic.models.lives.movies import copied
from distlineage.stochastic.models.lives.solved import solution_of
from distlineage.stochastic.models.protocol import RATES, Model, has_rates
from distlineage.stochastic.models.simulation import Simulation

GROWING_WORK = 4e5  # cells


def examine(
    estimator: Estimator, thetas: np.ndarray, effort: Effort, rng: np.random.Generator
) -> Examination:
    """`thetas` are posterior draws."""
    trees, model = checks.sampled_trees(estimator.data), estimator.source
    data = estimator.data.select(trees)
    values_at = None if estimator.values_at is None else estimator.values_at[trees]
    warnings: Sequence[str | FailedCheck]
    try:
        check = _check_lives if has_rates(model) else _check_readings
        found, warnings = check(data, model, values_at, thetas, rng)
    except InputError as error:
        found, warnings = {}, [f"There are no predictive checks, as simulating failed. {error}"]
    if "worst" in found:
        worst, numbers = found["worst"], pa.array(trees).take(found["worst"]["tree"])
        found["worst"] = worst.set_column(worst.column_names.index("tree"), "tree", numbers)
    if effort.route.guide == SOLVED:
        found["states"] = solved_states(estimator, thetas, rng)
    elif effort.route.method != "independent-cells":
        states = smoothed_states(estimator, effort, thetas, rng)
        found |= {"states": states} if states else {}
    return found, warnings


def _check_readings(
    data: Lineages, model: Model, values_at: Any, thetas: np.ndarray, rng: np.random.Generator
) -> checks.Checks:
    simulation = Simulation(data, model, values_at)
    return checks.predictive(data, lambda: simulation.readings(rng.choice(thetas), rng))


def _check_lives(
    data: Lineages, model: Model, values_at: Any, thetas: np.ndarray, rng: np.random.Generator
) -> checks.Checks:
    solution = solution_of(model)
    read = bool(model.channels and data.channels) and not (solution and solution.read_at_end)
    fates = [
        fate for fate, role in zip((DIVIDED, DIED), RATES, strict=True) if getattr(model, role)
    ]
    sized = read and model.name == growth.NAME
    found = LifeChecks(data, Scope(tuple(fates), model.roots == "newborn", read, sized))
    grower, movie = Growth(roots_of(data), model, values_at), copied(data, model)
    count = int(np.clip(GROWING_WORK / (len(data.parent) + len(data.time) / 8), 40, 200))
    for _ in range(count):
        found.add(grower.grow(movie, rng.choice(thetas), rng, 50 * len(data.parent) + 10_000))
    tables, failed = found.finish()
    if read:
        simulation = Simulation(data, model, values_at)
        values = checks.replicates(data, lambda: simulation.readings(rng.choice(thetas), rng), 50)
        tables["worst"] = pa.concat_tables([surprises.worst(data, values), tables["worst"]])
    return tables, failed
