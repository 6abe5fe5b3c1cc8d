"""What a worker holds: its part of the data, the compiled model, and its particles."""

import threading
from typing import Any

import numpy as np

from distlineage.compiled.tiles import TILE
from distlineage.data.forest import read_only
from distlineage.likelihood.filtering import Request, run_filter
from distlineage.likelihood.placement import Piece
from distlineage.likelihood.plan import INLET, OUTLET, Workspace, make_plan, make_workspace
from distlineage.likelihood.settings import Likelihood
from distlineage.likelihood.tally import tally
from distlineage.models import compiling
from distlineage.models.protocol import Model

NOTHING = np.zeros(0)


class ExactShard:
    def __init__(self, model: Model, piece: Piece) -> None:
        self._kernel, self._forest = compiling.exact_kernel(model), read_only(piece.forest)
        self._bounds = np.append(np.flatnonzero(self._forest.mother < 0), len(piece.divisions))
        self._trees = np.arange(len(piece.trees))

    def evaluate(self, thetas: np.ndarray, _keys: Any, _particles: Any, grain: str) -> np.ndarray:
        terms = np.empty((len(thetas), len(self._trees)))
        self._kernel(self._forest, self._bounds, np.array(thetas[:, 0], order="C"), terms)
        return tally(terms, self._trees, len(self._trees) if grain == "tree" else 1)


class FilterShard:
    """`thetas` is (rows, 2, parameters): each row's own, then those that steer it, or nan."""

    def __init__(
        self, model: Model, settings: Likelihood, piece: Piece, trunk: Piece | None
    ) -> None:
        self._main = PieceFilter(model, settings, piece)
        self._trunk = PieceFilter(model, settings, trunk) if trunk else None

    def evaluate(
        self,
        thetas: np.ndarray,
        keys: np.ndarray,
        particles: np.ndarray,
        grain: str,
        cuts: np.ndarray | None = None,
    ) -> np.ndarray:
        cuts = np.zeros((len(thetas), 0)) if cuts is None else np.array(cuts, order="C")
        port = self._main.ports(particles, _lanes(thetas).max(), INLET)[0]
        return self._main.evaluate(thetas, keys, particles, grain, port, cuts)

    def evaluate_trunk(
        self, thetas: np.ndarray, keys: np.ndarray, particles: np.ndarray, grain: str, pieces: int
    ) -> list[np.ndarray]:
        """The reply, and then for each piece the particles that its inlets start from."""
        assert self._trunk is not None
        port, room = self._trunk.ports(particles, _lanes(thetas).max(), OUTLET)
        cuts = np.full((len(thetas), room.sum()), np.nan)
        reply = self._trunk.evaluate(thetas, keys, particles, grain, port, cuts)
        taker = np.repeat(self._trunk.piece.taker, room)
        return [reply, *(cuts[:, taker == number] for number in range(pieces))]


class PieceFilter:
    def __init__(self, model: Model, settings: Likelihood, piece: Piece) -> None:
        restart = settings.method == "independent-cells"
        self._engine = compiling.engine(model, guided=settings.guided, restart=restart)
        self._pairwise = settings.method == "pairwise"
        self.piece, self._forest = piece, read_only(piece.forest)
        self._plan = make_plan(self._forest, piece.role, piece.tree, piece.divisions)
        self._own = threading.local()

    def ports(self, particles: np.ndarray, lanes: int, role: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each cut's particles start in a row of cuts, and the room they take."""
        tiled = -(-particles // TILE) * TILE
        room = (self._plan.role == role) * lanes * (particles + tiled * self._engine.width)
        return np.cumsum(room) - room, room

    def evaluate(
        self,
        thetas: np.ndarray,
        keys: np.ndarray,
        particles: np.ndarray,
        grain: str,
        port: np.ndarray,
        cuts: np.ndarray,
        effective: np.ndarray = NOTHING,
    ) -> np.ndarray:
        # Arrays that came through Ray are read-only, which numba would compile for anew.
        thetas, keys, particles = (np.array(a, order="C") for a in (thetas, keys, particles))
        terms = np.empty((len(thetas), len(particles)))
        for row, lanes in enumerate(_lanes(thetas)):
            own = thetas[row, :lanes], keys[row], port, cuts[row], effective
            work = self._workspace(int(particles.max()), lanes)
            request = Request(self._pairwise, particles, *own)
            run_filter(work, self._engine, self._forest, self._plan, request, terms[row])
        terms[:, self._plan.role == OUTLET] = 0
        if grain == "division":
            return terms
        return tally(terms, self._plan.tree, len(self.piece.trees) if grain == "tree" else 1)

    def _workspace(self, particles: int, lanes: int) -> Workspace:
        kept = vars(self._own)
        if kept.get(f"room {lanes}", 0) < particles:
            kept[f"work {lanes}"] = None  # so that two are never held at once
            work = make_workspace(self._forest, self._plan, self._engine, particles, lanes)
            kept.update({f"room {lanes}": particles, f"work {lanes}": work})
        return kept[f"work {lanes}"]


def _lanes(thetas: np.ndarray) -> np.ndarray:
    return 2 - np.isnan(thetas[:, 1, 0])
