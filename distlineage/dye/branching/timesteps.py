"""The time steps and lags that a fit tries.

A cell divides at most once in a step, so the step is the shortest time between divisions, and is
part of the model. It sets how many steps there are, so it is not found by scoring: each candidate
gets a fit of its own. So does each lag, the time before which no cell divides.

The data bound the step from above: a well whose cells have divided g times needs at least g steps
since the start, or since the lag ended. The furthest 2% of its cells are ignored, as they may be
errors of the peak fit.

"auto" tries five steps from that bound down. If the times of counting have a common divisor of at
least half the bound, they are whole fractions of it, so that every count falls at the end of a
step. Otherwise each is 0.8 of the one before.
"""

import itertools
import math

import numpy as np

from distlineage.dye.branching.layout import NEGLIGIBLE, start_times
from distlineage.dye.branching.model import DyeDilution, choices
from distlineage.dye.counts import Counts

TRIED = 5


def candidates(counts: Counts, model: DyeDilution) -> list[tuple[float, float]]:
    """Pairs of time step and lag."""
    lags = [float(lag) for lag in choices(model.lag)]
    if model.timestep == "auto":
        return [(step, lag) for lag in lags for step in consistent_steps(counts, model, lag)]
    steps = [math.nan] if model.continuous else [float(step) for step in choices(model.timestep)]
    return list(itertools.product(steps, lags))


def consistent_steps(counts: Counts, model: DyeDilution, lag: float) -> list[float]:
    """The longest steps that reach the generations seen; if they can, ones that fit the times."""
    start = start_times(counts, model)
    elapsed, longest = counts.time - np.maximum(start, lag), math.inf
    for rows in counts.rows_by_well():
        beyond = np.cumsum(counts.count[rows][::-1])[::-1] > NEGLIGIBLE * counts.count[rows].sum()
        at_start = (
            (counts.condition == counts.condition[rows[0]])
            & (counts.time == start)
            & (counts.count > 0)
        )
        begun = counts.generation[at_start].max(initial=0) if model.initial is None else 0
        divisions = counts.generation[rows][beyond].max(initial=0) - begun
        if elapsed[rows[0]] > 0 and divisions > 0:
            longest = min(longest, elapsed[rows[0]] / divisions)
    times = np.unique(elapsed[elapsed > 0]) if (elapsed > 0).any() else np.ones(1)
    longest = min(longest, times[-1])
    common = math.gcd(*np.round(times * 1000).astype(int).tolist()) / 1000
    if common >= longest / 2:
        first = math.ceil(common / longest - 1e-9)
        return [common / parts for parts in range(first, first + TRIED)]
    return [float(f"{longest * 0.8**k:.3g}") for k in range(TRIED)]
