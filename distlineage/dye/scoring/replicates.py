"""Intervals from resampling the wells, as Cheon et al. do.

The replicates of one condition and time show how much a well can differ. So draw as many from
among them, with replacement, for every condition and time, and fit again. The spread of those fits
needs no model of the noise, and includes the error of a measured start.

A draw from n wells varies less than a fresh experiment would, by (n - 1) / n, which matters for
three replicates. The spread is widened to make up for that.
"""

import numpy as np

from distlineage.dye.counts import Counts


class Replicates:
    def __init__(self, counts: Counts) -> None:
        self._counts, self._rows = counts, counts.rows_by_well()
        keys = [(counts.condition[rows[0]], counts.time[rows[0]]) for rows in self._rows]
        self._first = np.array([keys.index(key) for key in keys])  # of each well's replicates
        self._sizes = np.bincount(self._first)[self._first]

    @property
    def alone(self) -> float:
        """The share of the wells that have no replicate."""
        return float((self._sizes == 1).mean())

    @property
    def widening(self) -> float:
        sizes = self._sizes[self._sizes > 1]
        return float(np.mean(1 - 1 / sizes) ** -0.5)

    def draw(self, rng: np.random.Generator) -> Counts:
        picked = [self._rows[well] for well in self._first + rng.integers(self._sizes)]
        rows, counts = np.concatenate(picked), self._counts
        replicate = np.repeat(np.arange(len(picked)).astype(str), list(map(len, picked)))
        later = counts.generation[rows], counts.count[rows], counts.or_more[rows]
        return Counts(counts.condition[rows], counts.time[rows], replicate, *later)
