"""What the data cannot tell SAEM, in plain words with a remedy."""

from collections.abc import Mapping

import numpy as np

from distlineage.errors import InputError, listed
from distlineage.inheritance.population import LEAST_SPREAD, MOST_INHERITED, Population
from distlineage.inheritance.problem import Problem
from distlineage.lineages.lineages import Lineages

FEWEST_CELLS, FEW_PAIRS = 3, 20
NEARLY_SINGULAR = 0.22  # a rate's sd given the others, over its own
VAGUE_INHERITANCE, VAGUE_LOG = 0.4, 0.7  # standard errors


def observed_pairs(data: Lineages) -> int:
    seen = np.bincount(data.reading_cell[data.observed], minlength=len(data.parent)) > 0
    return int((seen & (data.parent >= 0) & seen[data.parent]).sum())


def check_enough(data: Lineages, population: Population) -> None:
    if len(np.unique(data.reading_cell[data.observed])) < FEWEST_CELLS:
        raise InputError(
            f"`saem` estimates how cells differ, so it needs readings of {FEWEST_CELLS} cells at "
            "the very least."
        )
    if population.free[population.inheritance].any() and observed_pairs(data) < 2:
        raise InputError(
            f"The data have {observed_pairs(data)} mother-daughter pair(s) with readings, too few "
            "to estimate inheritance. Check the parent column, or set `inheritance = 0` under "
            "[parameters]."
        )


def about_data(data: Lineages, problem: Problem) -> list[str]:
    warnings, population, inputs = [], problem.population, data.inputs
    if population.free[population.inheritance].any() and observed_pairs(data) < FEW_PAIRS:
        warnings.append(
            f"Only {observed_pairs(data)} mother-daughter pairs have readings, too few to estimate "
            "inheritance reliably. Add families, or set `inheritance = 0`."
        )
    ends = np.full(len(inputs.offsets) - 1, -np.inf)
    np.maximum.at(ends, inputs.schedule_of(data.cells["group"])[data.reading_cell], data.time)
    for times, end in zip(np.split(inputs.time, inputs.offsets[1:-1]), ends, strict=True):
        if len(times) > 1 and end - times[-1] > 2 * np.diff(times).max() + population.constants.get(
            "delay", 0
        ):
            warnings.append(
                f"The input's last row is at time {times[-1]:g}, and does not cover the readings, "
                f"which go on to {end:g}. Its last value was held; if that is right, add a row at "
                "the end."
            )
            break
    return warnings


def about_estimates(
    population: Population, theta: np.ndarray, parameters: Mapping[str, Mapping[str, float]]
) -> list[str]:
    def vague(name: str, found: Mapping[str, float]) -> bool:
        if name.startswith("inheritance"):
            return found["sd"] > VAGUE_INHERITANCE
        return name.startswith(("median", "noise")) and found["sd"] > VAGUE_LOG * found["estimate"]

    warnings, rates = [], np.array(population.rates)
    if unknown := [name for name, found in parameters.items() if vague(name, found)]:
        warnings.append(
            f"The data cannot identify {listed(unknown)}: the likelihood is nearly flat there. Fix "
            "such a parameter under [parameters], or add readings under a changing input."
        )
    a, spread = theta[population.inheritance], theta[population.diagonal]
    at_limit = population.free[population.inheritance] & ((a < 0.01) | (a > MOST_INHERITED - 0.005))
    no_spread = population.free[population.diagonal] & (
        np.diag(population.unpack(theta)[2]) < (2 * LEAST_SPREAD) ** 2
    )
    bounded = [f"inheritance.{r}" for r in rates[at_limit]] + [
        f"omega.{r}.{r}" for r in rates[no_spread]
    ]
    if bounded:
        warnings.append(
            f"The estimate of {listed(bounded)} is on its bound, where its interval is only a "
            "rough guide. Fit again with it fixed, and compare the two fits."
        )
    omega = population.unpack(theta)[2]
    if (
        spread.size > 1
        and (np.diag(np.linalg.inv(omega)) * np.diag(omega)).max() > NEARLY_SINGULAR**-2
    ):
        warnings.append(
            "The covariance `omega` is nearly singular: one rate follows almost exactly from the "
            'others, so its intervals are rough. More cells, or `covariance = "diagonal"`, would '
            "help."
        )
    return warnings
