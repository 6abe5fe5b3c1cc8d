"""What every derived guide offers: messages for one tree at a time, and the values that they give.

A guide compiles one routine, `prepare`, which fills a tree's table of moves with Gaussian messages.
The particle filter calls it before each tree and then steers by the table. The same routine also
yields the log-likelihood of the guide's Gaussian approximation, which is a cheap surrogate for the
true one.
"""

import math
import threading
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from distlineage.compiled.borrowing import borrow
from distlineage.compiled.jit import lean, lean_kernel
from distlineage.compiled.tiles import call_routine, copy
from distlineage.lineages.forest import Forest
from distlineage.stochastic.likelihoods.guide import layout
from distlineage.stochastic.likelihoods.guide.moves import Moves, lay_out
from distlineage.stochastic.models.engine import Engine

TOLERANCE = 0.002
NO_ROWS = np.zeros((0, 0))


class PassSettings(NamedTuple):
    """How messages are made and used. Compiled code gets every field as a float."""

    tails: float = 0.0  # how much the proposals' tails are thickened
    trust: float = 1.0  # the power to which messages are raised when they twist the weights
    linked: float = True  # whether messages pass from daughters to their mother
    tolerance: float = TOLERANCE  # the error per move, in log-likelihood, at which passes stop
    most_passes: float = 8
    start_noise: float = math.nan  # if a number, start from a path simulated with that much noise
    scatter: float = 0.0  # if positive, draw a path with this multiple of the posterior's spread
    verify: float = False  # whether to check the model against its approximation on that path


class TreeValues(NamedTuple):
    """Log-likelihoods and their errors. The last axis of each array runs over the trees."""

    value: np.ndarray
    error: np.ndarray


SETTINGS = np.dtype([(name, float) for name in PassSettings._fields])
OUTCOME = np.dtype([(name, float) for name in TreeValues._fields])


class GuideWorkspace(NamedTuple):
    """Where one thread prepares the messages of the tree in hand."""

    # The address of routine(table, settings, outcome, rows, theta, constants, key), or 0.
    prepare: int
    tables: np.ndarray  # lane, row, column
    settings: np.ndarray  # one SETTINGS record
    outcome: np.ndarray  # one OUTCOME record, which `prepare` fills
    constants: np.ndarray  # the bytes of a record that only the guide's own routine understands


NO_GUIDE = GuideWorkspace(
    0, np.zeros((0, 0, 0)), np.zeros(1, SETTINGS), np.zeros(1, OUTCOME), np.zeros(0, np.uint8)
)


@lean
def prepare_tree(
    workspace: GuideWorkspace,
    lane: int,
    forest: Forest,
    moves: Moves,
    tree: int,
    hints: np.ndarray,
    theta: np.ndarray,
    key: np.uint64,
) -> int:
    """Fill a lane's table for one tree, at that tree's parameters. Returns its number of rows."""
    table, settings, outcome = workspace.tables[lane], workspace.settings, workspace.outcome
    count = lay_out(forest, moves, tree, hints, table)
    for row in range(count):  # a routine that moves particles sees nothing but its row
        table[row, layout.TAILS], table[row, layout.TRUST] = settings[0].tails, settings[0].trust
    call_routine(
        workspace.prepare, table, settings, outcome, count, theta, workspace.constants, key
    )
    return count


@lean_kernel
def _prepare_forest(
    workspace: GuideWorkspace,
    forest: Forest,
    moves: Moves,
    hints: np.ndarray,
    thetas: np.ndarray,
    keys: np.ndarray,
    kept: np.ndarray,
    values: TreeValues,
) -> None:
    """Fill `values` for each row of `thetas`. If `kept` has rows, it gets the tables."""
    guide, trees, counted = borrow(workspace), borrow(forest), borrow(moves)
    table, outcome = workspace.tables[0], workspace.outcome[0]
    for tree in range(len(moves.heads) - 1):
        for row in range(len(thetas)):
            theta = thetas[row][forest.values_at[moves.heads[tree]] :]
            count = prepare_tree(guide, 0, trees, counted, tree, hints, theta, keys[row])
            values.value[row, tree], values.error[row, tree] = outcome.value, outcome.error
            if len(kept):
                copy(table, kept[moves.first[moves.heads[tree]] :], count * table.shape[1])


class DerivedGuide(ABC):
    """A guide for one forest. Several threads may use it at once."""

    def __init__(
        self, forest: Forest, moves: Moves, width: int, prepare: int, constants: np.ndarray
    ) -> None:
        """`width` is that of a row. `prepare` and `constants` are as in `GuideWorkspace`."""
        self.forest, self.moves, self._width = forest, moves, width
        self._prepare, self._constants = prepare, constants.ravel().view(np.uint8)
        self._per_thread = threading.local()

    @property
    @abstractmethod
    def engine(self) -> Engine:
        """The routines that move particles under the messages."""

    def workspace(
        self,
        *,
        lanes: int = 1,
        tails: float = 0.0,
        trust: float = 1.0,
        linked: bool = True,
        tolerance: float = TOLERANCE,
    ) -> GuideWorkspace:
        """The calling thread's workspace for the particle filter. See `PassSettings`."""
        return self._kept_workspace(PassSettings(tails, trust, linked, tolerance), lanes)

    def surrogate(
        self,
        thetas: np.ndarray,
        hints: np.ndarray,
        *,
        tails: float = 0.0,
        linked: bool = True,
        tolerance: float = TOLERANCE,
    ) -> TreeValues:
        """The Gaussian approximation's log-likelihoods, as (theta, tree).

        The error says how far the passes were from settling. If it is large, ignore the value.
        """
        workspace = self.workspace(tails=tails, linked=linked, tolerance=tolerance)
        return self._values(workspace, thetas, hints, np.zeros(len(thetas), np.uint64))

    def whole(
        self, theta: np.ndarray, hints: np.ndarray, settings: PassSettings, *, key: int = 0
    ) -> tuple[np.ndarray, TreeValues]:
        """The rows of every tree's table at one vector of parameters, and each tree's value."""
        rows, keys = np.empty((self.moves.first[-1], self._width)), np.array([key], np.uint64)
        values = self._values(self._new_workspace(settings, 1), theta[None], hints, keys, rows)
        return rows, TreeValues(values.value[0], values.error[0])

    def _new_workspace(self, settings: PassSettings, lanes: int) -> GuideWorkspace:
        return GuideWorkspace(
            self._prepare,
            np.zeros((lanes, self.moves.per_tree.max(), self._width)),
            np.array([tuple(settings)], SETTINGS),
            np.zeros(1, OUTCOME),
            self._constants,
        )

    def _kept_workspace(self, settings: PassSettings, lanes: int) -> GuideWorkspace:
        kept = vars(self._per_thread).setdefault("workspaces", {})
        if (settings, lanes) not in kept:
            kept[settings, lanes] = self._new_workspace(settings, lanes)
        return kept[settings, lanes]

    def _values(
        self,
        workspace: GuideWorkspace,
        thetas: np.ndarray,
        hints: np.ndarray,
        keys: np.ndarray,
        kept: np.ndarray = NO_ROWS,
    ) -> TreeValues:
        values = TreeValues(*np.empty((2, len(thetas), len(self.moves.heads) - 1)))
        # numba would compile anew for arrays that are read-only or strided.
        thetas, hints = (np.require(array, float, ("C", "W")) for array in (thetas, hints))
        _prepare_forest(workspace, self.forest, self.moves, hints, thetas, keys, kept, values)
        return values
