"""Draw generation counts from a dye-dilution model.

Cells of one generation are alike and independent, so they need not be followed one by one. In a
time step, one multinomial draw splits them into those that divide, die and rest, at the same cost
however many they are. In continuous time every event is drawn (Gillespie's method): wait an
exponential time at the total rate, then pick an event in proportion to its own. Each well is a
separate run from the start, as counting uses it up.
"""

import numpy as np

from distlineage.compiled.jit import kernel
from distlineage.dye.branching.moments import Process
from distlineage.errors import InputError

MOST_EVENTS = 2e8  # in continuous time, where each is drawn


def draw_generations(
    process: Process, beta: np.ndarray, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The cells per generation in one well at each of these points."""
    drawn = np.zeros((len(points), process.first.shape[1]), np.int64)
    for point in np.unique(points):
        wells, condition = np.flatnonzero(points == point), process.condition[point]
        fractions = beta[process.fraction[condition]]
        first = process.first[condition] * (
            beta[process.scale[condition]] if process.scale[condition] >= 0 else 1
        )
        for population, share in enumerate([*fractions, 1 - fractions.sum()]):
            cells = np.tile(np.round(first * share).astype(np.int64), (len(wells), 1))
            for leg in range(*process.leg_offsets[point : point + 2]):
                chances = (
                    beta[process.position[condition, population, process.period[leg]]]
                    * process.length[leg]
                )
                chances[:, 0] *= process.may_divide[leg]
                cells = (
                    _continuously(cells, chances, rng)
                    if process.continuous
                    else _one_step(cells, chances, rng)
                )
            drawn[wells] += cells
    return drawn


def _one_step(cells: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if cells.max() > 1e17:
        raise InputError(
            "The simulated population grows past 1e17 cells. Lower `divide`, or use fewer steps."
        )
    outcomes = rng.multinomial(cells, np.column_stack([chances, (1 - chances.sum(axis=1)).clip(0)]))
    after = outcomes[..., 2].copy()
    after[:, 1:] += 2 * outcomes[:, :-1, 0]
    after[:, -1] += 2 * outcomes[:, -1, 0]
    return after


def _continuously(cells: np.ndarray, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if not _gillespie(cells, rates, rng):
        raise InputError(
            f"Simulating takes over {MOST_EVENTS:.0e} events in a well. Use fewer cells or lower "
            "rates."
        )
    return cells


@kernel
def _gillespie(cells: np.ndarray, rates: np.ndarray, rng: np.random.Generator) -> bool:
    """Advance each well by one unit of time. Returns false if that takes too many events."""
    last = cells.shape[1] - 1
    for well in cells:
        left, events = 1.0, 0
        while True:
            total = 0.0
            for generation in range(last + 1):
                total += well[generation] * (rates[generation, 0] + rates[generation, 1])
            left, events = left - rng.standard_exponential() / total, events + 1
            if not left > 0:
                break
            if events > MOST_EVENTS:
                return False
            target = rng.random() * total
            for event in range(2 * last + 2):
                target -= well[event // 2] * rates[event // 2, event % 2]
                if target < 0:
                    well[event // 2] -= 1
                    well[min(event // 2 + 1, last)] += 2 * (event % 2 == 0)
                    break
    return True
