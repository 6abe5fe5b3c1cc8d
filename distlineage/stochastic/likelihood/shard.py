"""What a worker holds: its part of the data, the compiled model, and its particles."""

import threading
from typing import Any, NamedTuple

import numpy as np

from distlineage.compiled.tiles import TILE
from distlineage.door.likelihood import Likelihood
from distlineage.lineages.forest import Forest, read_only
from distlineage.stochastic.engine import engine, exact_kernel
from distlineage.stochastic.likelihood import plan
from distlineage.stochastic.likelihood.particle_filter import Request, run_filter
from distlineage.stochastic.likelihood.placement import Piece, place
from distlineage.stochastic.likelihood.tally import tally
from distlineage.stochastic.model import Model

NO_HINTS = np.zeros((0, 2))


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


class ExactShard:
    def __init__(self, model: Model, piece: Piece) -> None:
        self._kernel, self._forest = exact_kernel(model), read_only(piece.forest)
        self._bounds = np.append(np.flatnonzero(self._forest.mother < 0), len(piece.divisions))
        self._trees = np.arange(len(piece.trees))

    def evaluate(self, batch: Batch, effort: Any) -> np.ndarray:
        terms = np.empty((len(batch.thetas), len(self._trees)))
        self._kernel(self._forest, self._bounds, np.array(batch.thetas[:, 0], order="C"), terms)
        return tally(terms, self._trees, len(self._trees) if batch.grain == "tree" else 1)


class FilterShard:
    def __init__(
        self, model: Model, settings: Likelihood, piece: Piece, trunk: Piece | None
    ) -> None:
        self._main = PieceFilter(model, settings, piece)
        self._trunk = PieceFilter(model, settings, trunk) if trunk else None

    def evaluate(self, batch: Batch, effort: Effort, cuts: np.ndarray | None = None) -> np.ndarray:
        cuts = np.zeros((len(batch.thetas), 0)) if cuts is None else np.array(cuts, order="C")
        return self._main.evaluate(batch, effort, self._main.room(batch, effort, plan.INLET), cuts)

    def evaluate_trunk(self, batch: Batch, effort: Effort, pieces: int) -> list[np.ndarray]:
        """The reply, and then for each piece the particles that its inlets start from."""
        assert self._trunk is not None
        room = self._trunk.room(batch, effort, plan.OUTLET)
        cuts = np.full((len(batch.thetas), room.sum()), np.nan)
        reply = self._trunk.evaluate(batch, effort, room, cuts)
        taker = np.repeat(self._trunk.piece.taker, room)
        return [reply, *(cuts[:, taker == number] for number in range(pieces))]


class PieceFilter:
    def __init__(self, model: Model, settings: Likelihood, piece: Piece) -> None:
        restart = settings.method == "independent-cells"
        self._engine = engine(model, guided=settings.guided, restart=restart)
        self._pairwise = settings.method == "pairwise"
        self.piece, self._forest = piece, read_only(piece.forest)
        self._plan = plan.make_plan(self._forest, piece.role, piece.tree, piece.divisions)
        self._has_cuts = bool(piece.role.any())
        self._own = threading.local()

    @classmethod
    def whole(cls, model: Model, settings: Likelihood, forest: Forest) -> "PieceFilter":
        return cls(model, settings, place(forest, 1, can_cut=False).pieces[0])

    def room(self, batch: Batch, effort: Effort, role: int) -> np.ndarray:
        """Per division, how many numbers its particles take up in a row of cuts."""
        if not self._has_cuts:
            return self._plan.role
        each = effort.particles + -(-effort.particles // TILE) * TILE * self._engine.width
        return (self._plan.role == role) * batch.lanes.max() * each

    def evaluate(
        self,
        batch: Batch,
        effort: Effort,
        room: np.ndarray,
        cuts: np.ndarray,
        recording: plan.Recording = plan.NOT_RECORDING,
    ) -> np.ndarray:
        # Arrays that came through Ray are read-only, which numba would compile for anew.
        thetas, keys, particles, hints = (
            np.require(array, requirements=("C", "W"))
            for array in (batch.thetas, batch.keys, *effort)
        )
        terms, port = np.empty((len(thetas), len(particles))), np.cumsum(room) - room
        for row, lanes in enumerate(batch.lanes):
            own = thetas[row, :lanes], keys[row], port, cuts[row]
            request = Request(self._pairwise, particles, hints, *own)
            given = self._engine, self._forest, self._plan, request
            run_filter(self._workspace(int(particles.max()), lanes), *given, recording, terms[row])
        if self._has_cuts:
            terms[:, self._plan.role == plan.OUTLET] = 0
        if batch.grain == "division":
            return terms
        return tally(terms, self._plan.tree, len(self.piece.trees) if batch.grain == "tree" else 1)

    def once(
        self,
        theta: np.ndarray,
        particles: np.ndarray,
        rng: np.random.Generator,
        hints: np.ndarray | None,
        recording: plan.Recording,
    ) -> np.ndarray:
        """One recorded run of an uncut piece. Returns each division's term."""
        thetas = np.stack([theta, np.full_like(theta, np.nan)])[None]
        batch = Batch(thetas, rng.integers(0, 2**64, (1, 1), np.uint64), "division")
        effort = Effort(particles, NO_HINTS if hints is None else hints)
        return self.evaluate(batch, effort, self._plan.role, np.zeros((1, 0)), recording)[0]

    def _workspace(self, particles: int, lanes: int) -> plan.Workspace:
        kept = vars(self._own)
        if kept.get(f"room {lanes}", 0) < particles:
            kept[f"work {lanes}"] = None  # so that two are never held at once
            work = plan.make_workspace(self._forest, self._plan, self._engine, particles, lanes)
            kept.update({f"room {lanes}": particles, f"work {lanes}": work})
        return kept[f"work {lanes}"]
