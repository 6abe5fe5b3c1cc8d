"""The driver's side: one call, which is divided among a runner's workers and added up again."""

import logging
from functools import partial
from typing import Protocol

import numpy as np

from distlineage.lineages.forest import Forest
from distlineage.runners.base import Pool
from distlineage.stochastic.likelihoods.workers import placement
from distlineage.stochastic.likelihoods.workers.placement import Piece
from distlineage.stochastic.likelihoods.workers.shard import Batch, Grain, Order, Shard
from distlineage.stochastic.likelihoods.workers.tally import totals
from distlineage.stochastic.likelihoods.workers.teams import Member, Pieces, in_teams
from distlineage.stochastic.models.protocol import Model

log = logging.getLogger(__name__)

FEWEST_USEFUL = 32  # workers, which can evaluate a sampler's coming proposals


class Client(Protocol):
    """The likelihood whose evaluations are wanted."""

    @property
    def method(self) -> str: ...

    def order_for(self, piece: Piece) -> Order: ...


def useful_workers(forest: Forest) -> int:
    """Each should have some hundreds of readings of a step's work."""
    return int(np.clip(placement.division_costs(forest).sum() // 500, FEWEST_USEFUL, 4096))


class Workers:
    """Equal arguments give equal bits on any runner."""

    pool: Pool  # which is set once the size of the work is known

    def __init__(self) -> None:
        self.pieces: list[Piece] = []
        self._forest: Forest | None = None
        self._placed_for: tuple[bool, int] | None = None
        self._client: Client | None = None
        self._teams: list[Pieces] = []

    @property
    def rows_at_once(self) -> int:
        """How many evaluations take no longer than one."""
        return max(self.pool.size() // len(self.pieces), 1) if self.pieces else 1

    def evaluate(
        self, model: Model, forest: Forest, client: Client, batch: Batch, grain: Grain
    ) -> np.ndarray:
        """Log-likelihoods as (rows, 1), or with a column for each tree or division."""
        self._place(model, forest, client.method)
        if client is not self._client:
            self._brief(client)
        rows, shared = len(batch.thetas), batch.auxiliary.shape[1] == 1
        arguments = [
            (batch if shared else batch._replace(auxiliary=batch.auxiliary[:, trees]), grain)
            for trees in (team.trees.in_whole for team in self._teams)
        ]
        if grain == "division":
            sums = np.zeros((rows, len(forest.mother)))
        else:
            sums = np.zeros((rows, self._trees if grain == "tree" else 1, 2), np.int64)
        seals = np.zeros(rows, np.int64)
        replies = self.pool.totals(self._teams, arguments)
        for team, (terms, seal) in zip(self._teams, replies, strict=True):
            sums[:, team.columns(grain).in_whole] += terms
            seals += seal
        if (seals != self._seal).any():
            raise RuntimeError(
                "A sum over workers did not hold each tree once. Please report this."
            )
        return sums if grain == "division" else totals(sums)

    def _place(self, model: Model, forest: Forest, method: str) -> None:
        """Divide the data afresh, if they, the number of workers or the way to cut have changed."""
        if forest is not self._forest:
            sizes = np.bincount(placement.tree_numbers(forest))
            self._forest, self._placed_for, self._trees = forest, None, len(sizes)
            self._has_large_tree = bool(sizes.max() >= placement.SMALLEST_CUT_TREE)
            self._seal = placement.seal(np.arange(len(forest.mother)))
        can_cut, size = method == "pairwise" and self._has_large_tree, self.pool.size()
        if (can_cut, size) == self._placed_for:
            return
        placed = placement.place(forest, size, can_cut=can_cut)
        if placed.imbalance > 1.5 and self._has_large_tree and not self._placed_for:
            reason = f"the {method} likelihood cannot be cut into subtrees (pairwise can)"
            reason = "it is mostly one long branch" if can_cut else reason
            log.info("The largest tree stays whole, as %s; workers take different chains.", reason)
        self.pool.host([partial(Shard, model, piece) for piece in placed.pieces])
        self.pieces, self._placed_for, self._client = placed.pieces, (can_cut, size), None

    def _brief(self, client: Client) -> None:
        members = [
            Member(
                host,
                self.pool.lanes(host),
                piece.trees,
                piece.divisions,
                self.pool.share(client.order_for(piece)),
            )
            for host, piece in enumerate(self.pieces)
        ]
        self._client, self._teams = client, in_teams(members, self.pool.size())
