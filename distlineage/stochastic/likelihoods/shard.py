"""What a worker holds: its part of the data, the compiled model, and its particles."""

import threading
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distlineage.lineages.forest import Forest, read_only
from distlineage.stochastic.likelihoods.filtering import plan
from distlineage.stochastic.likelihoods.filtering.particle_filter import run_filter
from distlineage.stochastic.likelihoods.filtering.walk import Request
from distlineage.stochastic.likelihoods.guide.moves import NO_MOVES
from distlineage.stochastic.likelihoods.guide.tables import Tables
from distlineage.stochastic.likelihoods.guide.workspace import NO_GUIDE, TOLERANCE, DerivedGuide
from distlineage.stochastic.likelihoods.networks.tables import FiniteStateSum, LinearNoiseGuide
from distlineage.stochastic.likelihoods.placement import Piece, seal, tree_numbers, whole
from distlineage.stochastic.likelihoods.route import DERIVED, OWN, SOLVED, Route
from distlineage.stochastic.likelihoods.tally import tally
from distlineage.stochastic.models.engine import Engine, engine, exact_kernel
from distlineage.stochastic.models.lives.solved import solution_of
from distlineage.stochastic.models.protocol import Model

NO_HINTS = np.zeros((0, 2))
UNSETTLED = 1.0  # the error a move, in log-likelihood, beyond which messages alone will not do


class Batch(NamedTuple):
    """Evaluations that a worker is asked for, a row each."""

    thetas: np.ndarray  # row, lane, parameter: its own, then those that steer it or nan
    keys: np.ndarray  # row, tree; or one column for all trees
    grain: str  # whether to sum in "total", by "tree", or not at all: by "division"

    @property
    def lanes(self) -> np.ndarray:
        return 2 - np.isnan(self.thetas[:, 1, 0])


class Effort(NamedTuple):
    """What tuning decided, for the divisions and readings of one piece."""

    particles: np.ndarray
    hints: np.ndarray
    route: Route


def tables_for(model: Model, route: Route, forest: Forest) -> DerivedGuide | None:
    if route.guide == DERIVED and route.reduction:
        return LinearNoiseGuide(model, route.reduction, forest)
    if route.guide == DERIVED and route.structure:
        return Tables(model, route.structure, forest)
    return None


def exact_for(model: Model, route: Route, forest: Forest) -> Tables | FiniteStateSum:
    if route.reduction:
        return FiniteStateSum(model, route.reduction, forest)
    assert route.structure is not None
    return Tables(model, route.structure, forest)


class Shard:
    """It compiles what a route needs when it first meets that route."""

    def __init__(self, model: Model, piece: Piece) -> None:
        self._model, self._piece = model, replace(piece, source=piece.forest())
        self._seal = seal(piece.divisions[piece.role == plan.COUNTED])
        self._built: tuple[object, Any] = None, None
        self._building = threading.Lock()

    def evaluate(
        self, thetas: np.ndarray, keys: np.ndarray, grain: str, effort: Effort
    ) -> tuple[np.ndarray, int]:
        """The terms of a `Batch`, and the seal of the divisions that they are for."""
        route = effort.route
        with self._building:
            if self._built[0] != route.key:
                kind: Any = OwnExact if route.exact and route.guide == OWN else PieceFilter
                kind = Solved if route.guide == SOLVED else kind
                self._built = route.key, kind(self._model, route, self._piece)
        return self._built[1].evaluate(Batch(thetas, keys, grain), effort), self._seal


class OwnExact:
    def __init__(self, model: Model, route: Route, piece: Piece) -> None:
        self._kernel, self._forest = exact_kernel(model), read_only(piece.source)
        self._bounds = np.append(np.flatnonzero(self._forest.mother < 0), len(piece.divisions))
        self._trees = np.arange(len(piece.trees))

    def evaluate(self, batch: Batch, *_: Any) -> np.ndarray:
        terms = np.empty((len(batch.thetas), len(self._trees)))
        self._kernel(self._forest, self._bounds, np.array(batch.thetas[:, 0], order="C"), terms)
        return tally(terms, self._trees, len(self._trees) if batch.grain == "tree" else 1)


class Solved:
    def __init__(self, model: Model, route: Route, piece: Piece) -> None:
        solution, forest = solution_of(model), read_only(piece.source)
        assert solution is not None
        self._solver, self._noisy = solution.solver(forest), route.noisy
        self._heads = np.flatnonzero(forest.mother < 0)
        self._trees, self._labels = np.arange(len(self._heads)), piece.divisions[self._heads]

    def evaluate(self, batch: Batch, effort: Effort) -> np.ndarray:
        keys = batch.keys + self._labels.astype(np.uint64) if self._noisy else batch.keys[:, :0]
        samples = effort.particles[self._heads] * self._noisy
        terms = self._solver.terms(np.array(batch.thetas[:, 0], order="C"), keys.copy(), samples)
        if batch.grain != "division":
            return tally(terms, self._trees, len(self._trees) if batch.grain == "tree" else 1)
        by_division = np.zeros((len(terms), len(effort.particles)))
        by_division[:, self._heads] = terms
        return by_division


class PieceFilter:
    def __init__(self, model: Model, route: Route, piece: Piece) -> None:
        self._model, self._route = model, route
        self.piece, self._forest = piece, read_only(piece.source)
        self._plan = plan.make_plan(
            self._forest, piece.role, tree_numbers(self._forest), piece.divisions
        )
        self._uncounted, self._own = np.flatnonzero(piece.role != plan.COUNTED), threading.local()
        self.tables = tables_for(model, route, self._forest)

    @classmethod
    def whole(cls, model: Model, route: Route, forest: Forest) -> "PieceFilter":
        return cls(model, route, whole(forest))

    @cached_property
    def engine(self) -> Engine:
        if self.tables:
            return self.tables.engine
        restart = self._route.method == "independent-cells"
        return engine(self._model, guided=self._route.guide == OWN, restart=restart)

    @cached_property
    def _exact(self) -> Tables | FiniteStateSum:
        return exact_for(self._model, self._route, self._forest)

    def evaluate(
        self, batch: Batch, effort: Effort, recording: plan.Recording = plan.NOT_RECORDING
    ) -> np.ndarray:
        # Arrays that came from the driver may be read-only, which numba would compile for anew.
        thetas, keys, particles, hints = (
            np.require(array, requirements=("C", "W"))
            for array in (batch.thetas, batch.keys, effort.particles, effort.hints)
        )
        terms = self._by_messages(thetas, hints)
        moves = self.tables.moves if self.tables else NO_MOVES
        for row in np.flatnonzero(np.isnan(terms).any(axis=1)):
            lanes, found = int(batch.lanes[row]), np.empty(len(particles))
            own = thetas[row, :lanes], keys[row]
            request = Request(self._route.method == "pairwise", particles, hints, *own)
            work = self._workspace(int(particles.max()), lanes)
            given = self.engine, self._forest, self._plan, request, recording
            run_filter(work, *given, self._board(lanes), moves, found)
            terms[row] = np.where(np.isnan(terms[row]), found, terms[row])
        terms[:, self._uncounted] = 0
        if batch.grain == "division":
            return terms
        return tally(terms, self._plan.tree, len(self.piece.trees) if batch.grain == "tree" else 1)

    def _by_messages(self, thetas: np.ndarray, hints: np.ndarray) -> np.ndarray:
        """Terms by division, which are nan in each tree that needs particles."""
        if self._route.noisy or not self.tables:
            return np.full((len(thetas), len(self._plan.tree)), np.nan)
        route, thetas = self._route, np.array(thetas[:, 0], order="C")
        if not route.exact:
            linked, tolerance = route.method != "pairwise", TOLERANCE * route.slack
            values = self.tables.surrogate(
                thetas, hints, tails=route.tails, linked=linked, tolerance=tolerance
            )
        elif isinstance(self._exact, Tables):
            values = self._exact.verified(thetas)
        else:
            values = self._exact.values(thetas, surrogate=route.slack > 1)
        value, error = values.value.T, values.error.T
        # Where the passes did not settle, their value can be anything.
        allowed = 0 if self._route.exact else 1 + UNSETTLED * self.tables.moves.per_tree[:, None]
        value = np.where((error <= allowed) & np.isfinite(value), value, np.nan).T
        return value[:, self._plan.tree] * (self._forest.mother < 0)

    def repeated(
        self,
        thetas: np.ndarray,
        particles: np.ndarray,
        rng: np.random.Generator,
        hints: np.ndarray,
        recording: plan.Recording = plan.NOT_RECORDING,
    ) -> np.ndarray:
        """Runs of an uncut piece, as (theta, division). A `recording` keeps the last."""
        lanes = np.stack([thetas, np.full_like(thetas, np.nan)], 1)
        batch = Batch(lanes, rng.integers(0, 2**64, (len(thetas), 1), np.uint64), "division")
        effort = Effort(particles, hints, self._route)
        return self.evaluate(batch, effort, recording)

    def _workspace(self, particles: int, lanes: int) -> plan.Workspace:
        kept = vars(self._own)
        if kept.get(f"room {lanes}", 0) < particles:
            kept[f"work {lanes}"] = None  # so that two are never held at once
            work = plan.make_workspace(self._forest, self._plan, self.engine, particles, lanes)
            kept.update({f"room {lanes}": particles, f"work {lanes}": work})
        return kept[f"work {lanes}"]

    def _board(self, lanes: int) -> Any:
        if not self.tables:
            return NO_GUIDE
        route = self._route
        # `pairwise` is defined by what each division knows, so its messages end with it.
        return self.tables.workspace(
            lanes=lanes,
            tails=route.tails,
            trust=route.trust,
            linked=route.method != "pairwise",
            tolerance=TOLERANCE * route.slack,
        )
