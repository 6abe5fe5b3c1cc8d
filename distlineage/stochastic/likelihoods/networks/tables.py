"""A network's own likelihood on a forest: the sum over states, and the messages for particles."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distlineage.lineages.forest import Forest, extract
from distlineage.stochastic.likelihoods.guide import board
from distlineage.stochastic.likelihoods.guide.moves import Board, Moves, count_moves, pass_messages
from distlineage.stochastic.likelihoods.networks import linear_noise, tabulating
from distlineage.stochastic.likelihoods.networks.finite_state import sum_over_states
from distlineage.stochastic.likelihoods.networks.lattice import Lattice, build_lattice
from distlineage.stochastic.likelihoods.networks.steering import network_engine
from distlineage.stochastic.models.engine import Engine
from distlineage.stochastic.models.protocol import Model
from distlineage.stochastic.models.reactions.system import scheme_of

NO_ROWS = np.zeros((0, 0))
MOST_WORK = 1.5e8  # products in the sum over one cell's life, beyond which particles take over


@dataclass(frozen=True)
class Reduction:
    """How a network is made cheaper than its events, one by one."""

    axis: int  # the plentiful species, for the sum over states
    start: list[float]  # a root's typical counts, from which the states are listed
    summed: list[int]  # the species that particles draw in bulk
    saving: float = 1.0  # the work of a blind particle, over that of a guided one


class NetworkTables:
    """It serves the filter as `guide.tables.Tables` does."""

    def __init__(self, model: Model, reduction: Reduction, forest: Forest) -> None:
        scheme = scheme_of(model)
        assert scheme is not None
        self._model, self._scheme, self._reduction, self.forest = model, scheme, reduction, forest
        self.moves, self._routines = (
            count_moves(forest, False),
            tabulating.routines(model, scheme),
        )
        self._width = linear_noise.row_width(self.moves.described, len(model.states))
        spans = (forest.end - forest.start)[forest.cell >= 0]
        self._life = float(spans.mean()) or 1.0

    @cached_property
    def engine(self) -> Engine:
        return network_engine(self._model, self._scheme, self._reduction.summed)

    @cached_property
    def _lattice(self) -> Lattice:
        return build_lattice(self._scheme, self._reduction.axis, np.array(self._reduction.start))

    @cached_property
    def _alike(self) -> list[tuple[int, np.ndarray, Forest, Moves]]:
        """The trees that share their parameters, and so the tables of a sum."""
        found, values_at = [], self.forest.values_at
        for start in np.unique(values_at):
            part = extract(self.forest, np.flatnonzero(values_at == start))[0]
            trees = np.flatnonzero(values_at[self.forest.mother < 0] == start)
            found.append((int(start), trees, part, count_moves(part, False)))
        return found

    def board(self, options: Mapping[int, float], lanes: int = 1) -> Board:
        scheme, usual = self._scheme, np.zeros(board.CENTRE)
        for option, value in {**board.DEFAULTS, **options}.items():
            usual[option] = value
        sizes = len(scheme.copied), len(scheme.network.reactions), self.moves.described
        own = [*sizes, *self._routines[1:], scheme.burn_in, scheme.any_age]
        given = np.concatenate([usual, own, np.ravel(scheme.network.changes), scheme.copied])
        if usual[board.VERIFY]:  # the sum needs the moves only
            return Board(
                0,
                np.zeros((1, self.moves.per_tree.max(), self.moves.described + board.HINTS)),
                given,
            )
        return Board(
            linear_noise.preparer(),
            np.zeros((lanes, self.moves.per_tree.max(), self._width)),
            given,
        )

    def values(self, own: Board, thetas: np.ndarray, hints: np.ndarray) -> np.ndarray:
        """Log-likelihoods and errors, as (theta, tree, 2): if `own` verifies, by the sum."""
        if own.options[board.VERIFY]:
            return self.sums(
                own, thetas, rough=own.options[board.HOLDS] > board.DEFAULTS[board.HOLDS]
            )[0]
        return self._passed(own, thetas, NO_ROWS)

    def sums(self, own: Board, thetas: np.ndarray, rough: bool) -> tuple[np.ndarray, np.ndarray]:
        """As `values`, and the work of each row, in products a cell."""
        found, work = (
            np.full((len(thetas), len(self.moves.heads) - 1, 2), 2.0),
            np.zeros(len(thetas)),
        )
        for row, theta in enumerate(thetas if len(self._lattice.rows) else ()):
            budget = np.array([MOST_WORK / self._life, 0])
            for start, trees, forest, moves in self._alike:
                given = self._lattice, self._routines, forest, moves, np.array(theta[start:])
                part = found[row, trees]
                sum_over_states(*given, bool(rough), budget, own.tables[0], part)
                found[row, trees] = part
            work[row] = budget[1] / (self.forest.cell >= 0).sum()
        return found, work

    def is_exact(self, thetas: np.ndarray) -> bool:
        return not self.sums(self.board({board.VERIFY: 1}), thetas[:8], rough=False)[0][
            ..., 1
        ].any()

    def path(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By linear noise: each row's start, and the mean and variance of the counts after it."""
        rows, n = np.empty((self.moves.first[-1], self._width)), len(self._scheme.copied)
        self._passed(self.board({}), np.array([theta]), rows)
        laws = rows[:, -(2 * n + 1) * n :].reshape(len(rows), -1, n)
        return rows[:, : self.moves.described], laws[:, n], np.diagonal(laws, axis1=1, axis2=2)

    def _passed(self, own: Board, thetas: np.ndarray, kept: np.ndarray) -> np.ndarray:
        found, keys = (
            np.empty((len(thetas), len(self.moves.heads) - 1, 2)),
            np.zeros(len(thetas), np.uint64),
        )
        pass_messages(
            own, self.forest, self.moves, NO_ROWS, thetas, keys, 0, own.options, kept, found
        )
        return found
