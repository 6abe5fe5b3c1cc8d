"""Templates that apply one of a model's functions to a whole population of particles.

A routine is a compiled loop over particles, which a kernel calls by its address. The names in
capitals are filled in for each model by `engine.py`. An adapter handles one particle: it takes her
tile `x`, a second tile, and her lane in them, calls the model's function, stores what that gives,
and returns a log weight.
"""

import math
from typing import Any

import numpy as np

from distlineage.compiled.jit import inline
from distlineage.compiled.streams import lattice, stream
from distlineage.compiled.tiles import TILE, offset
from distlineage.compiled.vector import vector_loop
from distlineage.lineages.forest import Forest
from distlineage.stochastic.models.circumstances import (
    DT,
    HINT_AFTER,
    HINT_BEFORE,
    READING,
    SWAP,
    TIME,
)
from distlineage.stochastic.models.protocol import Step

PARTICLE: Any = None
ADAPTER: Any = None
FUNCTION: Any = None
LOAD: Any = None
STORE: Any = None
LOAD_OTHER: Any = None
STORE_OTHER: Any = None
LOAD_PARAMETERS: Any = None
MAKE_P: Any = None
LOAD_READING: Any = None
LOAD_INPUT: Any = None
WIDTH = OTHER_WIDTH = FIRST_INPUT = 0
WEIGHTED = DIVIDES = False


def routine(
    states: Any, others: Any, log_weights: Any, count: int, theta: Any, packed: Any, key: np.uint64
) -> None:
    p, y = MAKE_P(theta, packed), LOAD_READING(packed, READING)
    hint = packed[HINT_BEFORE], packed[HINT_AFTER]
    step = Step(packed[TIME], packed[DT], LOAD_INPUT(packed, FIRST_INPUT), hint)
    shift, stride = lattice(key)
    for start in range(0, count, TILE):
        x, other = offset(states, start * WIDTH), offset(others, start * OTHER_WIDTH)
        draws = key, shift, stride, start
        shared = x, other, offset(log_weights, start), y, step, p, draws, packed[SWAP]
        vector_loop(PARTICLE, min(TILE, count - start), shared)


def particle(lane: int, shared: Any) -> None:
    x, other, weights, y, step, p, (key, shift, stride, start), swap = shared
    # An unknown order takes the top bit of the stratified draw, and leaves the other bits to the
    # function. So the two are stratified together, and a symmetric division loses little.
    taken = np.uint64(DIVIDES and swap == 0.5)
    rng = stream(key, shift << taken, stride << taken, start + lane)
    change = ADAPTER(x, other, lane, y, step, p, rng)
    if DIVIDES:
        swapped = stream(key, shift, stride, start + lane).uniform() < swap
        first, second = LOAD(x, lane), LOAD(other, lane)
        STORE(x, lane, second if swapped else first)
        STORE(other, lane, first if swapped else second)
    if WEIGHTED:
        total = weights[lane] + change
        weights[lane] = total if total < math.inf else -math.inf  # nan counts as impossible


def root(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    STORE(x, lane, FUNCTION(step.time, p, rng))
    return 0.0


def restart(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    STORE(x, lane, FUNCTION(y, p, rng))
    return 0.0


def born(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    STORE(x, lane, FUNCTION(LOAD(x, lane), p, rng))
    return 0.0


def divide(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    first, second = FUNCTION(LOAD(x, lane), p, rng)
    STORE(x, lane, first)
    STORE(other, lane, second)
    return 0.0


def advance(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    STORE(x, lane, FUNCTION(LOAD(x, lane), step, p, rng))
    return 0.0


def log_density(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    return FUNCTION(y, LOAD(x, lane), p)


def observe(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    STORE_OTHER(other, lane, FUNCTION(LOAD(x, lane), p, rng))
    return 0.0


def rate(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    """Of division or of death. The step runs from her birth until now, so its length is her age."""
    STORE_OTHER(other, lane, FUNCTION(LOAD(x, lane), step.dt, p))
    return 0.0


def guided_root(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    state, weight = FUNCTION(y, step, p, rng)
    STORE(x, lane, state)
    return weight


def guided_divide(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    first, second, weight = FUNCTION(LOAD(x, lane), p, rng)
    STORE(x, lane, first)
    STORE(other, lane, second)
    return weight


def guided_advance(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    state, weight = FUNCTION(LOAD(x, lane), y, step, p, rng)
    STORE(x, lane, state)
    return weight


def weigh(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    state, weight = FUNCTION(LOAD(x, lane), y, p)
    STORE(x, lane, state)
    return weight


def settle(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    state, weight = FUNCTION(LOAD(x, lane), p, rng)
    STORE(x, lane, state)
    return weight


def revisit(x: Any, other: Any, lane: int, y: Any, step: Step, p: Any, rng: Any) -> float:
    return FUNCTION(LOAD(x, lane), LOAD_OTHER(other, lane), y, p)


UNWEIGHTED = (root, restart, born, divide, advance, observe, rate)
DIVISIONS = (divide, guided_divide)
# By name, as other modules have adapters too. The others act at the end of a step.
AT_START = ("root", "advance", "guided_root", "guided_advance")


@inline
def one_tree(forest: Forest, begin: int, end: int) -> Forest:
    """Divisions begin:end as a forest of their own, though with everyone's readings."""
    segments = slice(2 * begin, 2 * end)
    return Forest(
        np.maximum(forest.mother[begin:end] - 2 * begin, -1),
        forest.cell[segments],
        forest.newborn[segments],
        forest.start[segments],
        forest.end[segments],
        forest.first[segments],
        forest.stop[segments],
        forest.time,
        forest.value,
        forest.schedule[begin:end],
        forest.input_offsets,
        forest.input_time,
        forest.input_value,
        forest.values_at[begin:end],
        forest.swap[begin:end],
        forest.covariate_offsets,
        forest.covariate_until,
        forest.covariate_value,
    )


def exact(forest: Forest, bounds: np.ndarray, thetas: np.ndarray, terms: np.ndarray) -> None:
    """Each tree's log-likelihood, for each row of `thetas`."""
    for number in range(len(bounds) - 1):
        tree = one_tree(forest, bounds[number], bounds[number + 1])
        for row in range(len(thetas)):
            terms[row, number] = FUNCTION(tree, LOAD_PARAMETERS(thetas[row], tree.values_at[0]))
