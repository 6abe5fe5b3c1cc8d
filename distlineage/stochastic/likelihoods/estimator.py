"""The likelihood of a data set as the driver sees it: one call, spread over a runner's workers."""

import logging
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from distlineage.errors import InputError
from distlineage.family.likelihood import Likelihood
from distlineage.lineages.forest import build_forest
from distlineage.lineages.lineages import Lineages
from distlineage.lineages.pace import buddings
from distlineage.lineages.suitability import check_channels, check_inputs
from distlineage.runners.base import Pool, Runner
from distlineage.stochastic.likelihoods import placement
from distlineage.stochastic.likelihoods.fineness import FIRST_PANELS
from distlineage.stochastic.likelihoods.guide.moves import Moves, count_moves
from distlineage.stochastic.likelihoods.route import DERIVED, Route, first_route, solved_route
from distlineage.stochastic.likelihoods.shard import Effort, Shard
from distlineage.stochastic.likelihoods.tally import totals
from distlineage.stochastic.likelihoods.teams import Member, in_teams
from distlineage.stochastic.models.engine import engine
from distlineage.stochastic.models.lives.points import life_points
from distlineage.stochastic.models.lives.solved import solution_of
from distlineage.stochastic.models.lives.timed import timed
from distlineage.stochastic.models.protocol import Model, has_rates, parameter_count

log = logging.getLogger(__name__)

FEWEST_USEFUL = 32  # workers, which can evaluate a sampler's coming jumps


class Estimator:
    """Evaluates many parameter vectors at once. Equal keys give equal bits on any runner."""

    def __init__(
        self,
        data: Lineages,
        model: Model,
        settings: Likelihood,
        thetas: np.ndarray,
        values_at: np.ndarray | None = None,
    ) -> None:
        """`lineages` and `model` are what is filtered: with rates, the points of `lives`."""
        self.data, self.source, self.settings, self.values_at = data, model, settings, values_at
        self.model = timed(model) if has_rates(model) else model
        self.refine(FIRST_PANELS if has_rates(model) and not solved_route(model, settings) else 0)
        self.first_route = first_route(self.model, settings, self.lineages, self.each(thetas))
        self.tree = placement.tree_numbers(self.forest)
        self.trees = int(self.tree[-1]) + 1
        self._seal = placement.seal(np.arange(len(self.tree)))
        self._largest = int(np.bincount(self.tree).max())
        self.pool: Pool
        # For filters on the driver. Finding a model's compiled code takes longer than a small tree.
        self.engine = cache(lambda guided: engine(self.model, guided=guided))

    def refine(self, panels: int) -> None:
        """Integrate rates with so many panels in a typical life. The divisions stay as they are."""
        linked, self.panels, self.lineages = (
            self.settings.method != "independent-cells",
            panels,
            self.data,
        )
        if has_rates(self.source):
            restart = not linked and self.source.restart is not None
            self.lineages = life_points(self.data, self.source, [panels] * bool(panels), restart)
        self.forest = build_forest(self.lineages, linked=linked, values_at=self.values_at)
        vars(self).pop("moves", None)
        self._placed_for: tuple[bool, int] | None = None
        self._effort: Effort | None = None

    def each(self, thetas: np.ndarray) -> np.ndarray:
        """Rows of the model's own parameters, as some tree or other has them."""
        if self.values_at is None:
            return thetas
        starts = np.unique(self.values_at)
        rows = np.arange(max(len(thetas), min(len(starts), 24)))[:, None]
        columns = starts[rows % len(starts)] + np.arange(parameter_count(self.model))
        return thetas[rows % len(thetas), columns]

    @cached_property
    def moves(self) -> Moves:
        return count_moves(self.forest, self.model.born is not None)

    @property
    def useful_workers(self) -> int:
        """Each should have some hundreds of readings of a step's work."""
        return int(np.clip(placement.division_costs(self.forest).sum() // 500, FEWEST_USEFUL, 4096))

    @property
    def rows_at_once(self) -> int:
        """How many evaluations take no longer than one."""
        return max(self.pool.size() // len(self._pieces), 1) if self._placed_for else 1

    def _place(self, route: Route) -> None:
        """Divide the data afresh, if the workers are more or fewer, or this route can cut trees."""
        large, size = self._largest >= placement.SMALLEST_CUT_TREE, self.pool.size()
        can_cut = route.method == "pairwise" and large
        if (can_cut, size) == self._placed_for:
            return
        found = placement.place(self.forest, size, can_cut=can_cut)
        if found.imbalance > 1.5 and large and not self._placed_for:
            reason = f"the {route.method} likelihood cannot be cut into subtrees (pairwise can)"
            reason = "it is mostly one long branch" if can_cut else reason
            log.info("The largest tree stays whole, as %s; workers take different chains.", reason)
        self.pool.host([partial(Shard, self.model, piece) for piece in found.pieces])
        self._pieces, self._placed_for, self._effort = found.pieces, (can_cut, size), None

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
        given = [
            (lanes, keys if keys.shape[1] == 1 else keys[:, team.trees.in_whole], grain)
            for team in self._teams
        ]
        shape = {"division": [len(self.tree)], "tree": [self.trees, 2]}.get(grain, [1, 2])
        sums = np.zeros((len(thetas), *shape), float if grain == "division" else np.int64)
        seals = np.zeros(len(thetas), np.int64)
        for team, (own, seal) in zip(
            self._teams, self.pool.totals(self._teams, given), strict=True
        ):
            sums[:, team.columns(grain).in_whole] += own
            seals += seal
        if (seals != self._seal).any():
            raise RuntimeError(
                "A sum over workers did not hold each tree once. Please report this."
            )
        return sums if grain == "division" else totals(sums)

    def divisions_by_tree(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.tree)), np.flatnonzero(self.forest.mother < 0)[1:])

    def hints_of(self, effort: Effort, divisions: np.ndarray, readings: Any) -> np.ndarray:
        """Those for some divisions, which have these readings."""
        if not len(effort.hints) or isinstance(readings, slice):
            return effort.hints
        return effort.hints[self.moves.of(divisions) if effort.route.guide == DERIVED else readings]

    def _share(self, effort: Effort) -> None:
        self._place(effort.route)
        if self._effort and all(map(operator.is_, effort, self._effort)):
            return
        members = []
        for host, piece in enumerate(self._pieces):
            readings = piece.readings() if len(effort.hints) else slice(None)
            hints = self.hints_of(effort, piece.divisions, readings)
            own = self.pool.share(Effort(effort.particles[piece.divisions], hints, effort.route))
            members.append(Member(host, self.pool.lanes(host), piece.trees, piece.divisions, own))
        self._effort, self._teams = effort, in_teams(members, self.pool.size())


@contextmanager
def open_estimator(
    lineages: Lineages,
    model: Model,
    settings: Likelihood,
    runner: Runner,
    thetas: np.ndarray,
    values_at: np.ndarray | None = None,
) -> Iterator[Estimator]:
    """`thetas` are some parameters that it may be asked about; for `values_at`, see `Forest`."""
    _check_suited(lineages, model)
    estimator = Estimator(lineages, model, settings, thetas, values_at)
    with runner.host([], estimator.useful_workers) as estimator.pool:
        yield estimator


def _check_suited(data: Lineages, model: Model) -> None:
    solution = solution_of(model)
    lives_alone = (
        has_rates(model) and not len(data.time) and not (solution and solution.read_at_end)
    )
    if model.channels and not lives_alone:
        check_channels(data, model.channels, model.name)
    check_inputs(data, model.inputs, model.name)
    if solution and len(mothers := buddings(data)[0]):
        raise InputError(
            f"In model {model.name!r} a cell ends when she divides, but "
            f"{data.cell_name(mothers[0])} lives on after a daughter's birth. If she is really the "
            'other daughter, set `data.continuing` to "daughter".'
        )
