"""Simulated counts: a model's cells, with measurement noise.

The noise is normal, with the covariance that a fit assumes. Neighbouring
generations share one of the two shocks that make up each additive error, which gives them their
correlation, of at most one half in size.

A count that noise takes below zero is set to zero, as no real one is negative. That gives the noise
a mean and less variance, unlike the noise that a fit assumes, so `calibrate` leaves such counts be.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distlineage.dye.counts import Counts
from distlineage.dye.reading import read_counts
from distlineage.dye.scoring.settings import NOISE_NAMES
from distlineage.dye.scoring.wells import Wells


def empty_counts(
    times: Sequence[float], replicates: int, last: int, conditions: Sequence[str] = ()
) -> Counts:
    axes = conditions or [""], times, np.arange(replicates) + 1, np.arange(last + 1)
    names = "condition", "time", "replicate", "generation"
    columns = {name: grid.ravel() for name, grid in zip(names, np.meshgrid(*axes), strict=True)}
    if not conditions:
        del columns["condition"]
    return read_counts({**columns, "count": 0 * columns["time"]})


def simulate_counts(layout: Wells, rng: np.random.Generator, least: float = 0.0) -> Counts:
    """At the layout's given parameters and noise. Wells that the model starts from are kept."""
    seen, counts = layout.observations, layout.counts
    cells = layout.draw(seen.point, rng)
    well = np.repeat(np.arange(len(seen.point)), np.diff(seen.offsets))
    totals = np.hstack([np.zeros((len(cells), 1)), np.cumsum(cells, axis=1)])
    true = totals[well, seen.high + 1] - totals[well, seen.low]
    sd, neighbours, ratio, total = (
        layout.parameters.fixed_noise.get(name, 0.0) for name in NOISE_NAMES
    )
    shocks, lean = rng.standard_normal(len(true) + 1), np.arcsin(2 * neighbours) / 2
    factor = 1 + ratio * rng.standard_normal(len(true))
    factor += total * rng.standard_normal(len(cells))[well]
    before = shocks[:-1].copy()
    if neighbours:  # a well's first count has no neighbour in the well before
        before[seen.offsets[:-1]] = rng.standard_normal(len(cells))
    noisy = true * factor + sd * (np.cos(lean) * shocks[1:] + np.sin(lean) * before)
    # An observation that pools several rows is shared among them as the template shares it.
    weight = np.where(
        layout.unreachable & (np.diff(layout.rows, prepend=-1) == 0), 0, counts.count + 1e-9
    )
    share = weight / layout.summed(weight)[layout.rows]
    drawn = np.round(noisy.clip(least)[layout.rows] * share, 6)
    return replace(counts, count=np.where(layout.rows < 0, counts.count, drawn), peak_fit=None)
