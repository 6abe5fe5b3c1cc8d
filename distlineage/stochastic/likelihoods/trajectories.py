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
from distlineage.stochastic.likelihoods.estimator import Estimator
from distlineage.stochastic.likelihoods.filtering.plan import Recording
from distlineage.stochastic.likelihoods.guide.tables import Tables
from distlineage.stochastic.likelihoods.shard import Effort, PieceFilter
from distlineage.stochastic.likelihoods.smoother import MOST_BYTES, retrace


class Trajectories:
    """For one tree, given as some `divisions` of a forest. `readings` are hers in that forest."""

    def __init__(
        self, estimator: Estimator, effort: Effort, divisions: np.ndarray, exact: bool
    ) -> None:
        """`exact` says that the messages were verified to be. Then there may be several trees."""
        self._forest, self.readings = extract(estimator.forest, divisions)
        self._hints, route = estimator.hints_of(effort, divisions, self.readings), effort.route
        self._exact, self._states = exact, len(estimator.model.states)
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
        _trace_back(forest, recording.picks, recording.picks_after, last.astype(np.uint32))
        ancestors = recording.picks[:, :count].astype(np.int64)
        first, rows = ancestors + ancestors // TILE * TILE * self._states, np.arange(len(ancestors))
        return np.stack(
            [recording.states[rows[:, None], first + k * TILE] for k in range(self._states)], -1
        )

    def _by_messages(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        tables = self._filter.tables
        assert isinstance(tables, Tables)
        return tables.draw_states(theta, rng)


@kernel
def _trace_back(forest: Forest, picks: np.ndarray, after: np.ndarray, line: np.ndarray) -> None:
    """Make `picks` begin with the particles that the last ones in `line` descend from."""
    for division in range(len(after) - 1, -1, -1):
        for i in range(len(line) if division < len(after) - 1 else 0):
            line[i] = after[division, line[i]]
        retrace(forest, division, picks, line)
