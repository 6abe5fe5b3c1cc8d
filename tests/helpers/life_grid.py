"""An independent likelihood for `cycle_bias.with_rates`: a grid of levels, in short steps."""

from itertools import pairwise

import numpy as np
from scipy.stats import norm

GRID, STEP = np.linspace(-6, 6, 401), 0.5


def grid_loglik(
    data,
    *,
    mean=0,
    sd=1,
    rate=0.01,
    noise=2,
    pace=0.07,
    death=0.002,
    effect=1,
    newborn=True,
    censoring=True,
):
    def dividing(age):
        return pace * np.exp(effect * GRID) * (age / 30) ** 2

    # The generator of a chain on the grid, in detailed balance with the stationary law.
    root = np.sqrt(law := norm.pdf(GRID, mean, sd))
    hop = rate * sd**2 / (GRID[1] - GRID[0]) ** 2
    leaving = hop * (np.append(root[1:] / root[:-1], 0) + np.append(0, root[:-1] / root[1:]))
    values, vectors = np.linalg.eigh(
        hop * (np.eye(len(GRID), k=1) + np.eye(len(GRID), k=-1)) - np.diag(leaving)
    )

    def back(message, start, stop, birth, scored):
        edges = np.linspace(stop, start, int(np.ceil((stop - start) / STEP)) + 1)
        for late, early in pairwise(edges):
            half = [
                np.exp(-(late - early) / 2 * (dividing(t - birth) + death) * scored)
                for t in (late, early)
            ]
            moved = vectors @ (
                np.exp(values * (late - early)) * (vectors.T @ (root * half[0] * message))
            )
            message = (moved / root).clip(0) * half[1]
        return message

    total, below = 0.0, np.ones((len(data.parent), len(GRID)))
    for cell in reversed(range(len(data.parent))):
        birth, now, fate = data.birth[cell], data.end[cell], data.fate[cell]
        scored = (newborn or data.parent[cell] >= 0) and (censoring or fate > 0)
        message = below[cell] * ([1, dividing(now - birth), death][fate] if scored else 1)
        for row in reversed(range(*data.offsets[cell : cell + 2])):
            message = back(message, data.time[row], now, birth, scored)
            message, now = message * norm.pdf(data.value[row, 0], GRID, noise), data.time[row]
        message = back(message, birth, now, birth, scored)
        size = message @ law / law.sum()
        total += np.log(size)
        if data.parent[cell] >= 0:
            below[data.parent[cell]] *= message / size
    return total
