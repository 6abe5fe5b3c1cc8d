"""A network's linear noise approximation, along a likely path through a tree.

Near a likely path the counts drift linearly and gather Gaussian noise. A pass down the tree finds
that path, as an extended Kalman filter does, and leaves in each row the linear steps of its move
and a linear form of its reading. `noise_messages.py` then passes Gaussian messages up through
those. Counts are not Gaussian, so the messages only steer particles, or serve as a surrogate for
the likelihood before any draws are kept.

The small matrices are multiplied by plain loops, which for a handful of species are quicker than a
call to a library.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from distlineage.compiled.jit import helper, lean
from distlineage.compiled.tiles import call_routine, offset
from distlineage.messages.records import compiled_routine
from distlineage.stochastic.likelihoods.guide import layout
from distlineage.stochastic.likelihoods.guide.workspace import SETTINGS
from distlineage.stochastic.likelihoods.networks.noise_messages import write_pass_up
from distlineage.stochastic.likelihoods.networks.noise_rows import (
    LEAST_SHARED,
    MOMENTS,
    maps_of,
    row_width,
    site_of,
)
from distlineage.stochastic.likelihoods.networks.tabulating import Routines, address_of
from distlineage.stochastic.models.reactions.system import ReactionSystem
from distlineage.stochastic.models.steps import NO_KEY

BURN_IN_STEPS = 12
COUNTED = 0.1  # the least variance of a reading, in molecules squared

# How a network's constants begin. Its arrays follow, since their sizes vary. `rates`, `readings`,
# `start` and `pass_up` are the addresses of routines.
HEADER = np.dtype(
    [
        (name, np.int64)
        for name in (
            "species",
            "reactions",
            "described",
            "rates",
            "readings",
            "start",
            "burn_in",
            "any_age",
            "pass_up",
        )
    ]
)
HEADER_WORDS, SETTINGS_WORDS = HEADER.itemsize // 8, SETTINGS.itemsize // 8


class Network(NamedTuple):
    """All that the passes know of a network, and of the guide's settings."""

    header: Any  # a HEADER record
    changes: np.ndarray  # reaction, species
    copied: np.ndarray  # per species: 1 if both daughters get it whole, or 0 if they share it
    settings: Any  # a SETTINGS record


def constants(system: ReactionSystem, routines: Routines, described: int) -> np.ndarray:
    changes = np.array(system.network.changes, float)
    fields = [("header", HEADER), ("changes", float, changes.shape)]
    record = np.zeros(1, [*fields, ("copied", float, (len(system.copied),))])
    record["changes"], record["copied"], header = changes, system.copied, record["header"]
    header["species"], header["reactions"] = len(system.copied), len(changes)
    header["rates"], header["readings"] = routines.smooth_rates, routines.readings
    header["start"], header["described"] = routines.start, described
    header["burn_in"], header["any_age"] = system.burn_in, system.any_age
    header["pass_up"] = compiled_routine(write_pass_up, len(system.copied), described)
    return record


@lean
def _multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray, transposed: bool) -> None:
    """a b, or a b'."""
    for i in range(len(a)):
        for j in range(len(a)):
            total = 0.0
            for k in range(len(a)):
                total += a[i, k] * (b[j, k] if transposed else b[k, j])
            out[i, j] = total


@lean
def _push(step: np.ndarray, law: np.ndarray, spare: np.ndarray) -> None:
    """Move a law (covariance, then mean) by a step (its noise, shift and slopes)."""
    n = law.shape[1]
    slopes = step[n + 1 :]
    _multiply(slopes, law, spare, False)
    _multiply(spare[:n], slopes, law, True)
    for i in range(n):
        spare[0, i] = step[n, i]
        for j in range(n):
            law[i, j] += step[i, j]
            spare[0, i] += slopes[i, j] * law[n, j]
    for i in range(n):
        law[n, i] = spare[0, i]


@helper
def _differenced(address: int, x: np.ndarray, width: int, theta: Any, known: float) -> np.ndarray:
    """Rows: the laws' slopes by each species, and then their values at x."""
    n, info = len(x), np.full(1, known)
    points, laws = np.empty((n + 1, n)), np.empty((n + 1, width))
    for i in range(n + 1):
        for j in range(n):
            points[i, j] = max(x[j], 0.0) + (i == j) * 1e-5 * (1 + abs(x[j]))
    call_routine(address, points, laws, info, n + 1, theta, info, NO_KEY)
    for k in range(width):
        value = laws[n, k] if abs(laws[n, k]) < math.inf else 0.0
        for i in range(n):
            slope = (laws[i, k] - value) / (points[i, i] - points[n, i])
            laws[i, k] = slope if abs(slope) < math.inf else 0.0
        laws[n, k] = value
        for i in range(n):  # carried on in a line where the mean is negative
            laws[n, k] += laws[i, k] * min(x[i], 0.0)
    return laws


@helper
def _linearise(
    network: Network, x: np.ndarray, theta: Any, known: float, time: float, step: np.ndarray
) -> None:
    """The step over `time`, by doubling a short one, which is stable however stiff the network."""
    n, reactions = len(x), network.header.reactions
    rates = _differenced(network.header.rates, x, reactions, theta, known)
    jacobian, spare, norm = np.zeros((n, n)), np.zeros((2 * n + 1, n)), 0.0
    for i in range(2 * n + 1):
        for j in range(n):
            step[i, j] = 0
    for r in range(reactions):
        change, constant = network.changes[r], rates[n, r]
        # As if a little more of each species were there, so that nothing is held impossible.
        spread = max(rates[n, r], 0.0)
        for j in range(n):
            constant -= rates[j, r] * x[j]
            spread += abs(rates[j, r]) * (0.01 + network.settings.tails)
        for i in range(n):
            step[n, i] += change[i] * constant
            for j in range(n):
                jacobian[i, j] += change[i] * rates[j, r]
                step[i, j] += change[i] * change[j] * spread
    for i in range(n):
        for j in range(n):
            norm = max(norm, math.sqrt(abs(jacobian[i, j] * jacobian[j, i])))
    doublings = min(max(int(math.log2(norm * time * 10 + 1e-9)) + 1, 1), 40)
    short, half = time / 2**doublings, np.zeros((2 * n + 1, n))
    for i in range(n):  # noise and shift enter at the middle of the short step
        for j in range(n):
            step[i, j] *= short
            half[n + 1 + i, j] = (i == j) + jacobian[i, j] * short / 2
        step[n, i] *= short
    _push(half, step[: n + 1], spare)
    _multiply(jacobian, jacobian, spare, False)
    for i in range(n):
        for j in range(n):
            step[n + 1 + i, j] = (i == j) + short * (jacobian[i, j] + short / 2 * spare[i, j])
    for _ in range(doublings):
        for i in range(2 * n + 1):
            for j in range(n):
                half[i, j] = step[i, j]
        _push(half, step[: n + 1], spare)
        _multiply(half[n + 1 :], half[n + 1 :], step[n + 1 :], False)


@lean
def _halve(law: np.ndarray, copied: np.ndarray) -> None:
    n = len(copied)
    for i in range(n):
        for j in range(n):
            law[i, j] *= (1 + copied[i]) * (1 + copied[j]) / 4
    for i in range(n):
        law[i, i] += (1 - copied[i]) * max(law[n, i], LEAST_SHARED) / 4
        law[n, i] *= (1 + copied[i]) / 2


@helper
def root_law(network: Network, theta: Any, generations: int) -> np.ndarray:
    n = network.header.species
    law, start, copied = np.zeros((n + 1, n)), np.zeros(n + 1), network.copied
    call_routine(network.header.start, start, start, start, 1, theta, np.zeros(1), NO_KEY)
    for i in range(n):
        law[n, i] = start[i]
    step, spare, ages = np.zeros((2 * n + 1, n)), np.zeros((n, n)), np.zeros((n + 1, n))
    for generation in range(generations + network.header.any_age):
        for _ in range(BURN_IN_STEPS):
            for i in range(n if generation == generations else 0):
                ages[n, i] += law[n, i] / BURN_IN_STEPS
                for j in range(n):
                    ages[i, j] += (law[i, j] + law[n, i] * law[n, j]) / BURN_IN_STEPS
            _linearise(network, law[n], theta, 0.0, start[n] / BURN_IN_STEPS, step)
            _push(step, law, spare)
        _halve(law, copied)
    for i in range(n):
        for j in range(n):
            ages[i, j] -= ages[n, i] * ages[n, j]
    return ages if network.header.any_age else law


@helper
def _read(network: Network, row: np.ndarray, theta: Any, law: np.ndarray, site: np.ndarray) -> None:
    """Update the law by a row's reading, and put its linear form in `site`."""
    n, channels = law.shape[1], network.header.described - 1 - layout.READING
    for channel in range(channels):
        y, centre = row[layout.READING + channel], law[n].copy()
        gain, slope, target, variance, total = np.zeros(n), np.zeros(n), 0.0, 1.0, 1.0
        for _ in range(0 if math.isnan(y) else 2):  # the second time, near where the first led
            laws = _differenced(network.header.readings, centre, 2 * channels, theta, 0.0)
            target, variance, miss = y - laws[n, channel], laws[n, channels + channel] ** 2, 0.0
            for i in range(n):
                slope[i] = laws[i, channel]
                target += slope[i] * centre[i]
                miss -= slope[i] * law[n, i]
                variance += COUNTED * slope[i] ** 2 + 1e-200
            total = variance
            for i in range(n):
                gain[i] = 0
                for j in range(n):
                    gain[i] += law[i, j] * slope[j]
                total += slope[i] * gain[i]
            for i in range(n):
                centre[i] = law[n, i] + gain[i] * (target + miss) / total
        for i in range(n):
            law[n, i] = centre[i]
            site[channel, 1 + i] = slope[i]
            for j in range(n):
                law[i, j] -= gain[i] * gain[j] / total
        if not math.isnan(y):
            site[channel, 0], site[channel, 1 + n] = 1 / variance, target


@helper
def _filter_down(table: np.ndarray, network: Network, theta: Any) -> None:
    n, described = network.header.species, network.header.described
    root, spare = root_law(network, theta, network.header.burn_in), np.zeros((n, n))
    for move in range(len(table)):
        row, source = table[move], int(table[move, layout.SOURCE])
        for column in range(described, len(row)):
            row[column] = 0
        maps = maps_of(row, described, n)
        law, kind = maps[-1, : n + 1], row[layout.KIND]
        source = move - 1 if kind == layout.IDLE else source
        origin = maps_of(table[source], described, n)[-1] if source >= 0 else root
        for i in range(n + 1):
            for j in range(n):
                law[i, j] = origin[i, j]
        if kind == layout.DIVIDE:
            _halve(law, network.copied)
        for piece in range(len(MOMENTS) - 1 if kind == layout.ADVANCE else 0):
            time = row[layout.DT] * (MOMENTS[piece + 1] - MOMENTS[piece])
            _linearise(network, law[n], theta, row[described - 1], time, maps[piece])
            _push(maps[piece], law, spare)
        if row[layout.IS_READ]:
            _read(network, row, theta, law, site_of(row, described, n))


def _prepare(
    table: Any, settings: Any, outcome: Any, count: int, theta: Any, constants: Any, key: Any
) -> None:
    header = carray(constants, HEADER_WORDS).view(HEADER)[0]
    changes = carray(offset(constants, HEADER_WORDS), (header.reactions, header.species))
    copied = carray(offset(constants, HEADER_WORDS + changes.size), header.species)
    network = Network(header, changes, copied, carray(settings, SETTINGS_WORDS).view(SETTINGS)[0])
    rows = carray(table, (count, row_width(header.described, header.species)))
    _filter_down(rows, network, theta)
    call_routine(header.pass_up, table, outcome, settings, count, copied, copied, key)


@cache
def preparer() -> int:
    return address_of(_prepare)
