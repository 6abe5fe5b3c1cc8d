"""The driver's side: one call, which is divided among a runner's workers and added up again.

A call with few rows is divided by trees: each worker has a piece of the data, and workers to spare
divide a piece's rows. A call with many rows on data that are not large is divided by rows alone.
Each worker then has all the data, the work is even whatever the trees, and a row is sent only once.
"""

import logging
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from distlineage.lineages.forest import Forest
from distlineage.runners.base import EVERYWHERE, Call, Pool
from distlineage.stochastic.likelihoods.workers import placement
from distlineage.stochastic.likelihoods.workers.placement import Piece
from distlineage.stochastic.likelihoods.workers.shard import Batch, Grain, Order, Shard
from distlineage.stochastic.likelihoods.workers.tally import totals
from distlineage.stochastic.models.protocol import Model

log = logging.getLogger(__name__)

FEWEST_USEFUL = 64  # workers, which can divide the rows of a sampler's batch
LARGEST_COPIED = 2e5  # in cost: data that every worker may hold whole, about 5 MB
ROWS_PREFERRED = 1.1  # times as long as by trees, which repeats each row's set-up on every piece
MOST_IN_TRANSIT = 1 << 23  # numbers, to and from the workers; a larger call is made in rounds


class Client(Protocol):
    """The likelihood whose evaluations are wanted."""

    @property
    def method(self) -> str: ...

    def order_for(self, piece: Piece) -> Order: ...


def useful_workers(forest: Forest) -> int:
    """Each should have some hundreds of readings of a step's work."""
    return int(np.clip(placement.division_costs(forest).sum() // 500, FEWEST_USEFUL, 4096))


class _Part(NamedTuple):
    """A piece, as a hosted object."""

    host: int
    piece: Piece
    share: float  # of the cost of all the data

    def columns(self, grain: Grain) -> np.ndarray | slice:
        if grain == "total" or self.piece.is_whole:
            return slice(None)
        return self.piece.trees if grain == "tree" else self.piece.divisions


class Workers:
    """Equal arguments give equal bits on any runner."""

    pool: Pool  # which is set once the size of the work is known

    def __init__(self) -> None:
        self._forest: Forest | None = None
        self._placed_for: tuple[bool, int] | None = None
        self._by_rows: list[_Part] = []
        self._by_trees: list[_Part] = []
        self._client: Client | None = None
        self._orders: dict[int, Any] = {}  # the client's, by host, as the pool shares them

    def evaluate(
        self, model: Model, forest: Forest, client: Client, batch: Batch, grain: Grain
    ) -> np.ndarray:
        """Log-likelihoods as (rows, 1), or with a column for each tree or division."""
        self._place(model, forest, client.method)
        rows = len(batch.thetas)
        parts = self._quickest(rows)
        if client is not self._client:
            self._client, self._orders = client, {}
        for part in parts:
            if part.host not in self._orders:
                self._orders[part.host] = self.pool.share(client.order_for(part.piece))
        columns = {"total": 1, "tree": self._trees, "division": len(forest.mother)}[grain]
        in_a_row = 2 * len(parts) * (batch.thetas.shape[1] + 1) + batch.auxiliary.shape[1]
        lanes = self.pool.lanes(parts[0].host)
        step = lanes * max(MOST_IN_TRANSIT // (lanes * (in_a_row + 2 * columns)), 1)
        terms = np.empty((rows, columns))
        for rounds_rows in (slice(row, row + step) for row in range(0, rows, step)):
            terms[rounds_rows] = self._round(parts, batch.rows(rounds_rows), grain, columns)
        return terms

    def _quickest(self, rows: int) -> list[_Part]:
        def duration(parts: list[_Part]) -> float:
            longest = max(part.share * -(-rows // self.pool.lanes(part.host)) for part in parts)
            return max(longest, rows / self.pool.size())

        if self._by_rows and duration(self._by_rows) <= ROWS_PREFERRED * duration(self._by_trees):
            return self._by_rows
        return self._by_trees

    def _round(self, parts: list[_Part], batch: Batch, grain: Grain, columns: int) -> np.ndarray:
        count, calls, places = len(batch.thetas), [], []
        for part in parts:
            lanes, order = min(self.pool.lanes(part.host), count), self._orders[part.host]
            of_part = batch
            if batch.auxiliary.shape[1] > 1:
                of_part = batch._replace(auxiliary=batch.auxiliary[:, part.columns("tree")])
            for lane in range(lanes):
                rows = slice(count * lane // lanes, count * (lane + 1) // lanes)
                calls.append(Call(part.host, lane, "evaluate", (of_part.rows(rows), grain, order)))
                places.append((rows, part.columns(grain)))
        as_floats, seals = grain == "division", np.zeros(count, np.int64)
        sums = np.zeros((count, columns)) if as_floats else np.zeros((count, columns, 2), np.int64)
        for place, (terms, seal) in zip(places, self.pool.run(calls), strict=True):
            sums[place] += terms
            seals[place[0]] += seal
        if (seals != self._seal).any():
            raise RuntimeError(
                "A sum over workers did not hold each tree once. Please report this."
            )
        return sums if as_floats else totals(sums)

    def _take_on(self, model: Model, forest: Forest) -> None:
        sizes = np.bincount(placement.tree_numbers(forest))
        self._forest, self._placed_for, self._trees = forest, None, len(sizes)
        self._has_large_tree = bool(sizes.max() >= placement.SMALLEST_CUT_TREE)
        self._seal = placement.seal(np.arange(len(forest.mother)))
        self._by_rows, self._client = [], None
        if placement.division_costs(forest).sum() <= LARGEST_COPIED:
            self._by_rows = [_Part(EVERYWHERE, whole := placement.whole(forest), 1.0)]
            self.pool.host_everywhere(partial(Shard, model, whole))

    def _place(self, model: Model, forest: Forest, method: str) -> None:
        """Divide the data afresh, if they, the number of workers or the way to cut have changed."""
        if forest is not self._forest:
            self._take_on(model, forest)
        can_cut, size = method == "pairwise" and self._has_large_tree, self.pool.size()
        if (can_cut, size) == self._placed_for:
            return
        placed = placement.place(forest, size, can_cut=can_cut)
        if placed.imbalance > 1.5 and self._has_large_tree and not self._placed_for:
            reason = f"the {method} likelihood cannot be cut into subtrees (pairwise can)"
            reason = "it is mostly one long branch" if can_cut else reason
            log.info("The largest tree stays whole, as %s; workers take different chains.", reason)
        pieces = [] if self._by_rows and placed.shares == [1.0] else placed.pieces
        self.pool.host([partial(Shard, model, piece) for piece in pieces])
        parts = [_Part(host, piece, placed.shares[host]) for host, piece in enumerate(pieces)]
        self._by_trees, self._placed_for = parts or self._by_rows, (can_cut, size)
        self._orders = {host: order for host, order in self._orders.items() if host == EVERYWHERE}
