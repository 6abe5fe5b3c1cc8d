"""The guide that is derived from a model's plain functions, for one forest."""

from functools import cached_property

import numpy as np

from distlineage.compiled.jit import lean_kernel
from distlineage.compiled.tiles import call_routine
from distlineage.lineages.forest import Forest
from distlineage.stochastic.likelihoods.guide import layout
from distlineage.stochastic.likelihoods.guide.compiling import derived_engine, matcher, preparer
from distlineage.stochastic.likelihoods.guide.moves import count_moves
from distlineage.stochastic.likelihoods.guide.structure import Structure
from distlineage.stochastic.likelihoods.guide.workspace import (
    NO_ROWS,
    DerivedGuide,
    PassSettings,
    TreeValues,
)
from distlineage.stochastic.models.engine import Engine
from distlineage.stochastic.models.protocol import Model

VERIFIED_MOVES, MOST_PATHS = 200_000, 256
# Exactness is verified on paths that scatter more widely than the posterior does.
VERIFYING = PassSettings(scatter=3.0, verify=True)


class Tables(DerivedGuide):
    """A forest's tables of moves, with their messages. `layout.py` describes the columns."""

    def __init__(self, model: Model, structure: Structure, forest: Forest) -> None:
        self.model, self.structure = model, structure
        self.columns = layout.Columns(model, structure)
        moves = count_moves(forest, model.born is not None)
        typical = np.array([structure.centre, structure.scale], float)
        super().__init__(forest, moves, self.columns.width, preparer(model, structure), typical)

    @cached_property
    def engine(self) -> Engine:
        return derived_engine(self.model, self.structure)

    def verified(self, thetas: np.ndarray, *, salt: np.ndarray | int = 0) -> TreeValues:
        """For a linear, Gaussian model: exact log-likelihoods, as (theta, tree).

        The error counts the moves and readings at which the model proved not to be linear and
        Gaussian. Each vector of parameters is checked on a path of its own, which is always the
        same one for the same `salt`.
        """
        keys = thetas.view(np.uint64).sum(axis=1) + np.asarray(salt, np.uint64)
        return self._values(self._kept_workspace(VERIFYING, 1), thetas, NO_ROWS, keys)

    def is_exact(self, thetas: np.ndarray) -> bool:
        """Whether the model passes that check at all of these parameters, on many paths."""
        paths = np.clip(VERIFIED_MOVES // self.moves.first[-1], 1, MOST_PATHS)
        thetas = np.resize(thetas, (max(len(thetas), paths), thetas.shape[1]))
        value, error = self.verified(thetas, salt=np.arange(len(thetas)))
        return bool((np.isfinite(value) & (error == 0)).all())

    def draw_states(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For a linear, Gaussian model: an exact posterior draw, as (reading, state)."""
        key = int(rng.integers(2**63))
        rows, _ = self.whole(theta, NO_ROWS, PassSettings(scatter=1.0), key=key)
        return rows[rows[:, layout.IS_READ] > 0][:, self.columns.path]

    def matched(self, theta: np.ndarray, hints: np.ndarray, settings: PassSettings) -> np.ndarray:
        """The hints after one more round of expectation propagation has corrected their sites."""
        rows, _ = self.whole(theta, hints, settings)
        heads = self.moves.heads
        _match_trees(
            matcher(self.model, self.structure),
            rows,
            self.moves.first[heads],
            np.array(theta),
            self.forest.values_at[heads[:-1]],
            self._constants,
        )
        return self.hints_in(rows)

    def hints_in(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, self.columns.first_hint :][:, : self.columns.hints].copy()

    def no_hints(self) -> np.ndarray:
        return np.zeros((self.moves.first[-1], self.columns.hints))

    @property
    def tree_of_row(self) -> np.ndarray:
        counts = self.moves.per_tree
        return np.repeat(np.arange(len(counts)), counts)


@lean_kernel
def _match_trees(
    match: int,
    rows: np.ndarray,
    bounds: np.ndarray,
    theta: np.ndarray,
    values_at: np.ndarray,
    typical: np.ndarray,
) -> None:
    for tree in range(len(values_at)):
        table, values = rows[bounds[tree] : bounds[tree + 1]], theta[values_at[tree] :]
        call_routine(match, table, typical, typical, len(table), values, typical, np.uint64(0))
