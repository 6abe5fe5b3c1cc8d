"""Draw generation counts from a dye-dilution model.

Cells of one generation are alike and independent, so they need not be followed one by one. In a
time step, one multinomial draw splits them into those that divide, die and rest, at the same cost
however many they are. In continuous time every event is drawn (Gillespie's method): wait an
exponential time at the total rate, then pick an event in proportion to its own. Each well is a
separate run from the start, as counting uses it up.

Measurement noise is then added, normal and with the covariance that a fit assumes. Neighbouring
generations share one of the two shocks that make up each additive error, which gives them their
correlation, of at most one half in size. A count that noise takes below zero is set to zero.
"""

from dataclasses import replace

import numpy as np

from distlineage.compiled.jit import kernel
from distlineage.dye.branching.layout import Layout
from distlineage.dye.branching.settings import NOISE_NAMES
from distlineage.dye.counts import Counts, read_counts
from distlineage.errors import InputError

MOST_EVENTS = 2e8  # in continuous time, where each is drawn


def empty_counts(times: tuple[float, ...], replicates: int, last: int) -> Counts:
    time, replicate, generation = np.meshgrid(times, np.arange(replicates) + 1, np.arange(last + 1))
    columns = {"time": time, "replicate": replicate, "generation": generation, "count": 0 * time}
    return read_counts({name: column.ravel() for name, column in columns.items()})


def draw_generations(
    layout: Layout, beta: np.ndarray, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The cells per generation in one well at each of these points."""
    process, drawn = layout.process, np.zeros((len(points), layout.size), np.int64)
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
    """One unit of time."""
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


def simulate_counts(layout: Layout, rng: np.random.Generator) -> Counts:
    """At the layout's given parameters and noise. Wells that the model starts from are kept."""
    seen, counts = layout.observations, layout.counts
    cells = draw_generations(layout, layout.parameters.typical, seen.point, rng)
    well = np.repeat(np.arange(len(seen.point)), np.diff(seen.offsets))
    totals = np.hstack([np.zeros((len(cells), 1)), np.cumsum(cells, axis=1)])
    true = totals[well, seen.high + 1] - totals[well, seen.low]
    sd, neighbours, ratio, total = (
        layout.parameters.fixed_noise.get(name, 0.0) for name in NOISE_NAMES
    )
    shocks, lean = rng.standard_normal(len(true) + 1), np.arcsin(2 * neighbours) / 2
    additive = np.cos(lean) * shocks[1:] + np.sin(lean) * shocks[:-1]
    noisy = (
        true
        * (
            1
            + ratio * rng.standard_normal(len(true))
            + total * rng.standard_normal(len(cells))[well]
        )
        + sd * additive
    )
    # An observation that pools several rows is shared among them as the template shares it.
    weight = np.where(
        layout.unreachable & (np.diff(layout.rows, prepend=-1) == 0), 0, counts.count + 1e-9
    )
    share = weight / layout.summed(weight)[layout.rows]
    drawn = np.round(noisy.clip(0)[layout.rows] * share, 6)
    return replace(counts, count=np.where(layout.rows < 0, counts.count, drawn), peak_fit=None)
