"""The likelihood of a data set as the driver sees it: one call, spread over a runner's workers."""

import logging
import operator
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from distlineage.door.likelihood import Likelihood
from distlineage.lineages.forest import build_forest
from distlineage.lineages.lineages import Lineages
from distlineage.lineages.suitability import check_channels, check_inputs
from distlineage.runners.base import Call, Runner
from distlineage.stochastic.guide.moves import Moves, count_moves
from distlineage.stochastic.likelihood import placement
from distlineage.stochastic.likelihood.route import DERIVED, Route, first_route
from distlineage.stochastic.likelihood.shard import Batch, Effort, Shard
from distlineage.stochastic.likelihood.tally import totals
from distlineage.stochastic.model import Model

log = logging.getLogger(__name__)


class Estimator:
    """Evaluates many parameter vectors at once. Equal keys give equal bits on any runner."""

    def __init__(
        self, lineages: Lineages, model: Model, settings: Likelihood, route: Route, runner: Runner
    ) -> None:
        self.lineages, self.model, self.settings, self.first_route = (
            lineages,
            model,
            settings,
            route,
        )
        self.forest = build_forest(lineages, linked=settings.method != "independent-cells")
        self.tree = placement.tree_numbers(self.forest)
        self.trees = int(self.tree[-1]) + 1
        self.hosting, self._runner = ExitStack(), runner
        self._can_cut: bool | None = None
        self._effort: Effort | None = None

    @cached_property
    def moves(self) -> Moves:
        return count_moves(self.forest, self.model.born is not None)

    def host(self, route: Route) -> None:
        """Give the workers their parts: afresh, if this route cuts trees and the last did not."""
        sizes = np.bincount(self.tree)
        can_cut = route.method == "pairwise" and sizes.max() >= placement.SMALLEST_CUT_TREE
        if can_cut == self._can_cut:
            return
        self.hosting.close()
        self._placement = found = placement.place(self.forest, self._runner.size(), can_cut=can_cut)
        if found.imbalance > 1.5 and sizes.max() >= placement.SMALLEST_CUT_TREE:
            reason = f"the {route.method} likelihood cannot be cut into subtrees (pairwise can)"
            reason = "it is mostly one long branch" if can_cut else reason
            log.info("The largest tree stays whole, as %s; workers take different chains.", reason)
        builders: list[Callable[[], Any]] = [
            partial(Shard, self.model, piece, None if number else found.trunk)
            for number, piece in enumerate(found.pieces)
        ]
        self._pool = self.hosting.enter_context(self._runner.host(builders))
        self._pieces, self._can_cut = [*found.pieces, *filter(None, [found.trunk])], can_cut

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

    def hints_of(self, effort: Effort, divisions: np.ndarray, readings: Any) -> np.ndarray:
        """Those for some divisions, which have these readings."""
        if not len(effort.hints) or isinstance(readings, slice):
            return effort.hints
        return effort.hints[self.moves.of(divisions) if effort.route.guide == DERIVED else readings]

    def _share(self, effort: Effort) -> None:
        if self._effort and all(map(operator.is_, effort, self._effort)):
            return
        self.host(effort.route)
        self._effort = effort
        parts = [
            (effort.particles[p.divisions], self.hints_of(effort, p.divisions, p.readings))
            for p in self._pieces
        ]
        self._shared = [self._pool.share(Effort(*part, effort.route)) for part in parts]

    def _calls(
        self, thetas: np.ndarray, keys: np.ndarray, grain: str
    ) -> tuple[list[Call], list[tuple[slice, placement.Piece]]]:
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
    lineages: Lineages, model: Model, settings: Likelihood, runner: Runner, thetas: np.ndarray
) -> Iterator[Estimator]:
    """`thetas` are some parameters that it may be asked about."""
    check_channels(lineages, model.channels, model.name)
    check_inputs(lineages, model.inputs, model.name)
    route = first_route(model, settings, lineages, thetas)
    estimator = Estimator(lineages, model, settings, route, runner)
    with estimator.hosting:
        estimator.host(route)
        yield estimator
