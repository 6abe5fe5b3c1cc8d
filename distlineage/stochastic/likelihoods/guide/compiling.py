"""Compile a derived guide's routines for one model, cached under their fingerprint."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from distlineage.compiled.fingerprint import fingerprint
from distlineage.compiled.plain_python import Compiler
from distlineage.compiled.tiles import LOADED
from distlineage.compiled.tracing import Trace, traced_routine
from distlineage.stochastic.likelihoods.guide.calls import Calls
from distlineage.stochastic.likelihoods.guide.layout import Columns
from distlineage.stochastic.likelihoods.guide.passes import write_match, write_prepare
from distlineage.stochastic.likelihoods.guide.steering import steer
from distlineage.stochastic.likelihoods.guide.structure import MOVES, Structure
from distlineage.stochastic.models.engine import Engine, density_routine, uses_rng
from distlineage.stochastic.models.protocol import Model, parameter_layout
from distlineage.user_code.compiler_errors import compiler_errors

_compiler = cache(Compiler)  # a model's routines share its compiled functions


def _address(model: Model, structure: Structure, name: str, write: Callable[..., None]) -> int:
    functions = [getattr(model, role) for role in (*MOVES, "log_density", "observe")]
    sizes = model.channels, model.inputs, parameter_layout(model)
    model_key = fingerprint(functions, sizes, structure.shape)

    def body(
        trace: Trace, a: Any, b: Any, c: Any, count: Any, theta: Any, row: Any, key: Any
    ) -> None:
        calls = Calls(trace, model, Columns(model, structure), _compiler(model_key), theta)
        write(calls, a, b, c, count, row, key)

    # The fingerprint follows the traced code from these, into whichever modules it lies in.
    key = fingerprint(model_key, write, Calls, Columns, Structure, body.__code__)
    if (full_name := f"{name}_{key}") not in LOADED:
        with compiler_errors(model.name, getattr(model, name, None) or model.advance):
            LOADED.setdefault(full_name, traced_routine(full_name, body))
    return LOADED[full_name].address


def preparer(model: Model, structure: Structure) -> int:
    return _address(model, structure, "prepare", write_prepare)


def matcher(model: Model, structure: Structure) -> int:
    return _address(model, structure, "match", write_match)


def derived_engine(model: Model, structure: Structure) -> Engine:
    def steered(role: str) -> int:
        def write(calls: Calls, states: Any, others: Any, *rest: Any) -> None:
            steer(calls, role, [states, others], *rest)

        return _address(model, structure, role, write) if getattr(model, role, True) else 0

    width, switch = len(model.states), int(np.argmax([bool(levels) for levels in structure.levels]))
    return Engine(
        **{role: steered(role) for role in (*MOVES, "hold")},
        weigh=density_routine(model, width + 1),
        settle=0,
        revisit=0,
        width=width + 1,
        twist=width,
        remembered=np.zeros(0, np.int64),
        random_motion=uses_rng(model.advance),
        restarts=False,
        switch=-1 if structure.smooth else switch,
        threshold=float(np.mean(structure.levels[switch] or [np.inf])),
    )
