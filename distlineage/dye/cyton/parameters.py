"""The parameter vector of `cyton`. All are positive, so each is held as log(value / lowest)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distlineage.dye.cyton.model import NAMES, Cyton
from distlineage.dye.cyton.moments import LEAST_SCALE
from distlineage.dye.scoring.fisher import Limits
from distlineage.dye.scoring.naming import Named
from distlineage.errors import InputError

DEFAULTS = np.array([40, 0.25, 70, 0.15, 110, 0.5, 10])  # lognormal, for lymphocytes in hours
IS_SPREAD = np.array([name.endswith("spread") for name in NAMES])
TIMES, LOG_SPREADS = (1e-3, 100.0), (0.005, 5.0)  # limits; the first in lengths of the experiment
DAMPING, SETTLED = 0.01, 1e-5


class CytonParameters(Named):
    """Names are [condition.]first.median, and so on."""

    def __init__(
        self,
        model: Cyton,
        conditions: Sequence[str],
        fixed: Mapping[str, Any],
        noise_terms: Sequence[str],
        length: float,
        fits_start: bool,
    ) -> None:
        super().__init__(conditions, model.shared)
        self._lognormal, self._length = model.family == "lognormal", length
        self.position = np.array(
            [[self._position(condition, name) for name in NAMES] for condition in conditions]
        )
        self._kind = np.array([NAMES.index(name) for name in self.bare])
        self.scale = np.full(len(conditions), -1)
        ends = np.where(
            (IS_SPREAD & self._lognormal)[:, None], LOG_SPREADS, np.multiply(TIMES, length)
        )
        self.lowest, self._room = ends[:, 0].copy(), np.log(ends[:, 1] / ends[:, 0])
        self.typical = self._from_lognormal(DEFAULTS)[self._kind]
        self._fix(fixed, noise_terms)
        room = self._room[self._kind]
        if fits_start:  # these come last, and are never reported
            self.scale = len(self.typical) + np.arange(len(conditions))
            unscaled = np.full(len(conditions), -math.log(LEAST_SCALE))
            self.typical, room = np.append(self.typical, unscaled), np.append(room, 2 * unscaled)
            self.is_free = np.append(self.is_free, unscaled > 0)
        free = np.flatnonzero(self.is_free)
        rules = np.vstack([np.eye(len(free)), -np.eye(len(free))])
        floor = np.append(np.zeros(len(free)), -room[free])
        self.limits = Limits(free, rules, floor, DAMPING, SETTLED)

    def _from_lognormal(self, values: np.ndarray) -> np.ndarray:
        """From medians and relative spreads, in the order of NAMES."""
        relative = IS_SPREAD & (not self._lognormal)
        return np.log(values * np.where(relative, np.roll(values, 1, axis=-1), 1) / self.lowest)

    def _held(self, position: int, value: float) -> float:
        if not value > 0:
            raise InputError(
                f"Parameter `{self.names[position]}` is {value!r}. Give a number above zero. To "
                "switch a timer off, fix its median far beyond the last time, and its spread too."
            )
        return math.log(value / self.lowest[self._kind[position]])

    def reported(self, position: int, held: np.ndarray) -> np.ndarray:
        kind = self._kind[position]
        return self.lowest[kind] * np.exp(np.clip(held, 0, self._room[kind]))

    def slope(self, position: int, held: float) -> float:
        return float(self.reported(position, np.array(held)))

    def values(self, beta: np.ndarray) -> np.ndarray:
        """By condition, in the order of NAMES."""
        return self.lowest * np.exp(beta[self.position])

    def random_starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The same for all conditions, with the timers in their usual order."""

        def between(low: float, high: float) -> np.ndarray:
            return np.exp(rng.uniform(math.log(low), math.log(high), count))

        first = self._length * between(0.05, 0.8)
        dividing, death = self._length * between(0.05, 1.0), self._length * between(0.3, 3.0)
        spreads = between(0.1, 0.6), between(0.1, 0.4), between(0.2, 1.0)
        timers = first, spreads[0], first + dividing, spreads[1], death, spreads[2]
        drawn = self._from_lognormal(np.column_stack([*timers, dividing / between(0.7, 8.0)]))
        return np.where(self.is_free, drawn.clip(0, self._room)[:, self._kind], self.typical).copy()
