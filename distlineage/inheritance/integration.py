"""Integrate a user's ODE over one step, whether or not it is stiff.

We begin with Dormand and Prince's Runge-Kutta pair. It makes a fifth-order and a fourth-order
answer from the same slopes, takes their difference as the error, and sizes its substeps to keep
that under a millionth of the state.

Such an explicit method is unstable unless each substep is shorter than the system's fastest time
scale, even long after the fast variables have settled. That is stiffness. Two of the slopes are
taken at nearly the same state, so their difference over that of the states estimates the fastest
rate. If what is left of the step holds many of its time scales, a Rosenbrock method takes over
(Hairer and Wanner's RODAS, of order four). Each of its stages solves a linear system in the
Jacobian J, found by differences, which damps the fast variables at any length of substep.

A switch of the input starts a fast transient, and following that closely would take dozens of
substeps. But an error along a fast direction dies away by itself. So while more substeps are to
come, the error is first multiplied by (I - gamma h J) ** -3, as they would do to it. That argument
takes the system as linear, so whatever part of the error is not linear still counts in full.

The names in capitals are filled in for each model.
"""

import math
from typing import Any

from numba import carray

from distlineage.compiled import tiles
from distlineage.compiled.jit import helper, inline, lean_inline, specialised
from distlineage.compiled.tuples import as_tuple, largest_share, plus_scaled
from distlineage.inheritance.matrices import invert, on_the_stack

TOLERANCE, MOST_SUBSTEPS = 1e-6, 5000
STIFF_TOLERANCE = 1e-5  # of a third-order estimate, which overstates the error
STIFF, PATIENCE = 25, 6  # time scales left in the step; substeps to try before asking
GAMMA = 0.25

GIVEN: Any = None
DERIVATIVES: Any = None
IMPLICIT: Any = None
PRODUCT: Any = None
LOAD: Any = None
STORE: Any = None
SIZE = SQUARE = 0


@lean_inline
def _less(a: Any, b: Any) -> Any:
    return plus_scaled(a, -1.0, (1.0,), (b,))


@lean_inline
def _distance(a: Any, b: Any) -> float:
    total = 0.0
    for gap in as_tuple(_less(a, b)):
        total += abs(gap)
    return total


def slopes(x: Any, time: float, u: Any, p: Any) -> Any:
    """The user's derivatives as floats, like the state."""
    room = on_the_stack(SIZE)
    STORE(room, 0, GIVEN(x, time, u, p))
    return LOAD(room, 0)


def integrate(x: Any, time: float, dt: float, u: Any, p: Any, stiff: bool) -> tuple[Any, bool]:
    """The state after `dt`, or nan if it cannot be found, and whether the system is stiff."""
    end, h, k1 = time + dt, dt, DERIVATIVES(x, time, u, p)
    for attempt in range(0 if stiff else MOST_SUBSTEPS):
        last = h >= end - time
        h = min(h, end - time)
        k2 = DERIVATIVES(plus_scaled(x, h, (1 / 5,), (k1,)), time + h / 5, u, p)
        k3 = DERIVATIVES(plus_scaled(x, h, (3 / 40, 9 / 40), (k1, k2)), time + h * 0.3, u, p)
        weights4 = 44 / 45, -56 / 15, 32 / 9
        k4 = DERIVATIVES(plus_scaled(x, h, weights4, (k1, k2, k3)), time + h * 0.8, u, p)
        weights5 = 19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729
        k5 = DERIVATIVES(plus_scaled(x, h, weights5, (k1, k2, k3, k4)), time + h * 8 / 9, u, p)
        weights6 = 9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656
        near = plus_scaled(x, h, weights6, (k1, k2, k3, k4, k5))
        k6 = DERIVATIVES(near, time + h, u, p)
        fifth = 35 / 384, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84
        better = plus_scaled(x, h, fifth, (k1, k3, k4, k5, k6))
        k7 = DERIVATIVES(better, time + h, u, p)
        fourth = 5179 / 57600, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40
        error = (
            largest_share(plus_scaled(x, h, fourth, (k1, k3, k4, k5, k6, k7)), better) / TOLERANCE
        )
        if error <= 1:
            if last:
                return better, False
            x, time, k1 = better, time + h, k7
        if attempt >= PATIENCE:
            stiff = not _distance(k7, k6) * (end - time) <= STIFF * _distance(better, near)
            if stiff:
                break
        h *= min(max(0.9 * error**-0.2, 0.2), 4.0) if error < math.inf else 0.2
    if stiff:
        return IMPLICIT(x, time, end, u, p), True
    return plus_scaled(x, math.nan, (1.0,), (k1,)), False


def product(matrix: Any, x: Any) -> Any:
    """`matrix` is stored by columns."""
    total, weights = _less(x, x), as_tuple(x)
    for j in range(SIZE):
        total = plus_scaled(total, weights[j], (1.0,), (LOAD(matrix, j * SIZE),))
    return total


def implicit(x: Any, time: float, end: float, u: Any, p: Any) -> Any:
    jacobian, inverse, nudged = on_the_stack(SQUARE), on_the_stack(SQUARE), on_the_stack(SIZE)
    zero = _less(x, x)
    h, moved, f1, drift = end - time, True, zero, zero
    for _ in range(MOST_SUBSTEPS):
        last = h >= end - time
        h = min(h, end - time)
        if moved:
            f1 = DERIVATIVES(x, time, u, p)
            least = 1e-11 * (_distance(x, zero) + h * _distance(f1, zero)) + 1e-150
            for j in range(SIZE):
                STORE(nudged, 0, x)
                nudge = 1e-7 * abs(nudged[j]) + least
                nudged[j] += nudge
                fall = _less(f1, DERIVATIVES(LOAD(nudged, 0), time, u, p))
                STORE(jacobian, j * SIZE, plus_scaled(zero, 1 / nudge, (1.0,), (fall,)))
            nudge = 1e-6 * h + 1e-12 * abs(time)
            rise = _less(DERIVATIVES(x, time + nudge, u, p), f1)
            drift = plus_scaled(zero, 1 / nudge, (1.0,), (rise,))
        g = 1 / h
        for j in range(SQUARE):  # `jacobian` holds -J
            inverse[j] = jacobian[j]
        for j in range(SIZE):
            inverse[j * SIZE + j] += g / GAMMA
        invert(carray(inverse, (SIZE, SIZE)))

        k1 = PRODUCT(inverse, plus_scaled(f1, h, (0.25,), (drift,)))
        f = DERIVATIVES(plus_scaled(x, 1.0, (1.544,), (k1,)), time + 0.386 * h, u, p)
        k2 = PRODUCT(inverse, plus_scaled(f, 1.0, (-0.1043 * h, -5.6688 * g), (drift, k1)))
        y = plus_scaled(x, 1.0, (0.9466785280815826, 0.2557011698983284), (k1, k2))
        f = plus_scaled(DERIVATIVES(y, time + 0.21 * h, u, p), h, (0.1035,), (drift,))
        k3 = PRODUCT(
            inverse, plus_scaled(f, g, (-2.430093356833875, -0.2063599157091915), (k1, k2))
        )
        a4 = 3.314825187068521, 2.896124015972201, 0.9986419139977817
        c4 = -0.1073529058151375, -9.594562251023355, -20.47028614809616
        y = plus_scaled(x, 1.0, a4, (k1, k2, k3))
        f = plus_scaled(DERIVATIVES(y, time + 0.63 * h, u, p), h, (-0.0362,), (drift,))
        k4 = PRODUCT(inverse, plus_scaled(f, g, c4, (k1, k2, k3)))
        a5 = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950
        c5 = 7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160
        y = plus_scaled(x, 1.0, a5, (k1, k2, k3, k4))
        f5 = DERIVATIVES(y, time + h, u, p)
        k5 = PRODUCT(inverse, plus_scaled(f5, g, c5, (k1, k2, k3, k4)))
        c6 = (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        )
        y = plus_scaled(y, 1.0, (1.0,), (k5,))
        f6 = DERIVATIVES(y, time + h, u, p)
        k6 = PRODUCT(inverse, plus_scaled(f6, g, c6, (k1, k2, k3, k4, k5)))
        better = plus_scaled(y, 1.0, (1.0,), (k6,))

        error = largest_share(y, better)
        if error > STIFF_TOLERANCE and 2 * h <= end - time:
            curved = PRODUCT(
                inverse, plus_scaled(f6, 1.0, (-1.0, 1.0), (f5, PRODUCT(jacobian, k5)))
            )
            lasting = PRODUCT(inverse, PRODUCT(inverse, PRODUCT(inverse, k6)))
            left = max(
                largest_share(plus_scaled(better, (g / GAMMA) ** 3, (1.0,), (lasting,)), better),
                largest_share(plus_scaled(better, 1.0, (1.0,), (curved,)), better),
            )
            error = min(error, left)
        moved = error <= STIFF_TOLERANCE
        if moved:
            if last:
                return better
            x, time = better, time + h
        growth = 0.9 * math.sqrt(math.sqrt(STIFF_TOLERANCE / error))
        h *= min(max(growth, 0.2), 6.0) if error < math.inf else 0.2
    return plus_scaled(x, math.nan, (1.0,), (x,))


def integrator(derivatives: Any, size: int) -> Any:
    """`integrate` for these compiled derivatives of `size` state variables."""
    names = {
        "GIVEN": derivatives,
        "LOAD": tiles.loader(tiles.numbers_type(size), 1),
        "STORE": tiles.storer(size, "the derivatives", 1),
        "SIZE": size,
        "SQUARE": size * size,
    }
    names["DERIVATIVES"] = inline(specialised(slopes, **names))
    names["PRODUCT"] = lean_inline(specialised(product, **names))
    names["IMPLICIT"] = helper(specialised(implicit, **names))
    return inline(specialised(integrate, **names))
