"""Exact gamma, Poisson and binomial draws, as methods of a stream.

Large counts are cut down by drawing the time of a middle event, which is a gamma or a beta
(Devroye 1986, chapter X), and small ones are found by inversion.
"""

import math
from typing import Any

from numba.extending import overload_method

from distlineage.compiled.jit import OPTIONS
from distlineage.compiled.streams import StreamType

SMALL = 24.0  # a mean below which inversion is quicker


@overload_method(StreamType, "gamma", jit_options=OPTIONS)
def _gamma(rng: Any, shape: Any) -> Any:
    def draw(rng: Any, shape: Any) -> float:
        """Marsaglia and Tsang (2000)."""
        if not 0 < shape < math.inf:
            return math.nan
        boost = rng.uniform() ** (1 / shape) if shape < 1 else 1.0
        base = shape + (2 / 3 if shape < 1 else -1 / 3)
        while True:
            z, u = rng.normal(), rng.uniform()
            cube = (1 + z / math.sqrt(9 * base)) ** 3
            if cube > 0 and (
                u < 1 - 0.0331 * z**4
                or math.log(u) < z * z / 2 + base * (1 - cube + math.log(cube))
            ):
                return boost * base * cube

    return draw


@overload_method(StreamType, "binomial", jit_options=OPTIONS)
def _binomial(rng: Any, count: Any, chance: Any) -> Any:
    def draw(rng: Any, count: Any, chance: Any) -> float:
        if not (0 <= count < 1e15 and 0 <= chance <= 1):
            return math.nan
        left, p, successes, sign = float(math.floor(count)), float(chance), 0.0, 1.0
        while True:
            if p > 0.5:
                successes, sign, p = successes + sign * left, -sign, 1 - p
            if left * p < SMALL:
                break
            rank = float(math.floor(left * p))
            below = rng.gamma(rank)
            middle = below / (below + rng.gamma(left + 1 - rank))
            if middle < p:
                successes, left, p = (
                    successes + sign * rank,
                    left - rank,
                    (p - middle) / (1 - middle),
                )
            else:
                left, p = rank - 1, p / middle
        u, mass, k = rng.uniform(), math.exp(left * math.log1p(-p)), 0.0
        while u > mass > 0 and k < left:
            u, mass, k = u - mass, mass * (left - k) / (k + 1) * p / (1 - p), k + 1
        return successes + sign * k

    return draw


@overload_method(StreamType, "poisson", jit_options=OPTIONS)
def _poisson(rng: Any, mean: Any) -> Any:
    def draw(rng: Any, mean: Any) -> float:
        if not 0 <= mean < 1e15:
            return math.nan
        left, events = float(mean), 0.0
        while left >= SMALL:
            rank = float(math.floor(left - 2 * math.sqrt(left)))
            time = rng.gamma(rank)
            if time > left:
                return events + rng.binomial(rank - 1, left / time)
            events, left = events + rank, left - time
        u, mass, k = rng.uniform(), math.exp(-left), 0.0
        while u > mass > 0:
            u, mass, k = u - mass, mass * left / (k + 1), k + 1
        return events + k

    return draw
