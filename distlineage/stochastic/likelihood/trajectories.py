"""Hidden states under a derived guide: whole trees of them, drawn given all the readings.

For a linear, Gaussian model a pass down the messages is an exact draw. Otherwise the guided filter
runs over the whole tree, and one of its final particles, chosen by weight, is traced back through
every resampling. That is a draw from the posterior, up to an error of the order of the variance of
the tree's log-likelihood estimate. A run's particles share their early history, so draws come from
many short runs rather than from one long one.
"""

from dataclasses import replace

import numpy as np

from distlineage.compiled.jit import kernel
from distlineage.compiled.tiles import TILE
from distlineage.lineages.forest import Forest, extract
from distlineage.stochastic.guide import board
from distlineage.stochastic.likelihood.estimator import Estimator
from distlineage.stochastic.likelihood.plan import Recording
from distlineage.stochastic.likelihood.shard import Effort, PieceFilter
from distlineage.stochastic.likelihood.smoother import MOST_BYTES


class Trajectories:
    """For one tree, given as some `divisions` of a forest. `readings` are hers in that forest."""

    def __init__(self, estimator: Estimator, effort: Effort, divisions: np.ndarray) -> None:
        self._forest, self.readings = extract(estimator.forest, divisions)
        self._hints, route = estimator.hints_of(effort, divisions, self.readings), effort.route
        self._exact, self._states = (
            route.structure and route.structure.gaussian,
            len(estimator.model.states),
        )
        self._filter = PieceFilter.whole(
            estimator.model, replace(route, method="unbiased"), self._forest
        )
        room = MOST_BYTES / ((len(self.readings) + 2 * len(divisions)) * (8 * self._states + 24))
        typical = np.sqrt(np.mean(np.square(effort.particles[divisions], dtype=float)))
        self.particles = 1 if self._exact else int(min(typical + TILE - 1, room)) // TILE * TILE

    def draw(self, theta: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """States as (reading, draw, variable), or None if the filter fails."""
        if self._exact:
            return np.stack([self._by_messages(theta, rng) for _ in range(count)], axis=1)
        forest, n, width = self._forest, self.particles, self._states + 1
        recording = Recording.empty(forest, n, width)
        counts = np.full(len(forest.mother), n)
        if not np.isfinite(
            self._filter.repeated(theta[None], counts, rng, self._hints, recording)
        ).all():
            return None
        weights = np.cumsum(np.exp(recording.log_weights[-1] - recording.log_weights[-1].max()))
        last = np.searchsorted(weights, (np.arange(count) + rng.random()) / count * weights[-1])
        ancestors = _trace_back(forest, recording.picks, recording.origin, last)
        first, rows = ancestors + ancestors // TILE * TILE * self._states, np.arange(len(ancestors))
        return np.stack(
            [recording.states[rows[:, None], first + k * TILE] for k in range(self._states)], -1
        )

    def _by_messages(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        tables = self._filter.tables
        assert tables is not None
        rows = tables.whole(theta, self._hints, {board.SCATTER: 1}, key=int(rng.integers(2**63)))[0]
        return rows[rows[:, tables.columns.is_read] > 0][:, tables.columns.path]


@kernel
def _trace_back(
    forest: Forest, picks: np.ndarray, after: np.ndarray, line: np.ndarray
) -> np.ndarray:
    """For each reading, the particles there that the last ones in `line` descend from."""
    ancestors = np.empty((len(picks), len(line)), np.int64)
    for division in range(len(after) - 1, -1, -1):
        for i in range(len(line) if division < len(after) - 1 else 0):
            line[i] = after[division, line[i]]
        a, b = forest.stop[2 * division] - 1, forest.stop[2 * division + 1] - 1
        first_a, first_b = forest.first[2 * division], forest.first[2 * division + 1]
        while a >= first_a or b >= first_b:
            second = a < first_a or (b >= first_b and forest.time[b] >= forest.time[a])
            reading = b if second else a
            a, b = a - (not second), b - second
            for i in range(len(line)):
                line[i] = ancestors[reading, i] = picks[reading, line[i]]
    return ancestors
