"""What `regimes.py` learns from: small clouds of particles, sent through the model's own moves."""

import math
from typing import NamedTuple

import numpy as np

from distlineage.compiled.jit import kernel, lean, lean_inline
from distlineage.compiled.resampling import extent, fill, gather, place, summarise, systematic
from distlineage.compiled.routines import call_routine
from distlineage.compiled.streams import subkey
from distlineage.compiled.tiles import TILE, copy
from distlineage.stochastic.likelihoods.guide import layout
from distlineage.stochastic.likelihoods.guide.steering import lattice_point, slot_lattice
from distlineage.stochastic.models.engine import Engine, forget_chances

CALLS, NUDGED_CALLS, SAMPLES = 8, 3, 64  # for the branches of one move


class Space(NamedTuple):
    regimes: np.ndarray  # regime, state: the switches' values
    switches: np.ndarray
    free: np.ndarray
    values_at: np.ndarray  # per row: where its parameters start


@lean_inline
def _regime(space: Space, states: np.ndarray, at: np.uint64) -> int:
    best, least = 0, math.inf
    for regime in range(len(space.regimes)):
        gap = 0.0
        for j in range(len(space.switches)):
            k = space.switches[j]
            gap += abs(states[at + np.uint64(k * TILE)] - space.regimes[regime, k])
        best, least = (regime, gap) if gap < least else (best, least)
    return best


@lean
def _routine_of(engine: Engine, kind: float) -> int:
    return (engine.root, engine.divide, engine.born, engine.advance)[int(kind)]


@lean
def _start_afresh(engine: Engine, log_weights: np.ndarray, count: int) -> None:
    fill(log_weights, 0.0, count)
    forget_chances(engine, log_weights, count)


@kernel
def follow_clouds(
    engine: Engine,
    space: Space,
    table: np.ndarray,
    source: np.ndarray,
    slot: np.ndarray,
    values: np.ndarray,
    count: int,
    key: np.uint64,
    moments: np.ndarray,
    draws: np.ndarray,
) -> None:
    """Filter each cell on her own, under the messages in `table`, resampling at every move.

    Adds to `moments` (row, regime, power, state) where the particles end up, and to `draws` (row,
    regime at the start, slot, part) the weight that each part of a uniform's proposal won.
    """
    size, parts = count * engine.width, draws.shape[3]
    clouds, moved = np.zeros((slot.max() + 1, size)), np.zeros((2, size))
    logs, weights = np.zeros(extent(count, 1 + engine.chances)), np.zeros(count)
    picks, began = np.zeros(count + 2, np.uint32), np.zeros(count, np.int64)
    for row in range(len(table)):
        kind, info, row_key = table[row, layout.KIND], table[row], subkey(key, row)
        if kind == layout.IDLE:
            continue
        theta = values[space.values_at[row] :]
        fill(moved[0], 0.0, size)
        if kind != layout.ROOT:
            copy(clouds[slot[source[row]]], moved[0], size)
        _start_afresh(engine, logs, count)
        for i in range(count):
            began[i] = (
                0 if kind == layout.ROOT else _regime(space, moved[0], place(i, engine.width))
            )
        call_routine(
            _routine_of(engine, kind), moved[0], moved[1], logs, count, theta, info, row_key
        )
        if info[layout.IS_READ]:
            step_info = info[layout.STEP :]
            call_routine(engine.weigh, moved[0], moved[1], logs, count, theta, step_info, row_key)
        total = summarise(logs, count, weights)[1]
        if not total:  # every particle failed, so the cloud stays where it was
            copy(clouds[slot[max(source[row], 0)]], clouds[slot[row]], size)
            continue
        for number in range(draws.shape[2]):
            shift, step = slot_lattice(row_key, np.uint64(number))
            for i in range(count):
                part = int(lattice_point(shift, step, np.uint64(i)) * parts)
                draws[row, began[i], number, part] += weights[i] / total
        systematic(weights, total, count, count, 0.5, picks)
        for output in range(1 + (kind == layout.DIVIDE)):
            states = moved[output]
            for i in range(count):
                at, share = place(i, engine.width), weights[i] / total
                output_row, regime = row + output, _regime(space, states, at)
                for k in range(len(space.free) if share > 0 else 0):
                    x = states[at + np.uint64(space.free[k] * TILE)]
                    moments[output_row, regime, 1, k] += share * x
                    moments[output_row, regime, 2, k] += share * x * x
                moments[output_row, regime, 0, 0] += share
            gather(states, picks, count, engine.width, clouds[slot[row + output]])


@kernel
def sample_branches(
    engine: Engine,
    space: Space,
    table: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    nudges: np.ndarray,
    thetas: np.ndarray,
    key: np.uint64,
    moments: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Make each move many times from `starts` (row, regime, state), and sort the results by regime.

    A branch is the regime of each output. `moments` (row, regime, branch, ., .) gets the summed
    outer products of 1 and the outputs' departures from `ends`. `slopes` gets their summed changes
    when each state is nudged, and in its last row the weight of those sums.
    """
    size, regimes = len(space.free), len(space.regimes)
    made = np.zeros((size + 1, 2, TILE * engine.width))
    logs = np.zeros((size + 1, extent(SAMPLES, 1 + engine.chances)))
    departure, branches = np.ones(1 + 2 * size), np.zeros(size + 1, np.int64)
    for row in range(len(table)):
        kind = table[row, layout.KIND]
        outputs = 1 + (kind == layout.DIVIDE)
        for trial in range(0 if kind == layout.IDLE else regimes * CALLS):
            regime, call = divmod(trial, CALLS)
            theta = thetas[call % len(thetas)][space.values_at[row] :]
            call_key = subkey(subkey(key, row), call)
            tries = 1 + size * (call < NUDGED_CALLS)
            for j in range(tries):
                for k in range(engine.width):
                    value = space.regimes[regime, k] if k < engine.twist else 0.0
                    fill(made[j, 0, k * TILE :], value, SAMPLES)
                for k in range(size):
                    value = starts[row, regime, k] + nudges[k] * (k == j - 1)
                    fill(made[j, 0, space.free[k] * TILE :], value, SAMPLES)
                _start_afresh(engine, logs[j], SAMPLES)
                routine, states, others = _routine_of(engine, kind), made[j, 0], made[j, 1]
                call_routine(routine, states, others, logs[j], SAMPLES, theta, table[row], call_key)
            for i in range(SAMPLES):
                for j in range(tries):
                    branches[j] = _regime(space, made[j, 0], np.uint64(i))
                    if outputs == 2:
                        branches[j] += regimes * _regime(space, made[j, 1], np.uint64(i))
                branch, weight, total = branches[0], math.exp(logs[0, i]), 0.0
                for a in range(outputs * size):
                    output, k = divmod(a, size)
                    end = ends[row + output, branch // regimes if output else branch % regimes, k]
                    departure[1 + a] = made[0, output, space.free[k] * TILE + i] - end
                    total += abs(departure[1 + a])
                if not total * weight < math.inf:
                    continue
                for a in range(1 + outputs * size):
                    for b in range(a + 1):
                        moments[row, regime, branch, a, b] += weight * departure[a] * departure[b]
                for j in range(1, tries):
                    if branches[j] == branch:
                        slopes[row, regime, branch, -1, j - 1] += weight
                        for a in range(outputs * size):
                            at = space.free[a % size] * TILE + i
                            change = made[j, a // size, at] - made[0, a // size, at]
                            slopes[row, regime, branch, a, j - 1] += weight * change
