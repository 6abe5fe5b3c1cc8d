"""Functions of a network's counts, held only on the patch of states where they matter.

A patch is the first few rows of a `Lattice`, over a range of counts of its plentiful species.
"""

import math
from typing import NamedTuple

import numpy as np

from distlineage.compiled.jit import helper, lean, reduction
from distlineage.stochastic.likelihoods.networks.lattice import Lattice, Window

NOTHING = 1e-280  # a chance that counts as zero


class Patch(NamedTuple):
    """A law or a message, which is zero outside the patch."""

    low: int  # the count in its first column
    values: np.ndarray  # row, column


@helper
def window_of(patch: Patch) -> Window:
    rows, columns = patch.values.shape
    return Window(rows, patch.low, patch.low + columns)


@lean
def add_scaled(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(values)):
        total[i] += factor * values[i]


@reduction
def _dot(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i] * c[i]
    return total


@helper
def trimmed(law: Patch, depth: float) -> Patch:
    """The least patch that has all states above exp(-depth) of the peak, scaled to a peak of 1.

    It is empty if nothing is left.
    """
    values = law.values
    peak, rows, first, last = 0.0, 0, values.shape[1], 0
    for value in values.flat:
        peak = max(peak, value)
    least = max(peak * math.exp(-depth), NOTHING)
    for row in range(len(values)):
        for column in range(values.shape[1]):
            if values[row, column] > least:
                rows, first, last = row + 1, min(first, column), max(last, column + 1)
    kept = np.empty((rows, max(last - first, 0)))
    for row in range(rows):
        for column in range(first, last):
            kept[row, column - first] = values[row, column] * (1 / peak)
    return Patch(law.low + first, kept)


@helper
def placed(patch: Patch, window: Window) -> Patch:
    """The same function, cut or padded to this window."""
    old, values = window_of(patch), np.zeros((window.rows, window.high - window.low))
    for row in range(min(window.rows, old.rows)):
        for count in range(max(window.low, old.low), min(window.high, old.high)):
            values[row, count - window.low] = patch.values[row, count - old.low]
    return Patch(window.low, values)


@helper
def _halves(mother: Window, daughter: Window, copied: bool) -> np.ndarray:
    """The chance of each count of the plentiful species in a daughter, by her mother's count."""
    columns = daughter.high - daughter.low
    chances = np.zeros((mother.high - mother.low, columns))
    for i in range(len(chances)):
        n = mother.low + i
        for j in range(columns if i == 0 or copied else 1):  # Pascal's rule gives the rest
            k = daughter.low + j
            if copied:
                chances[i, j] = n == k
            elif k <= n:
                ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
                chances[i, j] = math.exp(ways - n * math.log(2))
        if i and not copied:
            now, before = chances[i], chances[i - 1]
            for j in range(1, columns):
                now[j] = 0.5 * (before[j] + before[j - 1]) + 1e-300  # smaller numbers are slow
    return chances


@helper
def daughter_law(lattice: Lattice, mother: Patch, depth: float) -> tuple[Patch, int]:
    """The law of either daughter's counts, and the products that it took."""
    window = window_of(mother)
    rows, low, high = window
    if not lattice.axis_copied:
        margin = math.sqrt(depth * high / 2) + 1
        low, high = max(int(low / 2 - margin), 0), min(int(high / 2 + margin) + 1, high)
    halves = _halves(window, Window(rows, low, high), lattice.axis_copied)
    halved, law, work = np.zeros((rows, high - low)), np.zeros((rows, high - low)), 0
    for row in range(rows):
        for i in range(len(halves)):
            add_scaled(halved[row], mother.values[row, i], halves[i])
    for split in range(len(lattice.splits)):
        mother_row, daughter_row, _ = lattice.splits[split]
        if mother_row < rows:
            add_scaled(law[daughter_row], lattice.chances[split], halved[mother_row])
            work += halves.size
    return trimmed(Patch(low, law), depth), work


@helper
def mother_message(lattice: Lattice, mother: Window, first: Patch, second: Patch) -> np.ndarray:
    """Sum two daughters' messages, which share a window, over every way to share the molecules."""
    daughters, copied = window_of(first), lattice.axis_copied
    halves = _halves(mother, daughters, copied)
    counts, columns = halves.shape
    message = np.zeros((mother.rows, counts))
    mirrored = second.values if copied else second.values[:, ::-1].copy()
    for split in range(len(lattice.splits)):
        row, one, other = lattice.splits[split]
        if row >= mother.rows or max(one, other) >= daughters.rows:
            continue
        for i in range(counts):
            # With column j of the first goes column j + offset of the second, mirrored.
            offset = 0 if copied else columns - 1 - (mother.low + i - 2 * daughters.low)
            start, stop = max(-offset, 0), min(columns - offset, columns)
            if start < stop:
                a, b = first.values[one, start:], mirrored[other, start + offset :]
                message[row, i] += lattice.chances[split] * _dot(halves[i, start:stop], a, b)
    return message
