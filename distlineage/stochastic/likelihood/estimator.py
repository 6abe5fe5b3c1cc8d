"""The likelihood of a data set as the driver sees it: one call, spread over a runner's workers."""

import logging
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distlineage.door.likelihood import Likelihood
from distlineage.lineages.forest import Forest, build_forest
from distlineage.lineages.lineages import Lineages
from distlineage.lineages.suitability import check_channels, check_inputs
from distlineage.runners.base import Call, Pool, Runner
from distlineage.stochastic.likelihood.placement import (
    SMALLEST_CUT_TREE,
    Piece,
    Placement,
    place,
    tree_numbers,
)
from distlineage.stochastic.likelihood.shard import NO_HINTS, Batch, Effort, ExactShard, FilterShard
from distlineage.stochastic.likelihood.tally import totals
from distlineage.stochastic.model import Model

log = logging.getLogger(__name__)


class Estimator:
    """Evaluates many parameter vectors at once. Equal keys give equal bits on any runner."""

    def __init__(
        self,
        lineages: Lineages,
        model: Model,
        settings: Likelihood,
        forest: Forest,
        placement: Placement,
        pool: Pool,
    ) -> None:
        self.lineages, self.model, self.settings, self.forest = lineages, model, settings, forest
        self.exact = settings.method == "exact"
        self.tree = tree_numbers(forest)
        self.trees = int(self.tree[-1]) + 1
        self._placement, self._pool = placement, pool
        self._pieces = [*placement.pieces, *filter(None, [placement.trunk])]
        self._effort: Effort | None = None
        self._shared: list[Any] = [None] * len(self._pieces)

    def estimate(
        self,
        thetas: np.ndarray,
        keys: np.ndarray,
        effort: Effort,
        *,
        steering: np.ndarray | None = None,
        grain: str = "total",
    ) -> np.ndarray:
        """Log-likelihoods of each row of `thetas`, as (rows, 1), or by "tree" or "division".

        `keys` has one column, or one per tree. Rows of `steering` that are not nan give the
        parameters by which that row resamples.
        """
        self._share(effort)
        lanes = np.stack(
            [thetas, np.full_like(thetas, np.nan) if steering is None else steering], 1
        )
        calls, targets = self._calls(lanes, keys, grain)
        replies = zip(self._pool.run(calls), targets, strict=True)
        if grain == "division":
            terms = np.zeros((len(thetas), len(self.tree)))
            for reply, (rows, piece) in replies:
                terms[rows, piece.divisions] += reply
            return terms
        sums = np.zeros((len(thetas), self.trees if grain == "tree" else 1, 2), np.int64)
        for reply, (rows, piece) in replies:
            sums[rows, piece.trees if grain == "tree" else slice(None)] += reply
        return totals(sums)

    def divisions_by_tree(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.tree)), np.flatnonzero(self.forest.mother < 0)[1:])

    def uniform_effort(self, particles: int) -> Effort:
        return Effort(np.full(len(self.tree), particles), NO_HINTS)

    def _share(self, effort: Effort) -> None:
        if self.exact or (self._effort and all(map(operator.is_, effort, self._effort))):
            return
        particles, hints = self._effort = effort
        self._shared = [
            self._pool.share(
                Effort(particles[p.divisions], hints[p.readings] if len(hints) else hints)
            )
            for p in self._pieces
        ]

    def _calls(
        self, thetas: np.ndarray, keys: np.ndarray, grain: str
    ) -> tuple[list[Call], list[tuple[slice, Piece]]]:
        def arguments(number: int, rows: slice) -> tuple[Any, ...]:
            own_keys = keys[rows] if keys.shape[1] == 1 else keys[rows, self._pieces[number].trees]
            return Batch(thetas[rows], own_keys, grain), self._shared[number]

        calls, targets = [], []
        trunk, pieces = self._placement.trunk, self._placement.pieces
        lanes = [self._pool.lanes(host) for host in range(len(pieces))]
        if trunk:
            lanes = [min(lanes)] * len(pieces)  # a parcel holds the same rows at both ends
            for lane, rows in enumerate(_split(len(thetas), lanes[0])):
                given = (*arguments(len(pieces), rows), len(pieces))
                calls.append(Call(0, lane, "evaluate_trunk", given, hands_over=len(pieces)))
                targets.append((rows, trunk))
        for host, piece in enumerate(pieces):
            for lane, rows in enumerate(_split(len(thetas), lanes[host])):
                takes = (lane, host) if trunk else None
                calls.append(Call(host, lane, "evaluate", arguments(host, rows), takes=takes))
                targets.append((rows, piece))
        return calls, targets


def _split(rows: int, lanes: int) -> list[slice]:
    lanes = min(lanes, rows)
    return [slice(rows * lane // lanes, rows * (lane + 1) // lanes) for lane in range(lanes)]


@contextmanager
def open_estimator(
    lineages: Lineages, model: Model, settings: Likelihood, runner: Runner
) -> Iterator[Estimator]:
    settings = resolved(settings, model)
    check_channels(lineages, model.channels, model.name)
    check_inputs(lineages, model.inputs, model.name)
    forest = build_forest(lineages, linked=settings.method != "independent-cells")
    placement = place(forest, runner.size(), can_cut=settings.method == "pairwise")
    if placement.imbalance > 1.5 and np.bincount(tree_numbers(forest)).max() >= SMALLEST_CUT_TREE:
        reason = (
            "it is mostly one long branch"
            if settings.method == "pairwise"
            else f"the {settings.method} likelihood cannot be cut into subtrees (pairwise can)"
        )
        log.info("The largest tree stays whole, as %s; workers take different chains.", reason)
    builders: list[Callable[[], Any]] = [
        partial(ExactShard, model, piece)
        if settings.method == "exact"
        else partial(FilterShard, model, settings, piece, None if number else placement.trunk)
        for number, piece in enumerate(placement.pieces)
    ]
    with runner.host(builders) as pool:
        yield Estimator(lineages, model, settings, forest, placement, pool)


def resolved(settings: Likelihood, model: Model) -> Likelihood:
    if settings.method == "auto":
        return replace(settings, method="exact" if model.exact else "pairwise")
    return settings
