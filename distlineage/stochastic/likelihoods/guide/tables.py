"""A forest's tables of moves, with their messages: all of a derived guide but its particles."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from distlineage.lineages.forest import Forest
from distlineage.stochastic.likelihoods.guide import board
from distlineage.stochastic.likelihoods.guide.compiling import derived_engine, matcher, preparer
from distlineage.stochastic.likelihoods.guide.moves import Board, count_moves, pass_messages
from distlineage.stochastic.likelihoods.guide.structure import Structure
from distlineage.stochastic.models.engine import Engine
from distlineage.stochastic.models.protocol import Model

NO_ROWS = np.zeros((0, 0))
VERIFIED_MOVES, MOST_PATHS = 200_000, 256
OVERDISPERSION = 3.0  # of the path on which exactness is verified


class Tables:
    def __init__(self, model: Model, structure: Structure, forest: Forest) -> None:
        self.model, self.structure, self.forest = model, structure, forest
        self.columns = board.Columns(model, structure)
        self.moves = count_moves(forest, model.born is not None)
        self._prepare, self._longest = preparer(model, structure), int(self.moves.per_tree.max())

    @cached_property
    def engine(self) -> Engine:
        return derived_engine(self.model, self.structure)

    def board(self, options: Mapping[int, float], lanes: int = 1) -> Board:
        tables = np.zeros((lanes, self._longest, self.columns.width))
        return Board(self._prepare, tables, self.columns.options(options))

    def values(
        self, own: Board, thetas: np.ndarray, hints: np.ndarray, salt: Any = 0
    ) -> np.ndarray:
        """The stand-in's log-likelihood and its error, as (theta, tree, 2)."""
        found = np.empty((len(thetas), len(self.moves.heads) - 1, 2))
        # Each vector of parameters is verified on a path of its own, and always the same one.
        keys = thetas.view(np.uint64).sum(axis=1) + np.asarray(salt, np.uint64)
        given = own, self.forest, self.moves, hints, thetas, keys
        pass_messages(*given, 0, own.options, NO_ROWS, found)
        return found

    def is_exact(self, thetas: np.ndarray) -> bool:
        paths = np.clip(VERIFIED_MOVES // self.moves.first[-1], 1, MOST_PATHS)
        thetas = np.resize(thetas, (max(len(thetas), paths), thetas.shape[1]))
        own = self.board({board.SCATTER: OVERDISPERSION, board.VERIFY: 1})
        value, error = self.values(own, thetas, NO_ROWS, np.arange(len(thetas))).T
        return bool((np.isfinite(value) & (error == 0)).all())

    def whole(
        self,
        theta: np.ndarray,
        hints: np.ndarray,
        options: Mapping[int, float],
        *,
        key: int = 0,
        match: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every row, and each tree's value and error. With `match`, sites are then corrected."""
        rows = np.empty((self.moves.first[-1], self.columns.width))
        found = np.empty((1, len(self.moves.heads) - 1, 2))
        given = (
            self.board(options),
            self.forest,
            self.moves,
            hints,
            np.array([theta]),
            np.array([key], np.uint64),
        )
        scratch = np.zeros(self._longest * self.columns.size**2 * match + 1)
        afterwards = matcher(self.model, self.structure) if match else 0
        pass_messages(*given, afterwards, scratch, rows, found)
        return rows, found[0]

    def hints_in(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, self.columns.first_hint :][:, : self.columns.hints].copy()

    def no_hints(self) -> np.ndarray:
        return np.zeros((self.moves.first[-1], self.columns.hints))

    @property
    def tree_of_row(self) -> np.ndarray:
        counts = self.moves.per_tree
        return np.repeat(np.arange(len(counts)), counts)
