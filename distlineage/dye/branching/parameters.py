"""The parameter vector of a dye-dilution model: its names, limits and fixed values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distlineage.dye.branching.model import DyeDilution
from distlineage.dye.scoring.fisher import Limits
from distlineage.dye.scoring.naming import Named
from distlineage.errors import InputError, listed

DEFAULTS = {"divide": 0.3, "die": 0.1}


class Parameters(Named):
    """Names are [condition.][population.]divide.G[.stepK], likewise `die`; `fraction.P`; `start`.

    Continuous rates are held per time step of `unit`, so that the same limits serve them too.
    """

    def __init__(
        self,
        model: DyeDilution,
        conditions: Sequence[str],
        fixed: Mapping[str, Any],
        noise_terms: Sequence[str],
        fits_start: bool,
        unit: float,
    ) -> None:
        super().__init__(conditions, model.shared)
        self._model, self._fits_start = model, fits_start
        self._simplexes: set[tuple[int, ...]] = set()
        self.indices(
            [0, *(first for groupings in model.groups().values() for first in groupings[1])], 100
        )
        kinds = [
            next(
                part
                for part in name.split(".")[::-1]
                if part in ("divide", "die", "fraction", "start")
            )
            for name in self.bare
        ]
        self.units = np.array(
            [1 / unit if model.continuous and kind in DEFAULTS else 1.0 for kind in kinds]
        )
        others = {"start": 1.0, "fraction": 1 / len(model.groups())}
        self.typical = np.array(
            [
                DEFAULTS[k] / (5 if model.continuous else 1) if k in DEFAULTS else others[k]
                for k in kinds
            ]
        )
        self._fix(fixed, noise_terms)
        self.limits = self._limits()

    def _held(self, position: int, value: float) -> float:
        return value / self.units[position]

    def reported(self, position: int, held: np.ndarray) -> np.ndarray:
        highest = np.inf if self.bare[position] == "start" else 1
        # Rounded so that a bound reads 0, and not 6e-21.
        return np.round(held, 14).clip(0, highest) * self.units[position]

    def slope(self, position: int, held: float) -> float:
        return self.units[position]

    def indices(
        self, periods: Sequence[int], size: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first three arrays of a `Process`."""
        groups = self._model.groups()
        index = np.zeros((len(self._conditions), len(groups), len(periods), size, 2), np.int64)
        fraction = np.zeros((len(self._conditions), len(groups) - 1), np.int64)
        scale = np.full(len(self._conditions), -1)
        for c, condition in enumerate(self._conditions):
            for p, (population, (generations, steps)) in enumerate(groups.items()):
                for k, period in enumerate(periods):
                    step = f".step{max(s for s in steps if s <= period)}" if len(steps) > 1 else ""
                    for first in generations:
                        names = [
                            f"{population}.{kind}.{first}{step}".lstrip(".") for kind in DEFAULTS
                        ]
                        index[c, p, k, first:] = pair = [
                            self._position(condition, name) for name in names
                        ]
                        self._simplexes.add(tuple(pair))
            fraction[c] = [
                self._position(condition, f"fraction.{name}") for name in list(groups)[:-1]
            ]
            self._simplexes.add(tuple(fraction[c].tolist()))
            scale[c] = self._position(condition, "start") if self._fits_start else -1
        return index, fraction, scale

    def _limits(self) -> Limits:
        free = np.flatnonzero(self.is_free)
        rules, floors = list(np.eye(len(free))), [0.0] * len(free)
        for members in map(list, sorted(self._simplexes)):
            room = 1 - self.typical[members] @ ~self.is_free[members] if members else 1.0
            if room < -1e-9:
                total = f"over the limit of {self.units[members[0]]:g}"
                raise InputError(
                    f"{listed(self.names[i] for i in members)} add up to {total}. Lower them."
                )
            if free_members := [i for i in members if self.is_free[i]]:
                rules.append(-np.isin(free, free_members).astype(float))
                floors.append(-max(room, 0.0))
                self.typical[free_members] *= min(
                    1, max(room, 0) / self.typical[free_members].sum()
                )
        return Limits(free, np.array(rules).reshape(len(floors), len(free)), np.array(floors))

    def random_starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Spread over the valid range, and denser where probabilities are small."""
        limits, betas = self.limits, np.tile(self.typical, (count, 1))
        values = rng.random((count, len(limits.free))) ** rng.choice(
            [1, 2, 3] if self._model.continuous else [1, 1, 2], (count, 1)
        )
        for rule, floor in zip(
            limits.matrix[len(limits.free) :], limits.floor[len(limits.free) :], strict=True
        ):
            total = values[:, rule < 0].sum(axis=1, keepdims=True)
            values[:, rule < 0] *= -floor * np.where(
                total > 0.98, rng.uniform(0.5, 0.98, total.shape) / total, 1
            )
        bounded = (limits.matrix < 0).any(axis=0)
        betas[:, limits.free[bounded]] = values[:, bounded]
        return betas
