"""Tell a routine about its step: the time, the known input, the reading and any hint.

Kernels call a model's routines by address, and can pass them only pointers. So the `Step` and the
reading cross over packed into one array of floats, whose layout `routines.py` gives. The functions
here are the ones that pack it.
"""

import math

import numpy as np

from distlineage.compiled.jit import lean, lean_inline
from distlineage.compiled.tiles import call_routine
from distlineage.lineages.forest import Forest
from distlineage.stochastic.models.routines import DT, HINT_AFTER, HINT_BEFORE, READING, TIME

NO_WEIGHTS, NO_KEY = np.zeros(0), np.uint64(0)  # for routines that do not weigh, or do not draw


def step_size(forest: Forest, channels: int) -> int:
    """The length of a packed step."""
    return READING + channels + max(forest.input_value.shape[1], 1)


@lean_inline
def describe_span(step: np.ndarray, time: float, dt: float) -> None:
    step[TIME], step[DT] = time, dt


@lean
def describe_input(
    step: np.ndarray, forest: Forest, segment: int, now: float, then: float
) -> float:
    """Describe a step towards `then`, as yet with no reading or hint.

    Returns its end, which is earlier if the input changes first.
    """
    inputs, schedule = forest.input_value.shape[1], forest.schedule[segment // 2]
    if inputs:
        low, high = forest.input_offsets[schedule], forest.input_offsets[schedule + 1]
        last = high - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if forest.input_time[middle] <= now else (low, middle)
        if low < last:
            then = min(then, forest.input_time[low + 1])
        for k in range(inputs):
            step[len(step) - inputs + k] = forest.input_value[low, k]
    describe_span(step, now, then - now)
    step[HINT_BEFORE] = step[HINT_AFTER] = math.nan
    for k in range(READING, len(step) - max(inputs, 1)):
        step[k] = math.nan
    return then


@lean
def describe_reading(step: np.ndarray, value: np.ndarray, reading: int) -> None:
    for channel in range(value.shape[1]):
        step[READING + channel] = value[reading, channel]


@lean_inline
def describe_hint(step: np.ndarray, before: float, after: float) -> None:
    step[HINT_BEFORE], step[HINT_AFTER] = before, after


@lean
def call_on_one(
    address: int,
    state: np.ndarray,
    output: np.ndarray,
    theta: np.ndarray,
    step: np.ndarray,
    key: np.uint64,
) -> None:
    """Apply a routine that does not weigh to a single cell, as a simulation does.

    `output` is the tile for whatever else the routine gives: a second daughter, or a reading.
    """
    call_routine(address, state, output, NO_WEIGHTS, 1, theta, step, key)
