"""A model's parameters with the user's choices: which are fixed, and the priors on the rest."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distlineage.errors import InputError, listed
from distlineage.settings import check_keys, is_number
from distlineage.stochastic.model import SUPPORTS, Parameter
from distlineage.stochastic.priors import Prior, parse_prior


class ParameterSpace:
    """Maps the sampler's coordinates to `theta`, the flat vector of all parameter values."""

    def __init__(self, declared: Mapping[str, Parameter], chosen: Mapping[str, Any]) -> None:
        check_keys(chosen, declared, "[parameters]")
        missing = [n for n, known in declared.items() if n not in chosen and known.default is None]
        if missing:
            raise InputError(
                f"The model has no default for {listed(missing)}. Give each a number or a prior "
                'under [parameters], such as 3.5 or "lognormal(3, 1)".'
            )
        self.names: list[str] = []
        self.resolved: dict[str, Any] = {}
        self._priors: list[tuple[Prior, slice, slice]] = []
        self.coordinate_names: list[str] = []
        self.dimension = 0
        typical: list[float] = []
        for name, parameter in declared.items():
            start, given = len(self.names), chosen.get(name, parameter.default)
            self.names += [f"{name}.{part}" for part in parameter.parts] or [name]
            if isinstance(given, str):
                prior = parse_prior(name, given, parameter)
                coordinates = slice(self.dimension, self.dimension + len(prior.laws))
                self._priors.append((prior, coordinates, slice(start, len(self.names))))
                self.dimension, self.resolved[name] = coordinates.stop, given
                self.coordinate_names += [name] * len(prior.laws)
                median = prior.values(np.zeros((1, len(prior.laws))))[0]
                typical += list(
                    np.ravel(median if parameter.default is None else parameter.default)
                )
            else:
                values = fixed_values(name, given, parameter)
                self.resolved[name] = values if parameter.parts else values[0]
                typical += values
        # Fixed values; for a parameter with a prior, the model's default or else the median.
        self.typical = np.array(typical, dtype=float)
        self.free = [i for *_, where in self._priors for i in range(where.start, where.stop)]
        self.free_names = [self.names[i] for i in self.free]

    def examples(self) -> np.ndarray:
        """The typical values, and a few from the heart of the priors, which are always the same."""
        z = 0.7 * np.random.default_rng(0).standard_normal((3, self.dimension))
        return np.vstack([self.typical, self.theta(z)]) if self.free else self.typical[None]

    def named(self, theta: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, theta.tolist(), strict=True))

    def theta(self, coordinates: np.ndarray) -> np.ndarray:
        """Map (..., dimension) to (..., parameters)."""
        z = coordinates.reshape(-1, self.dimension)
        theta = np.tile(self.typical, (len(z), 1))
        with np.errstate(all="ignore"):
            for prior, source, target in self._priors:
                theta[:, target] = prior.values(z[:, source])
        return theta.reshape(*coordinates.shape[:-1], len(self.names))


def fixed_values(name: str, given: Any, parameter: Parameter) -> list[float]:
    values = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    numbers = len(values) == (len(parameter.parts) or 1) and all(map(is_number, values))
    if parameter.parts:
        if not (numbers and min(values) >= 0 and abs(sum(values) - 1) < 1e-6):
            raise InputError(
                f"Parameter `{name}` is {given!r}. Give probabilities that sum to 1 for "
                f"{listed(parameter.parts)}, or a dirichlet prior."
            )
        return [float(value) for value in values]
    low, high = SUPPORTS[parameter.support]
    if not (numbers and low <= values[0] <= high) or (
        parameter.support == "positive" and values[0] == 0
    ):
        kind = "probability" if high == 1 else f"{parameter.support} number"
        raise InputError(f"Parameter `{name}` is {given!r}. Give one {kind}, or a prior.")
    return [float(values[0])]
