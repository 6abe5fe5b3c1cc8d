"""A model's functions, as a routine that is being traced calls them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import TypingError

from distlineage.compiled.plain_python import Compiler
from distlineage.compiled.tiles import parameters_type
from distlineage.compiled.tracing import Memory, Number, Trace, where
from distlineage.messages.gaussian import Message, unpacked
from distlineage.stochastic.likelihoods.guide import layout
from distlineage.stochastic.likelihoods.guide.draws import Chosen, chosen, word_at
from distlineage.stochastic.likelihoods.guide.layout import Columns
from distlineage.stochastic.models.protocol import Model, Step, parameter_layout


class Stream(NamedTuple):
    """The draws that are the same in every call for one particle."""

    keys: tuple[Any, Any]
    uniforms: Any = 0.5


class Calls:
    def __init__(
        self, trace: Trace, model: Model, columns: Columns, compiler: Compiler, theta: Memory
    ) -> None:
        self.trace, self.model, self.columns, self._compiler = trace, model, columns, compiler
        self.structure, names = columns.structure, parameter_layout(model)
        values = iter(theta[np.arange(sum(parts or 1 for _, parts in names))])
        self._p = parameters_type(names).instance_class(
            *(tuple(next(values) for _ in range(n)) if n else next(values) for _, n in names)
        )

    def stream(self, key: Any, particle: Any, uniforms: Any = 0.5) -> Stream:
        keys = (self.trace.call(word_at, key, particle, label)[0] for label in (-2, -3))
        return Stream((next(keys), next(keys)), uniforms)

    def move(
        self, role: str, row: Memory, x: Any, normals: Any, stream: Stream, told: Any = None
    ) -> tuple[np.ndarray, Memory]:
        """A state for each output (or for `observe`, a reading), and the rng's numbers after it."""
        kind = Chosen(self.structure.usage(role), smooth=role == "observe")
        rng, used = chosen(self.trace, kind, stream.keys, normals, stream.uniforms, told or {})
        step = Step(
            row[layout.TIME], row[layout.DT], _one(row[self.columns.inputs]), (math.nan,) * 2
        )
        first = {"root": [step.time], "advance": [_one(x), step]}.get(role, [_one(x)])
        result = self._call(role, *first, self._p, rng)
        width = len(self.columns.measured) if role == "observe" else len(self.model.states)
        if len(result) != layout.outputs(role) * width:
            raise TypingError(f"what `{role}` gives must be {width} number(s)")
        return result.reshape(-1, width), used

    def log_density(self, row: Memory, x: Any) -> Any:
        return self._call("log_density", _one(row[self.columns.reading]), _one(x), self._p)[0]

    def rate(self, role: str, x: Any, age: Any) -> Any:
        return self._call(role, _one(x), age, self._p)[0]

    def message(self, row: Memory, by_regime: np.ndarray, regime: Any = 0) -> Message:
        known = not isinstance(regime, Number)
        numbers = row[by_regime[int(regime) if known else 0]]
        for other in range(1, 0 if known else len(by_regime)):
            numbers = where(regime > other - 0.5, row[by_regime[other]], numbers)
        return unpacked(numbers, self.columns.size, self.columns.size)

    def rows(self, row: Memory, role: str) -> list[Memory]:
        return [row.at(output * self.columns.width) for output in range(layout.outputs(role))]

    def _call(self, role: str, *arguments: Any) -> np.ndarray:
        return self.trace.call(self._compiler.inline(getattr(self.model, role)), *arguments)


def _one(numbers: Any) -> Any:
    return tuple(numbers) if len(numbers) > 1 else numbers[0]
