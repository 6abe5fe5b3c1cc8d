"""`gene-expression` and `osmotic-response` (Marguet et al. 2019), solved in closed form.

In `gene-expression` an input u drives transcription, and the reading is the protein:

    d rna / dt = k_m u - g_m rna
    d protein / dt = k_p rna - g_p protein

`osmotic-response` puts a signal between the input and the rna, with d signal / dt = k_h u -
g_h signal. Its protein takes `delay` to mature, so the input acts that much later, and only the
share exp(-g_p delay) survives to be read.

Each is a cascade of first-order steps, so over a time dt one stage reaches a later one through a
convolution of their decays. For two decay rates a and b it is (exp(-a dt) - exp(-b dt)) / (b - a),
and a constant input is a stage with rate 0. In general it is a divided difference of exponentials,
which cancels badly when rates nearly coincide; there a series about their mean takes over.

A convolution does not depend on the order of its stages. So the protein's response to the input is
the same if g_m and g_p trade places, and the readings can hardly tell the two apart. Fits start
with g_m as the faster.
"""

import itertools
import math
from typing import Any

import numpy as np

from distlineage.inheritance.kinetics import ClosedForm, Kinetics

Stage = tuple[float, float]  # a decay rate, and what it leaves after dt
SOURCE = (0.0, 1.0)  # the input, which does not decay


def _stage(rate: float, dt: float) -> Stage:
    return rate, math.exp(-rate * dt)


def _ordered(a: Stage, b: Stage) -> tuple[Stage, Stage]:
    return (a, b) if a[0] <= b[0] else (b, a)


def _coinciding(rates: tuple[float, ...], dt: float) -> float:
    count, mean, scatter, size = len(rates), sum(rates) / len(rates), 0.0, 1.0
    for position in range(count):
        scatter += (rates[position] - mean) * (rates[position] - mean)
        size *= dt / position if position else 1.0
    return size * math.exp(-mean * dt) * (1 + scatter * dt * dt / (2 * count * (count + 1)))


def through_two(a: Stage, b: Stage, dt: float) -> float:
    if abs(a[0] - b[0]) * dt < 1e-3:
        return _coinciding((a[0], b[0]), dt)
    return (a[1] - b[1]) / (b[0] - a[0])


def through_three(a: Stage, b: Stage, c: Stage, dt: float) -> float:
    a, b = _ordered(a, b)
    b, c = _ordered(b, c)
    a, b = _ordered(a, b)
    if (c[0] - a[0]) * dt < 3e-3:
        return _coinciding((a[0], b[0], c[0]), dt)
    return (through_two(a, b, dt) - through_two(b, c, dt)) / (c[0] - a[0])


def _from_source(a: Stage, b: Stage, c: Stage, dt: float) -> float:
    a, b = _ordered(a, b)
    b, c = _ordered(b, c)
    if c[0] * dt < 1e-2:
        return _coinciding((0.0, a[0], b[0], c[0]), dt)
    return (through_three(SOURCE, a, b, dt) - through_three(a, b, c, dt)) / c[0]


def _prepare_expression(dt: float, p: Any) -> tuple[float, ...]:
    rna, protein = _stage(p.g_m, dt), _stage(p.g_p, dt)
    return (
        rna[1],
        p.k_m * through_two(SOURCE, rna, dt),
        protein[1],
        p.k_p * through_two(rna, protein, dt),
        p.k_m * p.k_p * through_three(SOURCE, rna, protein, dt),
    )


def _advance_expression(x: tuple[float, ...], c: tuple[float, ...], u: float) -> tuple[float, ...]:
    return c[0] * x[0] + c[1] * u, c[2] * x[1] + (c[3] * x[0] + c[4] * u)


def _protein(x: tuple[float, ...], p: Any) -> float:
    return x[1]


def _prepare_osmotic(dt: float, p: Any) -> tuple[float, ...]:
    signal, rna, protein = _stage(p.g_h, dt), _stage(p.g_m, dt), _stage(p.g_p, dt)
    return (
        signal[1],
        p.k_h * through_two(SOURCE, signal, dt),
        rna[1],
        p.k_m * through_two(signal, rna, dt),
        p.k_h * p.k_m * through_three(SOURCE, signal, rna, dt),
        protein[1],
        p.k_p * through_two(rna, protein, dt),
        p.k_m * p.k_p * through_three(signal, rna, protein, dt),
        p.k_h * p.k_m * p.k_p * _from_source(signal, rna, protein, dt),
    )


def _advance_osmotic(x: tuple[float, ...], c: tuple[float, ...], u: float) -> tuple[float, ...]:
    signal, rna, protein = x
    return (
        c[0] * signal + c[1] * u,
        c[2] * rna + (c[3] * signal + c[4] * u),
        c[5] * protein + (c[6] * rna + c[7] * signal + c[8] * u),
    )


def _matured_protein(x: tuple[float, ...], p: Any) -> float:
    return x[2] * math.exp(-p.g_p * p.delay)


def _guesses(interval: float, span: float, level: float, p: Any) -> list[tuple[float, ...]]:
    """`level` is the mean reading per unit of mean input, which is k_m k_p / (g_m g_p)."""
    decays = np.geomspace(1 / interval, min(0.5 / span, 0.1 / interval), 8)
    gain = p["k_m"] * p.get("k_h", 1) / p.get("g_h", 1)
    return [
        (g_m, level * g_m * g_p / gain * math.exp(min(g_p * p.get("delay", 0), 20)), g_p)
        for g_m, g_p in itertools.combinations(decays, 2)
    ]


GENE_EXPRESSION = Kinetics(
    name="gene-expression",
    rates={"g_m": 0.294, "k_p": 0.947, "g_p": 0.1},
    constants={"k_m": 10.0},
    states=("rna", "protein"),
    reading=_protein,
    inputs=1,
    closed_form=ClosedForm(
        _prepare_expression, _advance_expression, _guesses, (0, 2), {"noise": 20.0}
    ),
)

OSMOTIC_RESPONSE = Kinetics(
    name="osmotic-response",
    rates={"g_m": 0.06, "k_p": 0.81, "g_p": 0.00645},
    constants={"k_m": 10.0, "k_h": 0.3968, "g_h": 0.9225, "delay": 30.0},
    states=("signal", "rna", "protein"),
    reading=_matured_protein,
    inputs=1,
    closed_form=ClosedForm(
        _prepare_osmotic, _advance_osmotic, _guesses, (0, 2), {"inheritance": 0.6, "noise": 200.0}
    ),
)
