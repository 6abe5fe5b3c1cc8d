"""Compile a derived guide's routines for one model, cached under their fingerprint."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distlineage.compiled.fingerprint import fingerprint
from distlineage.compiled.plain_python import Compiler
from distlineage.compiled.tracing import Trace, traced_routine
from distlineage.stochastic.likelihoods.guide.calls import Calls
from distlineage.stochastic.likelihoods.guide.doubts import write_sum
from distlineage.stochastic.likelihoods.guide.layout import Columns
from distlineage.stochastic.likelihoods.guide.steering import Steering, steer
from distlineage.stochastic.likelihoods.guide.structure import Structure
from distlineage.stochastic.models.engine import Engine, density_routine, uses_rng
from distlineage.stochastic.models.errors import when_right
from distlineage.stochastic.models.probes import MOVES
from distlineage.stochastic.models.protocol import RATES, Model, circumstances

_compilers: dict[str, Compiler] = {}  # a model's routines share its compiled functions


def _address(model: Model, structure: Structure, name: str, write: Callable[..., None]) -> int:
    """`write(calls_with, a, b, c, count, theta, d, key)` makes its `Calls` from the parameters."""
    roles = (*MOVES, *RATES, "log_density", "observe")
    functions = [getattr(form, role) for form in (model, when_right(model)) for role in roles]
    model_key = fingerprint(functions, circumstances(model), structure.shape)
    compiler = _compilers.setdefault(model_key, Compiler(model_key))
    for function in filter(None, functions):
        compiler.watch(function)

    def body(trace: Trace, *arguments: Any) -> None:
        write(trace, lambda *given: Calls(trace, model, structure, compiler, *given), *arguments)

    # The fingerprint follows the traced code from these, into whichever modules it lies in.
    key = fingerprint(model_key, write, Calls, Columns, Structure, body.__code__)
    return traced_routine(f"{name}_{key}", body)


def table_routine(
    model: Model, structure: Structure, write: Callable[..., None], lanes: int
) -> int:
    """One of those in `passes.py`.

    They call the model's functions at states that no cell may ever reach, so they forgive failures.
    """

    def in_lanes(trace: Trace, calls_with: Any, *arguments: Any) -> None:
        table, settings, outcome, count, thetas, typical, _ = arguments
        trace.use_lanes(lanes)
        calls = calls_with(thetas.in_lanes(), True)
        write(calls, table.in_lanes(), settings, outcome.in_lanes(), count, typical)

    return _address(model, structure, write.__name__.removeprefix("write_"), in_lanes)


def sum_routine(model: Model, structure: Structure, lanes: int) -> int:
    def write(trace: Trace, _: Any, *arguments: Any) -> None:
        table, settings, outcome, count, _, constants, _ = arguments
        write_sum(
            trace, Columns(model, structure), lanes, table, settings, outcome, count, constants
        )

    return _address(model, structure, "sum", write)


def derived_engine(model: Model, structure: Structure, steering: Steering) -> Engine:
    def steered(role: str) -> int:
        def write(trace: Trace, calls_with: Any, *arguments: Any) -> None:
            states, others, weights, count, theta, row, key = arguments
            calls = calls_with(theta, False)
            steer(calls, role, steering, [states, others], weights, count, row, key)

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
        reads_in_pairs=structure.either_order,
        chances=steering.chances(structure),
    )
