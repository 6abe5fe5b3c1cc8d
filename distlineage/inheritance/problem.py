"""A data set and a model, made ready for the kernels."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from distlineage.inheritance.cells import Solver, solve_all
from distlineage.inheritance.kinetics import Kinetics
from distlineage.inheritance.population import NO_RATIO, Population
from distlineage.inheritance.solver import solver as compiled_solver
from distlineage.inheritance.timeline import Timeline, build_timeline
from distlineage.lineages.lineages import Lineages

ROOT_STATE_SD = 1.5  # of the vague normal prior on an unknown root state, over its typical size
NOISE_FLOOR = 1e-4  # of the readings' size; purely proportional noise needs one at zero


@dataclass
class Problem:
    model: Kinetics
    population: Population
    line: Timeline
    readings: int
    level: float  # the typical size of a reading
    scale: np.ndarray  # and of each state variable
    _address: int = field(default=0, repr=False)

    @classmethod
    def of(cls, data: Lineages, model: Kinetics, population: Population) -> "Problem":
        line = build_timeline(data, population.constants.get("delay", 0.0))
        seen = data.value[data.observed, 0] if data.channels else np.zeros(0)
        level = float(np.abs(seen).mean()) if seen.any() else 1.0
        return cls(model, population, line, len(seen), level, np.ones(len(model.states)))

    def for_trees(self, data: Lineages) -> "Problem":
        """The same problem on some of its trees, with the sizes of the whole."""
        return replace(
            Problem.of(data, self.model, self.population), level=self.level, scale=self.scale
        )

    def unrelated(self) -> "Problem":
        given = {**self.population.given, "inheritance": 0}
        return replace(self, population=Population(self.model, self.population.settings, given))

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_address": 0}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.line = Timeline(*map(np.array, self.line))  # Ray's are read-only: a second signature
        self.scale = np.array(self.scale)

    @property
    def free_roots(self) -> bool:
        return self.model.root_state == "estimate"

    @property
    def is_root(self) -> np.ndarray:
        return self.line.parent < 0

    def variances(self, theta: np.ndarray) -> tuple[float, float]:
        """Of the additive noise, and of the proportional per squared unit of the reading."""
        additive = math.exp(theta[-2]) if theta[-2] > NO_RATIO else NOISE_FLOOR * self.level
        return additive**2, math.exp(2 * theta[-1]) if theta[-1] > NO_RATIO else 0.0

    def solver(self, theta: np.ndarray) -> Solver:
        self._address = self._address or compiled_solver(self.model)
        return Solver(
            self._address,
            self.population.d,
            self.free_roots,
            np.array([0.0] * self.population.d + list(self.population.constants.values())),
            np.array([0.0, *self.variances(theta)]),
            np.zeros(len(self.scale)),
            self.scale,
            np.zeros(len(self.line.steps)),
        )

    def prior(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A's diagonal; then for all coordinates the mean, and daughters' and roots' precision."""
        (a, b, omega, sigma), d = self.population.unpack(theta), self.population.d
        precision = np.tile(np.diag(np.append(b, (ROOT_STATE_SD * self.scale) ** -2.0)), (2, 1, 1))
        precision[:, :d, :d] = np.linalg.inv([omega, sigma])
        return np.array(a), np.append(b, self.scale), precision

    def uniform_cells(self, log_rates: np.ndarray) -> np.ndarray:
        """Coordinates that give cells these rates, or a row each, and roots their usual state."""
        cells = np.zeros((len(self.line.parent), self.population.d + len(self.scale)))
        cells[:, : self.population.d] = log_rates
        cells[:, self.population.d :] = self.scale if self.free_roots else self.model.initial or 0
        return cells

    def predict(self, theta: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The noiseless reading at each time point. Also fills in the daughters' states."""
        solver = self.solver(theta)
        solve_all(solver, self.line, cells)
        return solver.predicted[self.line.reading_step]
