"""A network's likelihood as a sum over its states, where few enough of them matter.

A pass down the tree carries the law of each cell's counts given the readings before her, and keeps
only the patch of states that have more than exp(-depth) of the peak. A pass up carries the chance
of all later readings, as a function on those patches. At a division it sums over every way to share
the molecules. At the root that gives the likelihood, less only the paths that left the patches.

The two passes together give the posterior on every patch, which tells how much was lost: if the
later readings favour states that the first pass all but dropped, the posterior has weight on them.
When that weight is over BOUND, the sum is made again with twice the depth.
"""

import math
from typing import NamedTuple

import numpy as np

from distlineage.compiled.jit import helper, kernel, lean, reduction
from distlineage.compiled.tiles import call_routine
from distlineage.lineages.forest import Forest
from distlineage.stochastic.likelihoods.guide import layout
from distlineage.stochastic.likelihoods.guide.moves import Moves, lay_out
from distlineage.stochastic.likelihoods.networks.lattice import Lattice
from distlineage.stochastic.likelihoods.networks.tabulating import NO_KEY, Routines
from distlineage.stochastic.likelihoods.networks.uniformisation import (
    carry,
    chain_of,
    tabulate,
    terms_needed,
)
from distlineage.stochastic.models.reactions.dynamics import SAME_COUNT

BOUND = 1e-4  # on the share of a tree's likelihood that is left out
DEPTH, ROUGH_DEPTH, DEEPEST, EDGE = 26.0, 14.0, 600.0, 5.0
STRIDE = 16  # columns that a vector loop takes at once
NOTHING = 1e-280
LONGEST_CARRY = 250.0  # expected steps of the chain, after which the patch is trimmed
MOST_NUMBERS = 4e7  # in the laws of one tree
ROOT, WAIT, READ, FIRST_DAUGHTER, SECOND_DAUGHTER = range(5)
DONE, IMPOSSIBLE, TOO_LARGE = range(3)


class Node(NamedTuple):
    """The law of a cell's counts at one moment, on a patch whose first column is `low`."""

    kind: int
    parent: int
    low: int
    law: np.ndarray
    # For a wait: the patch on which it was carried, its length and the input. Else a table's row.
    wide: tuple[int, int, int]
    time: float
    known: float


class Job(NamedTuple):
    lattice: Lattice
    routines: Routines
    theta: np.ndarray
    depth: float
    budget: np.ndarray  # the work allowed per unit time, and the work done


@lean
def _add_scaled(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(values)):
        total[i] += factor * values[i]


@reduction
def _dot(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i] * c[i]
    return total


@helper
def _trimmed(law: np.ndarray, low: int, depth: float) -> tuple[int, np.ndarray]:
    """Scaled to a peak of 1. Empty if nothing is left."""
    peak, rows, first, last = 0.0, 0, law.shape[1], 0
    for value in law.flat:
        peak = max(peak, value)
    least = max(peak * math.exp(-depth), NOTHING)
    for row in range(len(law)):
        for column in range(law.shape[1]):
            if law[row, column] > least:
                rows, first, last = row + 1, min(first, column), max(last, column + 1)
    found = np.empty((rows, max(last - first, 0)))
    for row in range(rows):
        for column in range(first, last):
            found[row, column - first] = law[row, column] * (1 / peak)
    return low + first, found


@helper
def _placed(values: np.ndarray, low: int, rows: int, new_low: int, columns: int) -> np.ndarray:
    """On another patch, with zero where there was nothing."""
    found = np.zeros((rows, columns))
    for row in range(min(rows, len(values))):
        for count in range(max(low, new_low), min(low + values.shape[1], new_low + columns)):
            found[row, count - new_low] = values[row, count - low]
    return found


@helper
def _rates(job: Job, rows: int, low: int, high: int, known: float) -> np.ndarray:
    reactions = len(job.lattice.shift)
    return tabulate(job.routines.rates, reactions, job.lattice, rows, low, high, job.theta, known)


@helper
def _speeds(job: Job, rows: int, low: int, high: int, known: float) -> tuple[float, ...]:
    """The highest total rate, drift down and up, and spread, at the two ends of a patch."""
    top = down = up = spread = 0.0
    for end in (low, high - 1):
        rates = _rates(job, rows, end, end + 1, known)
        for row in range(rows):
            total = drift = square = 0.0
            for reaction, shift in enumerate(job.lattice.shift):
                rate = rates[row, 0, reaction] if 0 < rates[row, 0, reaction] < math.inf else 0.0
                total, drift, square = total + rate, drift + rate * shift, square + rate * shift**2
            top, spread = max(top, total), max(spread, square)
            down, up = max(down, -drift * (end == low)), max(up, drift * (end == high - 1))
    return top, down, up, spread


@helper
def _wait(
    job: Job, node: Node, parent: int, left: float, known: float, averaged: bool
) -> tuple[Node, np.ndarray, int]:
    """Carry a law for as much of `left` as is sensible. Its time is nan if that is too much work.

    With `averaged`, also returns the law's mean over that time, and its first column.
    """
    lattice, (used, columns), depth = job.lattice, node.law.shape, job.depth
    rows, reach, mass = min(used + 3 + used // 3, len(lattice.rows)), 1.0, node.law.sum()
    top, down, up, spread = _speeds(job, rows, node.low, node.low + columns, known)
    time = left / max(math.ceil(top * left / LONGEST_CARRY), 1)
    while top * left < 1e9:
        margin = math.sqrt(2 * depth * spread * time) + depth / 3
        low = max(int(node.low - reach * (down * time + margin)), 0)
        high = int(node.low + columns + reach * (up * time + margin))
        high += (low - high) % STRIDE
        if rows * (high - low) * max(top, 1 / time) > job.budget[0] or rows * (high - low) > 1e6:
            break
        chain = chain_of(_rates(job, rows, low, high, known), lattice)
        if chain.rate * chain.flows.size > job.budget[0]:
            break
        job.budget[1] += terms_needed(chain.rate * time, depth) * (chain.flows.size + chain.in_use)
        given = _placed(node.law, node.low, rows + 1, low - chain.rim, chain.width)
        law = carry(chain, given.copy(), time, depth, True, False)
        sideways = below = 0.0
        for row in range(rows):
            for column in range(chain.rim):
                sideways += law[row, column] + law[row, -1 - column]
        below, allowed = law[rows].sum(), mass * math.exp(2 - depth)
        if max(sideways, below) <= allowed:
            mean = carry(chain, given, time, depth, True, True) if averaged else given
            first, kept = _trimmed(_placed(law, low - chain.rim, rows, low, high - low), low, depth)
            found = Node(WAIT, parent, first, kept, (rows, low, high), time, known)
            return found, _placed(mean, low - chain.rim, rows * averaged, low, high - low), low
        if below > allowed and rows == len(lattice.rows):
            break
        reach *= 1.6 if sideways > allowed else 1.0
        rows = min(rows + (2 + rows // 2) * (below > allowed), len(lattice.rows))
    return Node(WAIT, parent, 0, node.law, (0, 0, 0), math.nan, known), node.law, 0


@helper
def _halves(low: int, count: int, first: int, columns: int, copied: bool) -> np.ndarray:
    """For mothers' counts from `low`: the chance of each daughter's count from `first`."""
    found = np.zeros((count, columns))
    for i in range(count):
        n = low + i
        for j in range(columns if i == 0 or copied else 1):  # Pascal's rule gives the rest
            if copied:
                found[i, j] = n == first + j
            elif first + j <= n:
                ways = (
                    math.lgamma(n + 1) - math.lgamma(first + j + 1) - math.lgamma(n - first - j + 1)
                )
                found[i, j] = math.exp(ways - n * math.log(2))
        if i and not copied:
            now, before = found[i], found[i - 1]
            for j in range(1, columns):
                now[j] = 0.5 * (before[j] + before[j - 1]) + 1e-300
    return found


@helper
def _daughter(job: Job, mother: Node, kind: int, parent: int) -> Node:
    lattice, (rows, count) = job.lattice, mother.law.shape
    first, last = mother.low, mother.low + count
    if not lattice.axis_copied:
        margin = math.sqrt(job.depth * last / 2) + 1
        first, last = max(int(first / 2 - margin), 0), min(int(last / 2 + margin) + 1, last)
    halves = _halves(mother.low, count, first, last - first, lattice.axis_copied)
    shared, law = np.zeros((rows, last - first)), np.zeros((rows, last - first))
    for row in range(rows):
        for i in range(count):
            _add_scaled(shared[row], mother.law[row, i], halves[i])
    for split in range(len(lattice.splits)):
        own, daughter, _ = lattice.splits[split]
        if own < rows:
            _add_scaled(law[daughter], lattice.chances[split], shared[own])
            job.budget[1] += halves.size
    low, kept = _trimmed(law, first, job.depth)
    return Node(kind, parent, low, kept, (0, 0, 0), 0.0, 0.0)


@helper
def _densities(job: Job, node: Node, reading: np.ndarray) -> tuple[np.ndarray, float]:
    """Of a reading, on a node's patch, as shares of the highest; and the log of that."""
    (rows, columns), channels = node.law.shape, len(reading)
    laws = tabulate(
        job.routines.readings,
        2 * channels,
        job.lattice,
        rows,
        node.low,
        node.low + columns,
        job.theta,
        0.0,
    )
    logs, peak = np.zeros((rows, columns)), -math.inf
    for row in range(rows):
        for column in range(columns):
            total = 0.0 if node.law[row, column] > NOTHING else -math.inf
            for channel in range(channels):
                signal, noise = laws[row, column, channel], laws[row, column, channels + channel]
                miss = reading[channel] - signal
                if noise == 0:
                    total -= math.inf if abs(miss) > SAME_COUNT * abs(signal) else 0.0
                elif not math.isnan(reading[channel]):
                    total -= 0.5 * ((miss / noise) ** 2 + math.log(2 * math.pi)) + math.log(noise)
            logs[row, column] = total if total < math.inf else -math.inf
            peak = max(peak, logs[row, column])
    return np.exp(logs - max(peak, -1e300)), peak


@helper
def _root(job: Job) -> tuple[Node, int]:
    lattice, start = job.lattice, np.zeros(job.lattice.rows.shape[1] + 1)
    call_routine(job.routines.start, start, start, start, 1, job.theta, np.zeros(1), NO_KEY)
    low, cycle, law = int(start[lattice.axis]), start[-1], np.zeros((len(lattice.rows), 1))
    start[lattice.axis] = 0
    for row in range(len(law)):
        law[row, 0] = 1
        for species in range(len(start) - 1):
            law[row, 0] *= lattice.rows[row, species] == start[species]
    node = Node(ROOT, -1, low, _trimmed(law, low, job.depth)[1], (0, 0, 0), 0.0, 0.0)
    if not node.law.size or low < 0:
        return node, TOO_LARGE
    for generation in range(lattice.burn_in + lattice.any_age):
        left, last = cycle, generation == lattice.burn_in
        total, total_low = np.zeros((0, 0)), node.low
        while left > 1e-12 * cycle:
            before = node.law.sum()
            node, mean, low = _wait(job, node, -1, left, 0.0, last)
            if math.isnan(node.time) or not node.law.size:
                return node, TOO_LARGE
            left -= node.time
            if last:
                first, rows = min(low, total_low), max(len(mean), len(total))
                columns = max(low + mean.shape[1], total_low + total.shape[1]) - first
                total, total_low = _placed(total, total_low, rows, first, columns), first
                _add_scaled(
                    total.reshape(-1),
                    node.time / before,
                    _placed(mean, low, rows, first, columns).reshape(-1),
                )
        if last:
            low, law = _trimmed(total, total_low, job.depth)
            node = Node(ROOT, -1, low, law, (0, 0, 0), 0.0, 0.0)
        else:
            node = _daughter(job, node, ROOT, -1)
    return node, DONE


@helper
def _down(job: Job, root: Node, table: np.ndarray, described: int) -> tuple[list[Node], int]:
    nodes, at, numbers = [root], np.zeros(len(table), np.int64), 0
    for move in range(1, len(table)):
        row, kind, here = table[move], table[move, layout.KIND], at[int(table[move, layout.SOURCE])]
        if kind == layout.DIVIDE:
            first = _daughter(job, nodes[here], FIRST_DAUGHTER, here)
            nodes.append(first)
            nodes.append(Node(SECOND_DAUGHTER, here, first.low, first.law, first.wide, 0.0, 0.0))
            at[move], at[move + 1] = len(nodes) - 2, len(nodes) - 1
        if kind != layout.ADVANCE:
            continue
        left = row[layout.DT]
        while left > 1e-12 * row[layout.DT]:
            node = _wait(job, nodes[here], here, left, row[described - 1], False)[0]
            numbers += node.law.size
            if math.isnan(node.time) or numbers > MOST_NUMBERS:
                return nodes, TOO_LARGE
            if not node.law.size:
                return nodes, IMPOSSIBLE
            nodes.append(node)
            left, here = left - node.time, len(nodes) - 1
        if row[layout.IS_READ]:
            density = _densities(job, nodes[here], row[layout.READING : described - 1])[0]
            low, law = _trimmed(density * nodes[here].law, nodes[here].low, job.depth)
            if not law.size:
                return nodes, IMPOSSIBLE
            nodes.append(Node(READ, here, low, law, (move, 0, 0), 0.0, 0.0))
            here = len(nodes) - 1
        at[move] = here
    return nodes, DONE


@helper
def _shared(job: Job, mother: Node, daughter: Node, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The message to a mother from those to her two daughters."""
    lattice, (rows, count), columns = job.lattice, mother.law.shape, a.shape[1]
    halves = _halves(mother.low, count, daughter.low, columns, lattice.axis_copied)
    found, mirrored = np.zeros((rows, count)), b if lattice.axis_copied else b[:, ::-1].copy()
    for split in range(len(lattice.splits)):
        row, one, other = lattice.splits[split]
        for i in range(count if row < rows and max(one, other) < len(a) else 0):
            # With column j of the first goes column j + offset of the second, mirrored.
            offset = 0 if lattice.axis_copied else columns - 1 - (mother.low + i - 2 * daughter.low)
            first, last = max(-offset, 0), min(columns - offset, columns)
            if first < last:
                total = _dot(
                    halves[i, first:last], a[one, first:], mirrored[other, first + offset :]
                )
                found[row, i] += lattice.chances[split] * total
    return found


@helper
def _up(job: Job, nodes: list[Node], table: np.ndarray, described: int) -> tuple[float, float]:
    """The log-likelihood, and the posterior weight of states that were nearly dropped."""
    messages, value, edge = [np.ones(node.law.shape) for node in nodes], 0.0, 0.0
    for number in range(len(nodes) - 1, -1, -1):
        node, message = nodes[number], messages[number].reshape(-1)
        weight = outer = 0.0
        for i, law in enumerate(node.law.flat):
            weight += law * message[i]
            outer += law * message[i] * (law < math.exp(EDGE - job.depth))
        if not weight > NOTHING:
            return -math.inf, 1.0
        edge, value = max(edge, outer / weight), value + math.log(weight)
        for i in range(len(message)):
            message[i] = min(message[i] / weight, 1e280)
        if node.kind == ROOT or node.kind == SECOND_DAUGHTER:
            continue
        parent, own = nodes[node.parent], messages[number]
        rows, columns = parent.law.shape
        if node.kind == FIRST_DAUGHTER:
            sent = _shared(job, parent, node, own, messages[number + 1])
        elif node.kind == READ:
            sent, peak = _densities(
                job, parent, table[node.wide[0], layout.READING : described - 1]
            )
            sent, value = sent * _placed(own, node.low, rows, parent.low, columns), value + peak
        else:
            wide, low, high = node.wide
            chain = chain_of(_rates(job, wide, low, high, node.known), job.lattice)
            given = _placed(own, node.low, wide + 1, low - chain.rim, chain.width)
            carried = carry(chain, given, node.time, job.depth, False, False)
            sent = _placed(carried, low - chain.rim, rows, parent.low, columns)
        messages[node.parent] = messages[node.parent] * sent
    return value - math.log(nodes[0].law.sum()), edge


@kernel
def sum_over_states(
    lattice: Lattice,
    routines: Routines,
    forest: Forest,
    moves: Moves,
    theta: np.ndarray,
    rough: bool,
    budget: np.ndarray,
    table: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill `found` with each tree's log-likelihood, and with 0 if that is within the bound, 1 if
    the readings are all but impossible, or 2 if the states are too many.
    """
    nothing = np.zeros((0, 0))
    usual = Job(lattice, routines, theta, ROUGH_DEPTH if rough else DEPTH, budget)
    usual_root = _root(usual)
    for tree in range(len(found)):
        own = table[: lay_out(forest, moves, tree, nothing, table)]
        job, (root, outcome) = usual, usual_root
        while True:
            value, edge = -math.inf, 1.0
            if outcome == DONE:
                nodes, outcome = _down(job, root, own, moves.described)
                if outcome == DONE:
                    value, edge = _up(job, nodes, own, moves.described)
            within = edge * len(own) * math.exp(-EDGE) <= BOUND or (rough and value > -math.inf)
            if within or outcome == TOO_LARGE or job.depth >= DEEPEST:
                break
            job = Job(lattice, routines, theta, min(2 * job.depth, DEEPEST), budget)
            root, outcome = _root(job)
        found[tree, 0], found[tree, 1] = value, (not within) + (outcome == TOO_LARGE)
