"""Tell a routine about its step: the time, the reading, the known input and any hint."""

import math

import numpy as np

from distlineage.compiled.jit import lean
from distlineage.lineages.forest import Forest
from distlineage.stochastic.models.routines import HINT, READING


def step_size(forest: Forest, channels: int) -> int:
    return READING + channels + max(forest.input_value.shape[1], 1)


@lean
def describe_input(
    info: np.ndarray, forest: Forest, segment: int, now: float, then: float
) -> float:
    """Describe a step towards `then`, and return its end: the input may change first."""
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
            info[len(info) - inputs + k] = forest.input_value[low, k]
    info[0], info[1] = now, then - now
    for k in range(HINT, len(info) - max(inputs, 1)):
        info[k] = math.nan
    return then


@lean
def describe_reading(info: np.ndarray, value: np.ndarray, hints: np.ndarray, reading: int) -> None:
    for channel in range(value.shape[1]):
        info[READING + channel] = value[reading, channel]
    if len(hints):
        info[HINT], info[HINT + 1] = hints[reading, 0], hints[reading, 1]
