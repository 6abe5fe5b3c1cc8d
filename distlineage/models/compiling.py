"""Compile a model's functions into sweeps over particles, cached under their fingerprint."""

import dataclasses
import dis
import sys
from collections import namedtuple
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import cfunc, njit, typeof

from distlineage.compiled.fingerprint import fingerprint, source_digest
from distlineage.compiled.jit import OPTIONS, inline, specialised
from distlineage.compiled.plain_python import Compiler
from distlineage.compiled.tiles import SWEEP, TILE, loader, numbers_type, storer
from distlineage.data.forest import build_forest
from distlineage.data.shapes import Design
from distlineage.models import sweeps
from distlineage.models.checking import compiler_errors
from distlineage.models.protocol import Function, Guide, Model


class Engine(NamedTuple):
    """What the filter knows of a model: addresses of sweeps (0 if none) and the state's layout."""

    root: int
    born: int
    divide: int
    advance: int
    weigh: int
    settle: int
    revisit: int
    width: int  # state variables per particle
    loan: int  # which of them is the loan, or -1
    remembered: np.ndarray
    random_motion: bool  # without it, resampling between divisions only loses particles
    restarts: bool  # `root` starts a cell at her first reading, and uses that reading up


def engine(model: Model, *, guided: bool, restart: bool = False) -> Engine:
    """Compile what a filter needs, or load it from the cache."""
    guide = model.guide if guided and model.guide else Guide()
    states = (*model.states, *guide.states)
    build = _Builder(model, guide)
    restarts = restart and model.restart is not None
    advance = guide.advance or model.advance
    return Engine(
        root=build.own(sweeps.restart, model.restart)
        if restarts
        else build.guided(sweeps.guided_root, guide.root) or build.own(sweeps.root, model.root),
        born=build.guided(sweeps.born, guide.born) or build.own(sweeps.born, model.born),
        divide=build.guided(sweeps.guided_divide, guide.divide)
        or build.own(sweeps.divide, model.divide),
        advance=build.guided(sweeps.guided_advance, guide.advance)
        or build.own(sweeps.advance, model.advance),
        weigh=build.guided(sweeps.weigh, guide.weigh)
        or build.own(sweeps.log_density, model.log_density),
        settle=build.guided(sweeps.settle, guide.settle),
        revisit=build.guided(sweeps.revisit, guide.revisit),
        width=len(states),
        loan=states.index(guide.loan) if guide.loan else -1,
        remembered=np.array([states.index(name) for name in guide.remembered], np.int64),
        random_motion=_uses_last_argument(advance),
        restarts=restarts,
    )


def simulator(model: Model) -> Engine:
    """The model's own sweeps, with the one that draws a reading in place of `weigh`."""
    observe = _Builder(model, Guide()).own(sweeps.observe, model.observe)
    return engine(model, guided=False)._replace(weigh=observe)


def exact_kernel(model: Model) -> Any:
    """`sweeps.exact` for this model."""
    key = fingerprint(sweeps.exact, model.exact, _layout(model))
    if key not in LOADED:
        kernel = specialised(
            sweeps.exact,
            FUNCTION=Compiler(key).inline(model.exact),
            LOAD_PARAMETERS=loader(parameters_type(_layout(model)), 1),
        )
        kernel.__qualname__ = f"exact_{key}"
        with compiler_errors(model.name, model.exact):
            LOADED[key] = njit(_exact_signature(), cache=True, **OPTIONS)(kernel)
    return LOADED[key]


def _exact_signature() -> tuple[Any, ...]:
    forest = build_forest(Design(generations=1).lineages())
    return tuple(map(typeof, (forest, np.zeros(1, np.int64), np.zeros((1, 1)), np.zeros((1, 1)))))


def model_digest(model: Any) -> str:
    """Tells whether a model was edited. Built-in functions go by name, so upgrades can resume."""

    def described(value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            return described(vars(value))
        if isinstance(value, tuple):
            return list(value)
        if isinstance(value, Mapping):
            return [(key, described(item)) for key, item in value.items()]
        own = callable(value) and (value.__module__ or "").startswith("distlineage.")
        generated = own and value.__globals__ is not vars(sys.modules[value.__module__])
        return value.__name__ if own and not generated else value

    return source_digest(described(model))


# Compiled code by fingerprint. Holding it here keeps its addresses valid.
LOADED: dict[str, Any] = {}


class _Builder:
    def __init__(self, model: Model, guide: Guide) -> None:
        self.model, self.guide = model, guide
        self.width = len(model.states) + len(guide.states)

    def own(self, adapter: Function, function: Function | None) -> int:
        return self._address(adapter, function, len(self.model.states))

    def guided(self, adapter: Function, function: Function | None) -> int:
        return self._address(adapter, function, self.width)

    def _address(self, adapter: Function, function: Function | None, visible: int) -> int:
        if function is None:
            return 0
        channels, layout = self.model.channels, _layout(self.model)
        others = {sweeps.observe: channels, sweeps.revisit: len(self.guide.remembered)}
        other_width = others.get(adapter, self.width)
        shape = (visible, self.width, other_width, channels, self.model.inputs, layout)
        key = fingerprint(sweeps.sweep, sweeps.particle, adapter, function, shape)
        if key not in LOADED:
            adapted = specialised(
                adapter,
                FUNCTION=Compiler(key).inline(function),
                LOAD=loader(numbers_type(visible), TILE),
                STORE=storer(visible, "the state"),
                LOAD_OTHER=loader(numbers_type(other_width), TILE),
                STORE_OTHER=storer(other_width, "a reading"),
            )
            weighted = adapter not in sweeps.UNWEIGHTED
            particle = specialised(sweeps.particle, ADAPTER=inline(adapted), WEIGHTED=weighted)
            whole = specialised(
                sweeps.sweep,
                PARTICLE=inline(particle),
                LOAD_PARAMETERS=loader(parameters_type(layout), 1),
                LOAD_READING=loader(numbers_type(channels), 1),
                LOAD_INPUT=loader(numbers_type(max(self.model.inputs, 1)), 1),
                CHANNELS=channels,
                WIDTH=self.width,
                OTHER_WIDTH=other_width,
            )
            whole.__qualname__ = f"{adapter.__name__}_{key}"
            with compiler_errors(self.model.name, function):
                LOADED[key] = cfunc(SWEEP, cache=True, error_model="numpy")(whole)
        return LOADED[key].address


def _layout(model: Model) -> tuple[tuple[str, int], ...]:
    return tuple((name, len(parameter.parts)) for name, parameter in model.parameters.items())


@lru_cache
def parameters_type(layout: tuple[tuple[str, int], ...]) -> Any:
    parameters: Any = namedtuple("Parameters", [name for name, _ in layout])  # type: ignore[misc]
    return typeof(parameters(*((0.0,) * parts if parts else 0.0 for _, parts in layout)))


def _uses_last_argument(function: Function) -> bool:
    code = getattr(function, "py_func", function).__code__
    name = code.co_varnames[code.co_argcount - 1]
    loaded = (step.argval for step in dis.get_instructions(code))
    return any(name in (item if isinstance(item, tuple) else (item,)) for item in loaded)
