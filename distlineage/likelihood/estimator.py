"""The likelihood of a data set as the driver sees it: one call, spread over a runner's workers."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from distlineage.data.forest import Forest, build_forest
from distlineage.data.lineages import Lineages
from distlineage.errors import InputError, listed
from distlineage.likelihood.placement import (
    SMALLEST_CUT_TREE,
    Piece,
    Placement,
    place,
    tree_numbers,
)
from distlineage.likelihood.settings import Likelihood
from distlineage.likelihood.shard import ExactShard, FilterShard
from distlineage.likelihood.tally import totals
from distlineage.models.protocol import Model
from distlineage.runners.base import Call, Pool, Runner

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
        self._particles: np.ndarray | None = None
        self._shared: list[Any] = [None] * len(self._pieces)

    def estimate(
        self,
        thetas: np.ndarray,
        keys: np.ndarray,
        particles: np.ndarray | None,
        *,
        steering: np.ndarray | None = None,
        grain: str = "total",
    ) -> np.ndarray:
        """Log-likelihoods of each row of `thetas`, as (rows, 1), or by "tree" or "division".

        `keys` has one column, or one per tree. Rows of `steering` that are not nan give the
        parameters by which that row resamples.
        """
        self._share(particles)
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

    def _share(self, particles: np.ndarray | None) -> None:
        if particles is not None and particles is not self._particles:
            self._shared = [self._pool.share(particles[p.divisions]) for p in self._pieces]
            self._particles = particles

    def _calls(
        self, thetas: np.ndarray, keys: np.ndarray, grain: str
    ) -> tuple[list[Call], list[tuple[slice, Piece]]]:
        def arguments(number: int, rows: slice) -> tuple[Any, ...]:
            own_keys = keys[rows] if keys.shape[1] == 1 else keys[rows, self._pieces[number].trees]
            return thetas[rows], own_keys, self._shared[number], grain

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
    settings = settings.resolved(model)
    check_channels(lineages, model.channels, model.name)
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


def check_channels(lineages: Lineages, wanted: int, model: str) -> None:
    if len(lineages.channels) != wanted:
        found = listed(lineages.channels) or "none"
        raise InputError(
            f"Model {model!r} reads {wanted} value column(s), but the data have {found}. Name "
            'them in the run file, as in [data] columns = { value = "fluo1" }.'
        )
    if not lineages.observed.any():
        raise InputError("Every value in the data is missing. Check the choice of value column.")
