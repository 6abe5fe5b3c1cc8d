"""Values to simulate from that carry the uncertainty of a finished fit."""

import logging
from typing import Any

import numpy as np

from distlineage.family.protocol import Table, Truths
from distlineage.inheritance.population import MOST_INHERITED
from distlineage.inheritance.populations import Populations
from distlineage.inheritance.variety import ROOTS
from distlineage.results.result import Result

log = logging.getLogger(__name__)

MOST_ROOTS = 100  # of a condition, whose states simulated roots start from


def plausible(populations: Populations, result: Result) -> Truths:
    kept = result.tables.get("plausible")
    rows, roots = kept.to_pylist() if kept else [], _root_states(populations, result)
    if result.parameters and not rows:
        log.warning(
            "This fit is from a release that kept no joint draws, so its parameters are drawn one "
            "by one, and the bands are rough. Fit again for better ones."
        )

    def draw(rng: np.random.Generator) -> tuple[Table, Table]:
        values = rows[rng.integers(len(rows))] if rows else _one_by_one(result.parameters, rng)
        return values, populations.as_parameters(values) | roots

    return draw


def _root_states(populations: Populations, result: Result) -> dict[str, Any]:
    """Roots whose states were estimated did not start empty, so neither should simulated ones."""
    if "roots" not in result.tables:
        if populations.variety.model.root_state == "estimate":
            log.warning("This fit kept no states of its roots, so they start from `initial`.")
        return {}
    states, parameters = np.column_stack(result.tables["roots"].columns[2:]), {}
    for condition, label in enumerate(populations.conditions):
        of_condition = states[populations.variation.condition_of_tree == condition]
        parameters[f"{label}.{ROOTS}" if label else ROOTS] = of_condition[
            :: -(-len(of_condition) // MOST_ROOTS)
        ].tolist()
    return parameters


def _one_by_one(parameters: Table, rng: np.random.Generator) -> dict[str, float]:
    """Covariances follow their variances, so that omega stays a covariance."""
    drawn = {}
    for name, entry in parameters.items():
        value, change = entry["estimate"], entry["sd"] * rng.standard_normal()
        if name.startswith("inheritance"):
            drawn[name] = float(np.clip(value + change, 0, MOST_INHERITED))
        else:
            drawn[name] = value * float(np.exp(np.clip(change / value, -3, 3)))
    for name, entry in parameters.items():
        kind, *rates = name.split(".")
        if len(set(rates)) == 2:
            variances = [f"{kind}.{rate}.{rate}" for rate in rates]
            ratios = [drawn[variance] / parameters[variance]["estimate"] for variance in variances]
            drawn[name] = entry["estimate"] * float(np.sqrt(np.prod(ratios)))
    return drawn
