"""The exact likelihood of small populations, from the generating function (appendix 2).

Give each count a variable. The generating function is the polynomial in which the coefficient of
x ** i * y ** j * ... is the chance of the counts i, j, ... For independent cells these multiply.

So work back from the time of counting, when a cell's function is just the variable of her count,
or 1 if she is not counted. One step earlier, that of a cell of generation g is

    die + (1 - divide - die) * f[g] + divide * f[g + 1] ** 2,

as she dies, rests, or leaves two independent daughters. A well's function is the product of those
of its first cells, and its likelihood is one coefficient.

The function is held as a polynomial in one variable per count, cut off above the counts seen. That
loses nothing, as a higher power never adds to a lower one. But its size is about the product of
the counts, so only small ones are possible, in discrete time and without measurement noise.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.signal import convolve

from distlineage.dye.branching.layout import Layout
from distlineage.errors import InputError

MOST_TERMS, DROWNED = 300_000, 1e-11


def exact_loglik(layout: Layout, beta: np.ndarray) -> float:
    seen = layout.observations
    whole = np.append(seen.counted, layout.process.first) % 1 == 0
    terms = max(math.prod(counts + 1) for counts in np.split(seen.counted, seen.offsets[1:-1]))
    if layout.model.continuous or layout.noise != "none" or not whole.all() or terms > MOST_TERMS:
        raise InputError(
            "The exact likelihood needs discrete time steps, no measurement noise, and whole "
            f"counts so small that their product in a well is under {MOST_TERMS:,}. Set "
            '`likelihood.method` to "auto".'
        )
    with np.errstate(divide="ignore"):
        return float(
            np.log([_probability(layout, beta, well) for well in range(len(seen.point))]).sum()
        )


def _quick_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return convolve(a, b)[tuple(map(slice, a.shape))].clip(0)


def _careful_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    total = np.zeros_like(a)
    for powers in np.argwhere(a):
        room = tuple(slice(size - power) for size, power in zip(a.shape, powers, strict=True))
        total[tuple(slice(power, None) for power in powers)] += a[tuple(powers)] * b[room]
    return total


def _probability(layout: Layout, beta: np.ndarray, well: int) -> float:
    """Fourier transforms multiply large polynomials fast, but their rounding drowns rare counts."""
    quick = _coefficient(layout, beta, well, _quick_product)
    return quick if quick > DROWNED else _coefficient(layout, beta, well, _careful_product)


def _coefficient(
    layout: Layout, beta: np.ndarray, well: int, product: Callable[..., np.ndarray]
) -> float:
    process, seen = layout.process, layout.observations
    rows, point = slice(*seen.offsets[well : well + 2]), seen.point[well]
    one, condition = np.zeros(seen.counted[rows].astype(int) + 1), process.condition[point]
    one.flat[0] = 1
    at_end = [one] * layout.size  # for a cell of each generation; one that is not counted stays 1
    for axis, (low, high) in enumerate(zip(seen.low[rows], seen.high[rows], strict=True)):
        at_end[low : high + 1] = [np.roll(one, 1, axis) * (one.shape[axis] > 1)] * (high + 1 - low)
    fractions, total = beta[process.fraction[condition]], one
    for population, share in enumerate([*fractions, 1 - fractions.sum()]):
        cell = at_end
        for leg in range(process.leg_offsets[point + 1] - 1, process.leg_offsets[point] - 1, -1):
            chances = (
                beta[process.position[condition, population, process.period[leg]]]
                * process.length[leg]
            )
            chances[:, 0] *= process.may_divide[leg]
            cell = [
                die * one + (1 - divide - die) * rests + divide * product(daughter, daughter)
                for (divide, die), rests, daughter in zip(
                    chances, cell, [*cell[1:], cell[-1]], strict=True
                )
            ]
        for function, cells in zip(
            cell, np.round(process.first[condition] * share).astype(int), strict=True
        ):
            while cells:
                total = product(total, function) if cells % 2 else total
                function, cells = product(function, function), cells // 2
    return float(total.flat[-1])
