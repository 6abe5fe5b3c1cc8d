"""What a worker holds: its part of the data, the compiled model, and its particles."""

import threading
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distlineage.compiled.tiles import TILE
from distlineage.lineages.forest import Forest, read_only
from distlineage.stochastic.engine import Engine, engine, exact_kernel
from distlineage.stochastic.guide import board
from distlineage.stochastic.guide.moves import NO_BOARD, NO_MOVES
from distlineage.stochastic.guide.tables import OVERDISPERSION, Tables
from distlineage.stochastic.likelihood import plan
from distlineage.stochastic.likelihood.particle_filter import Request, run_filter
from distlineage.stochastic.likelihood.placement import Piece, place
from distlineage.stochastic.likelihood.route import DERIVED, OWN, Route
from distlineage.stochastic.likelihood.tally import tally
from distlineage.stochastic.model import Model
from distlineage.stochastic.reactions.tables import NetworkTables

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


def tables_for(
    model: Model, route: Route, forest: Forest, is_root: np.ndarray | None = None
) -> Tables | NetworkTables | None:
    if route.guide == DERIVED and route.reduction:
        return NetworkTables(model, route.reduction, forest, is_root)
    if route.guide == DERIVED and route.structure:
        return Tables(model, route.structure, forest, is_root)
    return None


class Shard:
    """It compiles what a route needs when it first meets that route."""

    def __init__(self, model: Model, piece: Piece, trunk: Piece | None) -> None:
        self._model, self._piece, self._trunk = model, piece, trunk
        self._built: dict[bool, tuple[object, Any]] = {}
        self._building = threading.Lock()

    def _filter(self, route: Route, piece: Piece) -> Any:
        with self._building:
            if self._built.get(is_trunk := piece is self._trunk, [None])[0] != route.key:
                kind = OwnExact if route.exact and route.guide == OWN else PieceFilter
                self._built[is_trunk] = route.key, kind(self._model, route, piece)
            return self._built[is_trunk][1]

    def evaluate(self, batch: Batch, effort: Effort, cuts: np.ndarray | None = None) -> np.ndarray:
        cuts = np.zeros((len(batch.thetas), 0)) if cuts is None else np.array(cuts, order="C")
        return self._filter(effort.route, self._piece).evaluate(batch, effort, plan.INLET, cuts)

    def evaluate_trunk(self, batch: Batch, effort: Effort, pieces: int) -> list[np.ndarray]:
        """The reply, and then for each piece the particles that its inlets start from."""
        assert self._trunk is not None
        trunk = self._filter(effort.route, self._trunk)
        room = trunk.room(batch, effort, plan.OUTLET)
        cuts = np.full((len(batch.thetas), room.sum()), np.nan)
        reply, taker = (
            trunk.evaluate(batch, effort, plan.OUTLET, cuts),
            np.repeat(self._trunk.taker, room),
        )
        return [reply, *(cuts[:, taker == number] for number in range(pieces))]


class OwnExact:
    def __init__(self, model: Model, route: Route, piece: Piece) -> None:
        self._kernel, self._forest = exact_kernel(model), read_only(piece.forest)
        self._bounds = np.append(np.flatnonzero(self._forest.mother < 0), len(piece.divisions))
        self._trees = np.arange(len(piece.trees))

    def evaluate(self, batch: Batch, *_: Any) -> np.ndarray:
        terms = np.empty((len(batch.thetas), len(self._trees)))
        self._kernel(self._forest, self._bounds, np.array(batch.thetas[:, 0], order="C"), terms)
        return tally(terms, self._trees, len(self._trees) if batch.grain == "tree" else 1)


class PieceFilter:
    def __init__(self, model: Model, route: Route, piece: Piece) -> None:
        self._model, self._route = model, route
        self.piece, self._forest = piece, read_only(piece.forest)
        self._plan = plan.make_plan(self._forest, piece.role, piece.tree, piece.divisions)
        self._has_cuts, self._own = bool(piece.role.any()), threading.local()
        is_root = (self._forest.mother < 0) & (piece.role != plan.INLET)
        self.tables = tables_for(model, route, self._forest, is_root)

    @classmethod
    def whole(cls, model: Model, route: Route, forest: Forest) -> "PieceFilter":
        return cls(model, route, place(forest, 1, can_cut=False).pieces[0])

    @cached_property
    def engine(self) -> Engine:
        if self.tables:
            return self.tables.engine
        restart = self._route.method == "independent-cells"
        return engine(self._model, guided=self._route.guide == OWN, restart=restart)

    def room(self, batch: Batch, effort: Effort, role: int) -> np.ndarray:
        """Per division, how many numbers its particles take up in a row of cuts."""
        if not self._has_cuts:
            return self._plan.role
        each = effort.particles + -(-effort.particles // TILE) * TILE * self.engine.width
        return (self._plan.role == role) * batch.lanes.max() * each

    def evaluate(
        self,
        batch: Batch,
        effort: Effort,
        role: int,
        cuts: np.ndarray,
        recording: plan.Recording = plan.NOT_RECORDING,
    ) -> np.ndarray:
        """`role` is that of the divisions which `cuts` has room for."""
        # Arrays that came through Ray are read-only, which numba would compile for anew.
        thetas, keys, particles, hints = (
            np.require(array, requirements=("C", "W"))
            for array in (batch.thetas, batch.keys, effort.particles, effort.hints)
        )
        terms, room = self._by_messages(thetas, hints), self.room(batch, effort, role)
        moves, port = self.tables.moves if self.tables else NO_MOVES, np.cumsum(room) - room
        for row in np.flatnonzero(np.isnan(terms).any(axis=1)):
            lanes, found = int(batch.lanes[row]), np.empty(len(particles))
            own = thetas[row, :lanes], keys[row], port, cuts[row]
            request = Request(self._route.method == "pairwise", particles, hints, *own)
            work = self._workspace(int(particles.max()), lanes)
            given = self.engine, self._forest, self._plan, request, recording
            run_filter(work, *given, self._board(lanes), moves, found)
            terms[row] = np.where(np.isnan(terms[row]), found, terms[row])
        if self._has_cuts:
            terms[:, self._plan.role == plan.OUTLET] = 0
        if batch.grain == "division":
            return terms
        return tally(terms, self._plan.tree, len(self.piece.trees) if batch.grain == "tree" else 1)

    def _by_messages(self, thetas: np.ndarray, hints: np.ndarray) -> np.ndarray:
        """Terms by division, which are nan in each tree that needs particles."""
        if self._route.noisy or not self.tables:
            return np.full((len(thetas), len(self._plan.tree)), np.nan)
        own = self._board(1, verified=self._route.exact)
        value, error = self.tables.values(own, np.array(thetas[:, 0], order="C"), hints).T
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
        return self.evaluate(batch, effort, plan.INLET, np.zeros((len(thetas), 0)), recording)

    def _workspace(self, particles: int, lanes: int) -> plan.Workspace:
        kept = vars(self._own)
        if kept.get(f"room {lanes}", 0) < particles:
            kept[f"work {lanes}"] = None  # so that two are never held at once
            work = plan.make_workspace(self._forest, self._plan, self.engine, particles, lanes)
            kept.update({f"room {lanes}": particles, f"work {lanes}": work})
        return kept[f"work {lanes}"]

    def _board(self, lanes: int, verified: bool = False) -> Any:
        kept, name, route = vars(self._own), f"board {lanes} {verified}", self._route
        if self.tables and name not in kept:
            options = {board.OWN_TAILS: route.tails, board.OWN_TRUST: route.trust}
            options |= {board.SCATTER: OVERDISPERSION * verified, board.VERIFY: verified}
            # `pairwise` is defined by what each division knows, so its messages end with it.
            options[board.LINKED] = route.method != "pairwise"
            options[board.HOLDS] = board.DEFAULTS[board.HOLDS] * route.slack
            kept[name] = self.tables.board(options, lanes)
        return kept.get(name, NO_BOARD)
