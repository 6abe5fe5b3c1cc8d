"""What a worker holds: its part of the data, and the evaluator that it last needed."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from distlineage.stochastic.likelihoods.workers.placement import COUNTED, Piece, seal, tree_numbers
from distlineage.stochastic.likelihoods.workers.tally import tally
from distlineage.stochastic.models.protocol import Model

Grain = Literal["total", "tree", "division"]  # how far terms are added up
NO_PARTICLES, NO_HINTS = np.zeros(0, np.int64), np.zeros((0, 2))
MOST_TERMS = 1 << 20  # rows times divisions, in one call of an evaluator


class Batch(NamedTuple):
    """Evaluations that a worker is asked for, a row each, as in `Likelihood.evaluate`."""

    thetas: np.ndarray
    auxiliary: np.ndarray
    references: np.ndarray

    def rows(self, rows: slice) -> "Batch":
        return Batch(self.thetas[rows], self.auxiliary[rows], self.references[rows])


class Effort(NamedTuple):
    """What tuning decided, for some divisions."""

    particles: np.ndarray = NO_PARTICLES  # per division
    hints: np.ndarray = NO_HINTS  # what a guide has learned, per reading or per move


class Evaluator(Protocol):
    """A likelihood's work on one piece of the data. Several threads may call it at once."""

    def __call__(self, batch: Batch, effort: Effort) -> np.ndarray:
        """Terms as (row, tree), or as (row, division) if it knows them so finely."""


class Order(NamedTuple):
    """What a worker needs to know of a likelihood. It is sent only when that changes."""

    build: Callable[[Model, Piece], Evaluator]
    label: str  # orders with the same label can share an evaluator
    effort: Effort


class Shard:
    def __init__(self, model: Model, piece: Piece) -> None:
        self._model, self._piece = model, replace(piece, source=piece.forest())
        self._seal = seal(piece.divisions[piece.role == COUNTED])
        self._tree_of_division = tree_numbers(self._piece.source)
        self._heads = np.flatnonzero(self._piece.source.mother < 0)
        self._trees = np.arange(len(self._heads))
        self._built: tuple[str, Evaluator] | None = None
        self._building = threading.Lock()

    def evaluate(self, batch: Batch, grain: Grain, order: Order) -> tuple[np.ndarray, int]:
        """The terms, and the seal of the divisions that they are for."""
        with self._building:
            if self._built is None or self._built[0] != order.label:
                self._built = order.label, order.build(self._model, self._piece)
            evaluator = self._built[1]
        step = max(MOST_TERMS // len(self._tree_of_division), 1)
        parts = (batch.rows(slice(row, row + step)) for row in range(0, len(batch.thetas), step))
        sums = [self._added(evaluator(_writable(part), order.effort), grain) for part in parts]
        return np.concatenate(sums), self._seal

    def _added(self, terms: np.ndarray, grain: Grain) -> np.ndarray:
        by_division = terms.shape[1] == len(self._tree_of_division)
        if grain != "division":
            trees = self._tree_of_division if by_division else self._trees
            return tally(terms, trees, len(self._trees) if grain == "tree" else 1)
        if not by_division:
            by_tree, terms = terms, np.zeros((len(terms), len(self._tree_of_division)))
            terms[:, self._heads] = by_tree
        return terms


def _writable(batch: Batch) -> Batch:
    """Arrays that came from the driver may be read-only, which numba would compile for anew."""
    return Batch(*(np.require(array, requirements=("C", "W")) for array in batch))
