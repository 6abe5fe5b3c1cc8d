"""A model's parameters by name: one for each condition unless shared, and some of them fixed."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distlineage.dye.scoring.fisher import Limits
from distlineage.errors import InputError, listed, suggestion
from distlineage.settings import check_keys, dotted, is_number


def check_shared(shared: Any, example: str) -> None:
    if not (isinstance(shared, list | tuple) and all(isinstance(name, str) for name in shared)):
        raise InputError(f"`model.shared` is a list of names, such as {example}. Make it one.")


class Named(ABC):
    """`typical` is the vector that the kernels take, with the fixed values in their places."""

    typical: np.ndarray
    limits: Limits

    def __init__(self, conditions: Sequence[str], shared: Sequence[str]) -> None:
        self._conditions, self._shared = conditions, shared
        self.names: list[str] = []
        self.bare: list[str] = []  # without the condition
        self.fixed_noise: dict[str, float] = {}
        self._places: dict[str, int] = {}

    @abstractmethod
    def _held(self, position: int, value: float) -> float:
        """A reported value as the kernels take it."""

    @abstractmethod
    def reported(self, position: int, held: np.ndarray) -> np.ndarray:
        """The inverse of `_held`, cut off at the valid range."""

    @abstractmethod
    def slope(self, position: int, held: float) -> float:
        """The derivative of `reported` by the held value."""

    def _position(self, condition: str, bare: str) -> int:
        alone = len(self._conditions) == 1 or any(_covers(name, bare) for name in self._shared)
        name = bare if alone else f"{condition}.{bare}"
        if name not in self._places:
            self._places[name] = len(self.names)
            self.names.append(name)
            self.bare.append(bare)
        return self._places[name]

    def _fix(self, fixed: Mapping[str, Any], noise_terms: Sequence[str]) -> None:
        """A name fixes that parameter in every condition, and a prefix or a list fixes several."""
        for name in self._shared:
            if not any(_covers(name, bare) for bare in self.bare):
                raise InputError(
                    f"`model.shared` names {name!r}, which is no parameter. "
                    f"{suggestion(name, dict.fromkeys(self.bare))}"
                )
        self.is_free = np.ones(len(self.names), bool)
        check_keys(fixed, fixed, "[parameters]")
        for name, value in dotted(fixed).items():
            values = list(value) if isinstance(value, list | tuple) else [value]
            if not all(is_number(v) and (v >= 0 or name == "noise.neighbours") for v in values):
                raise InputError(
                    f"Parameter `{name}` is {value!r}. Give a number of at least 0, or leave it "
                    "out; this method takes no priors."
                )
            if name in noise_terms:
                self.fixed_noise[name] = float(values[0])
                continue
            positions = [
                i
                for i, full_name in enumerate(self.names)
                if _covers(name, full_name) or _covers(name, self.bare[i])
            ]
            distinct = list(dict.fromkeys(self.bare[i] for i in positions))
            if not positions:
                raise InputError(
                    f"The model has no parameter {name!r}. "
                    f"{suggestion(name, [*self.names, *noise_terms])}"
                )
            if len(values) not in (1, len(distinct)):
                raise InputError(
                    f"Parameter `{name}` has {len(values)} values. Give one, or one for each of "
                    f"{listed(distinct)}."
                )
            for i in positions:
                self.typical[i] = self._held(i, values[distinct.index(self.bare[i]) % len(values)])
                self.is_free[i] = False


def _covers(prefix: str, name: str) -> bool:
    return name == prefix or name.startswith(f"{prefix}.")
