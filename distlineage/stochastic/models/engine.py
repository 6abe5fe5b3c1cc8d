"""Compile a model's functions into routines over particles, cached under their fingerprint.

Kernels such as the particle filter are compiled once for all models. They reach a model only by the
addresses of these routines, which an `Engine` or a `Simulator` holds.
"""

import dis
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numba import typeof

from distlineage.compiled import tiles
from distlineage.compiled.fingerprint import fingerprint
from distlineage.compiled.jit import OPTIONS, inline, lean, specialised
from distlineage.compiled.plain_python import Compiler
from distlineage.compiled.resampling import extent, fill
from distlineage.compiled.routines import compiled_once, routine_address
from distlineage.lineages.design import Design
from distlineage.lineages.forest import Forest, build_forest
from distlineage.stochastic.models import routines
from distlineage.stochastic.models.circumstances import named_type
from distlineage.stochastic.models.protocol import Guide, Model, circumstances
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
    twist: int  # which of them is the log of the twist in her weight, or -1
    remembered: np.ndarray  # those that `revisit` needs from each reading
    random_motion: bool  # without it, resampling between divisions only loses particles
    restarts: bool  # `root` starts a cell at her first reading, and uses that reading up
    hold: int = 0  # a derived guide's, for a mother who has further daughters to wait for
    switch: int = -1  # a state by which to sort particles for frequent resampling, if any
    threshold: float = 0.5  # between its two strata
    # No resampling between two sisters' readings of one frame. Where their order is in doubt, a
    # guide may expect of one what only the other's reading will show.
    reads_in_pairs: bool = False
    # Per particle, how many a move reads and writes after the weights, to share its choices with
    # the other lanes. Whoever calls a move must leave room for them.
    chances: int = 0


@lean
def forget_chances(engine: Engine, log_weights: np.ndarray, count: int) -> None:
    """The next move is then to make its own choices."""
    fill(log_weights[extent(count, 1) :], -1.0, extent(count, engine.chances))


class Simulator(NamedTuple):
    """What a simulation knows of a model: addresses of routines (0 if none), which do not weigh."""

    root: int
    born: int
    divide: int
    advance: int
    observe: int
    width: int  # state variables


def engine(model: Model, *, guided: bool, restart: bool = False) -> Engine:
    """Compile what a filter needs, or load it from the cache."""
    guide = model.guide if guided and model.guide else Guide()
    states = (*model.states, *guide.states)
    width, restarts = len(states), restart and model.restart is not None

    def of_model(adapter: Function, function: Function | None) -> int:
        return compile_routine(model, adapter, function, width=width)

    def of_guide(adapter: Function, function: Function | None, other_width: int = width) -> int:
        return compile_routine(
            model, adapter, function, width=width, visible=width, other_width=other_width
        )

    if restarts:
        root = of_model(routines.restart, model.restart)
    else:
        root = of_guide(routines.guided_root, guide.root) or of_model(routines.root, model.root)
    return Engine(
        root=root,
        born=of_guide(routines.born, guide.born) or of_model(routines.born, model.born),
        divide=of_guide(routines.guided_divide, guide.divide)
        or of_model(routines.divide, model.divide),
        advance=of_guide(routines.guided_advance, guide.advance)
        or of_model(routines.advance, model.advance),
        weigh=of_guide(routines.weigh, guide.weigh) or density_routine(model, width),
        settle=of_guide(routines.settle, guide.settle),
        revisit=of_guide(routines.revisit, guide.revisit, len(guide.remembered)),
        width=width,
        twist=states.index(guide.loan) if guide.loan else -1,
        remembered=np.array([states.index(name) for name in guide.remembered], np.int64),
        random_motion=uses_rng(guide.advance or model.advance),
        restarts=restarts,
        switch=states.index(guide.learns) if guide.learns else -1,
    )


def simulator(model: Model) -> Simulator:
    """Compile what a simulation needs, or load it from the cache."""
    return Simulator(
        root=compile_routine(model, routines.root, model.root),
        born=compile_routine(model, routines.born, model.born),
        divide=compile_routine(model, routines.divide, model.divide),
        advance=compile_routine(model, routines.advance, model.advance),
        observe=compile_routine(model, routines.observe, model.observe, other_width=model.channels),
        width=len(model.states),
    )


def density_routine(model: Model, width: int) -> int:
    """The model's `log_density`, for particles that may carry more states than the model has."""
    return compile_routine(model, routines.log_density, model.log_density, width=width)


def compile_routine(
    model: Model,
    adapter: Function,
    function: Function | None,
    *,
    width: int | None = None,
    visible: int | None = None,
    other_width: int | None = None,
) -> int:
    """The address of the routine that applies a function through an adapter, or 0 if it is None.

    A particle has `width` states, and the function sees the first `visible`. Both are by default
    the model's number. The second tile has `other_width` numbers for each, by default as many.
    """
    if function is None:
        return 0
    width, visible = width or len(model.states), visible or len(model.states)
    other_width = other_width or width
    told = circumstances(model)
    shape = (visible, width, other_width, told)
    key = fingerprint(compile_routine, adapter, function, shape)
    compiled = Compiler(key).inline(function)

    def whole() -> Any:
        state = {
            "LOAD": tiles.loader(tiles.numbers_type(visible), tiles.TILE),
            "STORE": tiles.storer(visible, "the state"),
        }
        adapted = specialised(
            adapter,
            FUNCTION=compiled,
            **state,
            LOAD_OTHER=tiles.loader(tiles.numbers_type(other_width), tiles.TILE),
            STORE_OTHER=tiles.storer(other_width, "a reading"),
        )
        particle = specialised(
            routines.particle,
            ADAPTER=inline(adapted),
            **state,
            WEIGHTED=adapter not in routines.UNWEIGHTED,
            DIVIDES=adapter in routines.DIVISIONS,
        )
        return specialised(
            routines.routine,
            PARTICLE=inline(particle),
            MAKE_P=told.loader(at_start=adapter.__name__ in routines.AT_START),
            LOAD_READING=tiles.loader(tiles.numbers_type(max(model.channels, 1)), 1),
            LOAD_INPUT=tiles.loader(tiles.numbers_type(max(model.inputs, 1)), 1),
            FIRST_INPUT=int(told.input_places[0]),
            WIDTH=width,
            OTHER_WIDTH=other_width,
        )

    with compiler_errors(model, function):
        return routine_address(f"{adapter.__name__}_{key}", whole)


def exact_kernel(model: Model) -> Any:
    """`routines.exact` for this model."""
    layout = circumstances(model).parameters
    key = fingerprint(exact_kernel.__code__, routines.exact, Forest, model.exact, layout)
    names = {
        "FUNCTION": Compiler(key).inline(model.exact),
        "LOAD_PARAMETERS": tiles.loader(named_type(layout), 1),
    }
    with compiler_errors(model, model.exact):
        make = partial(specialised, routines.exact, **names)
        return compiled_once(f"exact_{key}", make, _exact_signature(), OPTIONS)


@cache
def _exact_signature() -> tuple[Any, ...]:
    forest = build_forest(Design(generations=1).lineages())
    return tuple(map(typeof, (forest, np.zeros(1, np.int64), np.zeros((1, 1)), np.zeros((1, 1)))))


def uses_rng(function: Function) -> bool:
    return uses_argument(function, -1)


def uses_argument(function: Function, position: int) -> bool:
    """Whether a function ever mentions it."""
    code = getattr(function, "py_func", function).__code__
    name = code.co_varnames[: code.co_argcount][position]
    loaded = (step.argval for step in dis.get_instructions(code))
    return any(name in (item if isinstance(item, tuple) else (item,)) for item in loaded)
