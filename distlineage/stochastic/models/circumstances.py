"""What a model's functions are told of a cell besides her state: the attributes of `p`.

Kernels call a model's routines by address, and can pass them only pointers. One leads to the values
of the parameters. The other leads to a *packed step*, an array of floats with the time, the
reading, the covariates and the known input. `steps.py` packs it, and `Circumstances` makes `p` from
the two. Effects are applied there, so whatever calls a model's functions has them.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import typeof
from numba.extending import intrinsic

from distlineage.compiled.tiles import POINTER, parameters_type
from distlineage.compiled.tracing import Memory, Trace, exp
from distlineage.lineages.covariates import tabulated
from distlineage.stochastic.models.parameter import nested

# The layout of a packed step. SWAP is the chance (0, 1/2 or 1) that the daughters of a division
# trade the states that `divide` gives. The reading takes a place for each channel. The covariates
# follow it, and last come the inputs.
TIME, DT, HINT_BEFORE, HINT_AFTER, SWAP, READING = range(6)
Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class Link(NamedTuple):
    """An effect, by places in `theta`."""

    place: int
    parts: int
    support: str
    covariate: str
    slope: int  # with parts, the first of one fewer


class Circumstances(NamedTuple):
    parameters: Shapes
    covariates: tuple[str, ...]  # that are attributes of `p`
    channels: int
    inputs: int
    effects: tuple[Link, ...]

    @property
    def packed(self) -> list[str]:
        """The covariates that have a place in a step. That of age holds the time of birth."""
        of_effects = (link.covariate for link in self.effects)
        return tabulated(list(dict.fromkeys([*self.covariates, *of_effects])))

    @property
    def first_covariate(self) -> int:
        return READING + max(self.channels, 1)

    @property
    def input_places(self) -> np.ndarray:
        return self.first_covariate + len(self.packed) + np.arange(max(self.inputs, 1))

    @property
    def p_type(self) -> Any:
        several = (self.inputs,) if self.inputs > 1 else ()
        told = ((name, several * (name == "input")) for name in self.covariates)
        return named_type((*self.parameters, *told))

    def p(self, theta: Any, step: Any, at_start: bool = False) -> Any:
        """From plain or traced numbers. Time and age are those at the step's start or its end."""

        def known(name: str) -> Any:
            return self._covariate(name, step, at_start)

        count = sum(math.prod(shape) for _, shape in self.parameters)
        count += sum(link.parts - 1 if link.parts else 1 for link in self.effects)
        numbers = iter(self.with_effects([theta[place] for place in range(count)], known))
        values = [
            nested([next(numbers) for _ in range(math.prod(shape))], shape)
            for _, shape in self.parameters
        ]
        return self.p_type.instance_class(*values, *map(known, self.covariates))

    def with_effects(self, theta: list[Any], known: Callable[[str], Any]) -> list[Any]:
        """`theta` for a cell with these covariates. Its entries may be arrays too."""
        moved, shifts = list(theta), dict[tuple[int, int, str], list[Any]]()
        for place, parts, support, covariate, slope in self.effects:
            totals = shifts.setdefault((place, parts, support), [0.0] * (parts - 1 if parts else 1))
            totals[:] = [
                total + theta[slope + k] * known(covariate) for k, total in enumerate(totals)
            ]
        for (place, parts, support), totals in shifts.items():
            if parts:
                odds = [theta[place + k] * exp(shift) for k, shift in enumerate([0.0, *totals])]
                moved[place : place + parts] = [each / sum(odds) for each in odds]
            else:
                moved[place] = _shifted(theta[place], totals[0], support)
        return moved

    def _covariate(self, name: str, step: Any, at_start: bool) -> Any:
        if name == "input":
            return one_or_several([step[place] for place in self.input_places])
        now = step[TIME] if at_start else step[TIME] + step[DT]
        if name == "time":
            return now
        value = step[self.first_covariate + self.packed.index(name)]
        return now - value if name == "age" else value

    def loader(self, at_start: bool = False) -> Any:
        """An intrinsic `load(theta, step)` that gives `p`."""

        def load(typing_context: Any, theta: Any, step: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
                p = self.p(Memory(builder, args[0]), Memory(builder, args[1]), at_start)
                return Trace(context, builder).typed(p).value

            return self.p_type(POINTER, POINTER), generate

        return intrinsic(load)


def _shifted(value: Any, shift: Any, support: str) -> Any:
    """Written without logs, so that a value at the limit of its range stays there."""
    if support == "real":
        return value + shift
    if support == "probability":
        return value / (value + (1 - value) * exp(-shift))
    if support == "correlation":  # the shift is of its inverse hyperbolic tangent
        return 2 * _shifted((1 + value) / 2, 2 * shift, "probability") - 1
    return value * exp(shift)


@lru_cache
def named_type(shapes: Shapes) -> Any:
    """numba's type for a `p` with these attributes."""
    kind = parameters_type(tuple((name, 0) for name, _ in shapes)).instance_class
    return typeof(kind(*(nested([0.0] * math.prod(shape), shape) for _, shape in shapes)))


def one_or_several(numbers: Any) -> Any:
    """As a model's functions take them: one number as it is, and several as a tuple."""
    return tuple(numbers) if len(numbers) > 1 else numbers[0]
