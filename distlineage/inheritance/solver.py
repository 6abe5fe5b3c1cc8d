"""Compile `Kinetics` into one function that takes a cell through a stretch of her life.

A life is cut into steps that end at each reading, change of input and daughter's birth, so the
input is constant within a step. The function advances the state over each step, predicts the
reading, and adds up the misfit: -2 times the readings' normal log density, less a constant.

A built-in model advances in closed form, by coefficients that are reused while the step length
stays the same. Any other is integrated by Dormand and Prince's Runge-Kutta pair. That makes a
fifth-order and a fourth-order answer from the same slopes, takes their difference as the error,
and sizes its substeps to keep that under a millionth of the state. A stiff system needs too many
substeps and gives nan, so such rates count as impossible.

The function has a routine's signature, so the SAEM kernels call it by address. The names in
capitals are filled in for each model.
"""

import math
from typing import Any

import numpy as np
from numba import cfunc

from distlineage.compiled import tiles
from distlineage.compiled.fingerprint import fingerprint
from distlineage.compiled.jit import inline, specialised
from distlineage.compiled.plain_python import Compiler
from distlineage.compiled.tuples import largest_share, plus_scaled
from distlineage.inheritance.kinetics import Kinetics
from distlineage.user_code.compiler_errors import compiler_errors

# The columns of a step. The reading is nan if there is none; the inputs come last.
TIME, DT, READING, INPUT = 0, 1, 2, 3
# What `misfit` holds: the result, and the variances of additive and of proportional noise.
TOTAL, ADDITIVE, PROPORTIONAL = 0, 1, 2
TOLERANCE, MOST_SUBSTEPS = 1e-6, 5000

PREPARE: Any = None
ADVANCE: Any = None
DERIVATIVES: Any = None
MEASURE: Any = None
LOAD: Any = None
STORE: Any = None
LOAD_INPUT: Any = None
LOAD_PARAMETERS: Any = None
COLUMNS = 0
CLOSED_FORM = False


def solve(
    state: Any, predicted: Any, misfit: Any, count: int, theta: Any, steps: Any, _: np.uint64
) -> None:
    """Adds -2 log density, less its constant, to the misfit."""
    p, x, length = LOAD_PARAMETERS(theta, 0), LOAD(state, 0), steps[DT]
    coefficients = PREPARE(length, p)
    additive, proportional = misfit[ADDITIVE], misfit[PROPORTIONAL]
    squares, logs, product = 0.0, 0.0, 1.0
    for step in range(count):
        row = step * COLUMNS
        dt, y, u = steps[row + DT], steps[row + READING], LOAD_INPUT(steps, row + INPUT)
        if dt > 0:
            if abs(dt - length) > 1e-9 * dt:
                coefficients, length = PREPARE(dt, p), dt
            if CLOSED_FORM:
                x = ADVANCE(x, coefficients, u)
            else:
                x = ADVANCE(x, steps[row + TIME], dt, u, p)
        mean = predicted[step] = MEASURE(x, p)
        if not math.isnan(y):
            if proportional > 0:
                widening = 1 + mean * mean * (proportional / additive)
                squares, product = squares + (y - mean) ** 2 / widening, product * widening
                if product > 1e100:
                    logs, product = logs + math.log(product), 1.0
            else:
                squares += (y - mean) * (y - mean)
    STORE(state, 0, x)
    misfit[TOTAL] += squares / additive + (logs + math.log(product) if proportional > 0 else 0.0)


def nothing_to_prepare(dt: float, p: Any) -> float:
    return 0.0


def integrate(x: Any, time: float, dt: float, u: Any, p: Any) -> Any:
    """Dormand and Prince's adaptive Runge-Kutta pair. Gives nan if the system is too stiff."""
    end, h, k1 = time + dt, dt, DERIVATIVES(x, time, u, p)
    for _ in range(MOST_SUBSTEPS):
        last = h >= end - time
        h = min(h, end - time)
        k2 = DERIVATIVES(plus_scaled(x, h, (1 / 5,), (k1,)), time + h / 5, u, p)
        k3 = DERIVATIVES(plus_scaled(x, h, (3 / 40, 9 / 40), (k1, k2)), time + h * 0.3, u, p)
        weights4 = 44 / 45, -56 / 15, 32 / 9
        k4 = DERIVATIVES(plus_scaled(x, h, weights4, (k1, k2, k3)), time + h * 0.8, u, p)
        weights5 = 19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729
        k5 = DERIVATIVES(plus_scaled(x, h, weights5, (k1, k2, k3, k4)), time + h * 8 / 9, u, p)
        weights6 = 9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656
        k6 = DERIVATIVES(plus_scaled(x, h, weights6, (k1, k2, k3, k4, k5)), time + h, u, p)
        fifth = 35 / 384, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84
        better = plus_scaled(x, h, fifth, (k1, k3, k4, k5, k6))
        k7 = DERIVATIVES(better, time + h, u, p)
        fourth = 5179 / 57600, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40
        error = (
            largest_share(plus_scaled(x, h, fourth, (k1, k3, k4, k5, k6, k7)), better) / TOLERANCE
        )
        if error <= 1:
            if last:
                return better
            x, time, k1 = better, time + h, k7
        h *= min(max(0.9 * error**-0.2, 0.2), 4.0) if error < math.inf else 0.2
    return plus_scaled(x, math.nan, (1.0,), (k1,))


def step_columns(model: Kinetics) -> int:
    return INPUT + max(model.inputs, 1)


def solver(model: Kinetics) -> int:
    """The address of `solve` for this model."""
    layout, form = tuple((name, 0) for name in (*model.rates, *model.constants)), model.closed_form
    own = (form.prepare, form.advance) if form else (model.derivatives, integrate)
    key = fingerprint(solve, own, model.reading, layout, len(model.states), model.inputs)
    if key not in tiles.LOADED:
        compile_, width = Compiler(key).inline, len(model.states)
        advance = (
            compile_(form.advance)
            if form
            else inline(specialised(integrate, DERIVATIVES=compile_(model.derivatives)))
        )
        whole = specialised(
            solve,
            PREPARE=compile_(form.prepare if form else nothing_to_prepare),
            ADVANCE=advance,
            MEASURE=compile_(model.reading),
            LOAD=tiles.loader(tiles.numbers_type(width), 1),
            STORE=tiles.storer(width, "the state", 1),
            LOAD_INPUT=tiles.loader(tiles.numbers_type(max(model.inputs, 1)), 1),
            LOAD_PARAMETERS=tiles.loader(tiles.parameters_type(layout), 1),
            COLUMNS=step_columns(model),
            CLOSED_FORM=form is not None,
        )
        whole.__qualname__ = f"solve_{key}"
        with compiler_errors(model.name, model.derivatives or model.reading):
            tiles.LOADED[key] = cfunc(tiles.ROUTINE, cache=True, error_model="numpy")(whole)
    return tiles.LOADED[key].address
