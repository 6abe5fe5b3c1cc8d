"""Compile a model's functions into routines over particles, cached under their fingerprint."""

import dis
from typing import Any, NamedTuple

import numpy as np
from numba import cfunc, njit, typeof

from distlineage.compiled import tiles
from distlineage.compiled.fingerprint import fingerprint
from distlineage.compiled.jit import OPTIONS, inline, specialised
from distlineage.compiled.plain_python import Compiler
from distlineage.lineages.design import Design
from distlineage.lineages.forest import Forest, build_forest
from distlineage.stochastic.models import routines
from distlineage.stochastic.models.protocol import Guide, Model, parameter_layout
from distlineage.user_code.compiler_errors import compiler_errors
from distlineage.user_code.trial import Function


class Engine(NamedTuple):
    """What a filter knows of a model: addresses of routines (0 if none) and the state's layout."""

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
    hold: int = 0  # a derived guide's, for a mother who has further daughters to wait for
    switch: int = -1  # a state by which to sort particles for frequent resampling, if any
    threshold: float = 0.5  # between its two strata


def engine(model: Model, *, guided: bool, restart: bool = False) -> Engine:
    """Compile what a filter needs, or load it from the cache."""
    guide = model.guide if guided and model.guide else Guide()
    states = (*model.states, *guide.states)
    build = _Builder(model, guide)
    restarts = restart and model.restart is not None
    advance = guide.advance or model.advance
    return Engine(
        root=build.own(routines.restart, model.restart)
        if restarts
        else build.guided(routines.guided_root, guide.root) or build.own(routines.root, model.root),
        born=build.guided(routines.born, guide.born) or build.own(routines.born, model.born),
        divide=build.guided(routines.guided_divide, guide.divide)
        or build.own(routines.divide, model.divide),
        advance=build.guided(routines.guided_advance, guide.advance)
        or build.own(routines.advance, model.advance),
        weigh=build.guided(routines.weigh, guide.weigh)
        or build.own(routines.log_density, model.log_density),
        settle=build.guided(routines.settle, guide.settle),
        revisit=build.guided(routines.revisit, guide.revisit),
        width=len(states),
        loan=states.index(guide.loan) if guide.loan else -1,
        remembered=np.array([states.index(name) for name in guide.remembered], np.int64),
        random_motion=uses_rng(advance),
        restarts=restarts,
        switch=states.index(guide.learns) if guide.learns else -1,
    )


def simulator(model: Model) -> Engine:
    """The model's own routines, with the one that draws a reading in place of `weigh`."""
    observe = _Builder(model, Guide()).own(routines.observe, model.observe)
    return engine(model, guided=False)._replace(weigh=observe)


def own_density(model: Model, width: int) -> int:
    """The model's `log_density`, for particles that carry more states than its own."""
    build = _Builder(model, Guide())
    build.width = width
    return build.own(routines.log_density, model.log_density)


def own_routine(model: Model, adapter: Function, function: Function | None, channels: int) -> int:
    """Any function of the model's state, whose reading has so many numbers."""
    build = _Builder(model, Guide())
    build.channels = channels
    return build.own(adapter, function)


def exact_kernel(model: Model) -> Any:
    """`routines.exact` for this model."""
    key = fingerprint(
        exact_kernel.__code__, routines.exact, Forest, model.exact, parameter_layout(model)
    )
    if key not in tiles.LOADED:
        kernel = specialised(
            routines.exact,
            FUNCTION=Compiler(key).inline(model.exact),
            LOAD_PARAMETERS=tiles.loader(tiles.parameters_type(parameter_layout(model)), 1),
        )
        kernel.__qualname__ = f"exact_{key}"
        with compiler_errors(model.name, model.exact):
            tiles.LOADED[key] = njit(_exact_signature(), cache=True, **OPTIONS)(kernel)
    return tiles.LOADED[key]


def _exact_signature() -> tuple[Any, ...]:
    forest = build_forest(Design(generations=1).lineages())
    return tuple(map(typeof, (forest, np.zeros(1, np.int64), np.zeros((1, 1)), np.zeros((1, 1)))))


class _Builder:
    def __init__(self, model: Model, guide: Guide) -> None:
        self.model, self.guide, self.channels = model, guide, max(model.channels, 1)
        self.width = len(model.states) + len(guide.states)

    def own(self, adapter: Function, function: Function | None) -> int:
        return self._address(adapter, function, len(self.model.states))

    def guided(self, adapter: Function, function: Function | None) -> int:
        return self._address(adapter, function, self.width)

    def _address(self, adapter: Function, function: Function | None, visible: int) -> int:
        if function is None:
            return 0
        channels, layout = self.channels, parameter_layout(self.model)
        others = {routines.observe: channels, routines.revisit: len(self.guide.remembered)}
        other_width = others.get(adapter, self.width)
        shape = (visible, self.width, other_width, channels, self.model.inputs, layout)
        key = fingerprint(_Builder, adapter, function, shape)
        if key not in tiles.LOADED:
            adapted = specialised(
                adapter,
                FUNCTION=Compiler(key).inline(function),
                LOAD=tiles.loader(tiles.numbers_type(visible), tiles.TILE),
                STORE=tiles.storer(visible, "the state"),
                LOAD_OTHER=tiles.loader(tiles.numbers_type(other_width), tiles.TILE),
                STORE_OTHER=tiles.storer(other_width, "a reading"),
            )
            weighted = adapter not in routines.UNWEIGHTED
            particle = specialised(routines.particle, ADAPTER=inline(adapted), WEIGHTED=weighted)
            whole = specialised(
                routines.routine,
                PARTICLE=inline(particle),
                LOAD_PARAMETERS=tiles.loader(tiles.parameters_type(layout), 1),
                LOAD_READING=tiles.loader(tiles.numbers_type(channels), 1),
                LOAD_INPUT=tiles.loader(tiles.numbers_type(max(self.model.inputs, 1)), 1),
                CHANNELS=channels,
                WIDTH=self.width,
                OTHER_WIDTH=other_width,
            )
            whole.__qualname__ = f"{adapter.__name__}_{key}"
            with compiler_errors(self.model.name, function):
                tiles.LOADED.setdefault(
                    key, cfunc(tiles.ROUTINE, cache=True, error_model="numpy")(whole)
                )
        return tiles.LOADED[key].address


def uses_rng(function: Function) -> bool:
    code = getattr(function, "py_func", function).__code__
    name = code.co_varnames[code.co_argcount - 1]
    loaded = (step.argval for step in dis.get_instructions(code))
    return any(name in (item if isinstance(item, tuple) else (item,)) for item in loaded)
