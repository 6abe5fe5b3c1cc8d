"""Resampling: keep the particles that explain the readings, and drop the rest.

After a few readings nearly all the weight sits on a few particles. So a new population is drawn,
in which each particle appears in proportion to its weight. That leaves a likelihood estimate
unbiased but adds noise, so it waits until the effective sample size (ESS), the squared sum of the
weights over their sum of squares, is low. One uniform draw places all the picks, evenly spaced,
which adds less noise than independent picks do.

Indices are unsigned, so that numba checks none of them.
"""

import math

import numpy as np

from distlineage.compiled.jit import inline, lean, reduction
from distlineage.compiled.tiles import TILE, copy
from distlineage.compiled.vector import exp, larger, log

Index = np.uint64
MOST_STRATIFIED = 0xFFFF  # particles that `by_stratum` can count


@inline
def place(particle: int, width: int) -> np.uint64:
    """Where a particle's first state variable lies. The next ones follow TILE apart."""
    tile = Index(particle) // Index(TILE)
    return Index(particle) + tile * Index(TILE * (width - 1))


@reduction
def _largest(values: np.ndarray, count: int) -> float:
    top = -math.inf
    for i in range(count):
        top = larger(top, values[i])
    return top


@lean
def _exponentiate(log_weights: np.ndarray, top: float, count: int, weights: np.ndarray) -> None:
    for i in range(count):
        weights[i] = exp(log_weights[i] - top)


@reduction
def _sums(weights: np.ndarray, count: int) -> tuple[float, float]:
    total = squares = 0.0
    for i in range(count):
        total += weights[i]
        squares += weights[i] * weights[i]
    return total, squares


@lean
def summarise(
    log_weights: np.ndarray, count: int, weights: np.ndarray
) -> tuple[float, float, float]:
    """Fill `weights` up to a factor. Returns the log mean weight, their sum and the ESS."""
    top = _largest(log_weights, count)
    if top == -math.inf:
        return top, 0.0, 0.0
    _exponentiate(log_weights, top, count, weights)
    total, squares = _sums(weights, count)
    return top + log(total / count), total, total * total / squares


@lean
def systematic(
    weights: np.ndarray, total: float, count: int, wanted: int, shift: float, picks: np.ndarray
) -> None:
    """Systematic resampling without branches. `picks` needs room for `wanted` + 2.

    Each particle writes its number where its copies begin; one with no copies is overwritten by
    the next. A running maximum then fills in the rest.
    """
    for k in range(wanted):
        picks[k] = 0
    scale, position = wanted / total, shift
    for i in range(count):
        picks[Index(np.int64(position))] = i
        position += weights[i] * scale
    latest = np.uint32(0)
    for k in range(wanted):
        latest = max(latest, picks[k])
        picks[k] = latest


@lean
def add_bit(
    states: np.ndarray,
    source: np.ndarray,
    width: int,
    threshold: float,
    strata: np.ndarray,
    count: int,
) -> None:
    """Split each stratum by whether the first state variable of `source` is over the threshold."""
    for i in range(count):
        strata[i] = 2 * strata[i] + (states[place(source[i], width)] > threshold)


@lean
def by_stratum(strata: np.ndarray, count: int, order: np.ndarray) -> None:
    """List the particles of four strata in turn. The four places share one word, for speed."""
    places, mask = Index(0), Index(0xFFFF)
    for i in range(count):
        places += Index(0x1000100010000) << Index(16 * strata[i])
    for i in range(count):
        shift = Index(16 * strata[i])
        order[(places >> shift) & mask] = i
        places += Index(1) << shift


@lean
def gather(
    source: np.ndarray, picks: np.ndarray, count: int, width: int, target: np.ndarray
) -> None:
    if width == 1:
        for i in range(count):
            target[i] = source[picks[i]]
        return
    for i in range(count):
        origin, destination = place(picks[i], width), place(i, width)
        for variable in range(width):
            shift = Index(variable * TILE)
            target[destination + shift] = source[origin + shift]


@lean
def follow(index: np.ndarray, picks: np.ndarray, count: int) -> None:
    """Replace `picks` by `index[picks]`."""
    for i in range(count):
        picks[i] = index[picks[i]]


@lean
def fill(target: np.ndarray, value: float, count: int) -> None:
    for i in range(count):
        target[i] = value


@inline
def extent(count: int, width: int) -> int:
    """The numbers that a population takes up, in whole tiles."""
    return (count + TILE - 1) // TILE * TILE * width


@lean
def copy_variable(
    source: np.ndarray, source_width: int, target: np.ndarray, target_width: int, count: int
) -> None:
    """Copy the first state variable. Pass offset views for a later one."""
    for start in range(0, count, TILE):
        tile = source[start * source_width :]
        copy(tile, target[start * target_width :], min(TILE, count - start))


@lean
def add_variable(
    states: np.ndarray, width: int, factor: float, log_weights: np.ndarray, count: int
) -> None:
    for start in range(0, count, TILE):
        tile, weights = states[start * width :], log_weights[start:]
        for lane in range(min(TILE, count - start)):
            weights[lane] += factor * tile[lane]


@lean
def scale_variable(states: np.ndarray, width: int, factor: float, count: int) -> None:
    for start in range(0, count, TILE):
        tile = states[start * width :]
        for lane in range(min(TILE, count - start)):
            tile[lane] *= factor
