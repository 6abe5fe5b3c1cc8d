"""The likelihood of `branching-reporter`, as a sum over each cell's ancestral types.

A history is one sequence of types from the root down to a segment; it fixes the protein. A pass
down the tree lists each segment's histories, and a pass up sums over them. Their number doubles
with each generation, so in trees deeper than COMPLETE_DEPTH those with the closest protein
levels, or of negligible weight, are merged. The number kept doubles until the log-likelihood
moves by less than TOLERANCE.
"""

import math
from typing import Any

import numpy as np

from distlineage.lineages.forest import Forest
from distlineage.stochastic.models.built_in import reporter

COMPLETE_DEPTH = 8
FEWEST_KEPT, MOST_KEPT = 16, 2048
TOLERANCE = 1e-5
DARK, MATURE, SCORE = 0, 1, 2  # a history's columns; the score is its log probability so far


def _add_logs(a: float, b: float) -> float:
    top = max(a, b)
    return top + math.log(1 + math.exp(min(a, b) - top)) if top > -math.inf else top


def _live(tree: Forest, segment: int, on: int, histories: np.ndarray, p: Any) -> np.ndarray:
    """Move histories (columns, count) to the segment's end. Returns their readings' log density."""
    dark, mature, density = histories[DARK], histories[MATURE], np.zeros(histories.shape[1])
    now, stop = tree.start[segment], tree.stop[segment]
    for reading in range(tree.first[segment], stop + 1):
        then = tree.time[reading] if reading < stop else tree.end[segment]
        decay, rate, now = reporter.decays(then - now, p), reporter.production(on, p), then
        for i in range(len(density)):
            dark[i], mature[i] = reporter.relax(dark[i], mature[i], rate, decay, p)
        if reading < stop:
            y = tree.value[reading, 0]
            for i in range(len(density)):
                density[i] += reporter.reading_density(y, mature[i], p)
    return density


def _merged(histories: np.ndarray, keep: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `keep` histories, and which of them each given one went into."""
    count = histories.shape[1]
    if count <= keep:
        return histories, np.arange(count)
    merged, into = histories.copy(), np.arange(count)
    while merged.shape[1] > keep:
        size = merged.shape[1]
        order = np.argsort(merged[MATURE])
        cost = np.empty(size - 1)
        for k in range(size - 1):
            a, b = order[k], order[k + 1]
            gap = abs(merged[DARK, a] - merged[DARK, b]) + merged[MATURE, b] - merged[MATURE, a]
            cost[k] = min(merged[SCORE, a], merged[SCORE, b]) + 2 * math.log(gap)
        joins_previous = np.zeros(size, np.bool_)
        for k in np.argsort(cost)[: max((size - keep) // 2, 1)]:
            joins_previous[k + 1] = True
        fewer, place, last = (
            np.empty((3, size - joins_previous.sum())),
            np.empty(size, np.int64),
            -1,
        )
        for k in range(size):
            source = order[k]
            if joins_previous[k]:
                score = _add_logs(fewer[SCORE, last], merged[SCORE, source])
                share = math.exp(merged[SCORE, source] - score) if score > -math.inf else 0.5
                fewer[SCORE, last] = score
                for column in (DARK, MATURE):
                    fewer[column, last] += share * (merged[column, source] - fewer[column, last])
            else:
                last += 1
                for column in range(3):
                    fewer[column, last] = merged[column, source]
            place[source] = last
        merged = fewer
        for i in range(count):
            into[i] = place[into[i]]
    return merged, into


def _log_chances(p: Any) -> np.ndarray:
    """By the types of the mother and of her two daughters."""
    chances = np.empty((2, 2, 2))
    for mother in range(2):
        both_off, mixed, both_on = p.from_on if mother else p.from_off
        chances[mother, 0, 0], chances[mother, 1, 1] = math.log(both_off), math.log(both_on)
        chances[mother, 0, 1] = chances[mother, 1, 0] = math.log(mixed / 2)
    return chances


def _at_birth(ends: list[np.ndarray], mother: int, on: int, chances: np.ndarray) -> np.ndarray:
    """A daughter's histories if she is of type `on`: her mother's OFF ones, then her ON ones."""
    histories, i = np.empty((3, ends[2 * mother].shape[1] + ends[2 * mother + 1].shape[1])), 0
    for kind in range(2):
        source = ends[2 * mother + kind]
        chance = _add_logs(chances[kind, on, 0], chances[kind, on, 1])
        for k in range(source.shape[1]):
            histories[DARK, i], histories[MATURE, i] = source[DARK, k], source[MATURE, k]
            histories[SCORE, i] = source[SCORE, k] + chance
            i += 1
    return histories


def _sum_over_histories(tree: Forest, p: Any, keep: int) -> float:
    chances = _log_chances(p)
    entries = 2 * len(tree.cell)  # the lists are indexed by 2 * segment + type
    ends, links = [np.empty((3, 0))] * entries, [np.arange(0)] * entries
    densities, below = [np.empty(0)] * entries, [np.empty(0)] * entries
    for segment in range(len(tree.cell)):
        mother = tree.mother[segment // 2]
        for on in range(2):
            if mother < 0:
                histories = np.empty((3, 1))
                histories[DARK, 0], histories[MATURE, 0] = reporter.steady_state(
                    reporter.production(on, p), p
                )
                histories[SCORE, 0] = math.log(p.p_on if on else 1 - p.p_on)
            else:
                histories = _at_birth(ends, mother, on, chances)
            density = _live(tree, segment, on, histories, p)
            for i in range(len(density)):
                histories[SCORE, i] += density[i]
            entry = 2 * segment + on
            ends[entry], links[entry] = _merged(histories, keep)
            densities[entry], below[entry] = density, np.zeros(ends[entry].shape[1])
    fit = np.empty(4)  # of each sister and her descendants, by her type
    for division in range(len(tree.mother) - 1, 0, -1):
        i = 0
        for kind in range(2):
            target = below[2 * tree.mother[division] + kind]
            for k in range(len(target)):
                for j in range(4):
                    entry = 4 * division + j
                    fit[j] = densities[entry][i] + below[entry][links[entry][i]]
                total = -math.inf
                for j in range(4):
                    a, b = j // 2, j % 2
                    total = _add_logs(total, chances[kind, a, b] + fit[a] + fit[2 + b])
                target[k] += total
                i += 1
    return _add_logs(ends[0][SCORE, 0] + below[0][0], ends[1][SCORE, 0] + below[1][0])


def exact(tree: Forest, p: Any) -> float:
    depth = np.ones(len(tree.mother), np.int64)
    for division in range(1, len(depth)):
        depth[division] = depth[tree.mother[division] // 2] + 1
    complete = 2 ** min(depth.max() - 1, 30)
    keep = complete if depth.max() <= COMPLETE_DEPTH else FEWEST_KEPT
    coarser = math.nan
    while True:
        loglik = _sum_over_histories(tree, p, keep)
        if keep >= min(complete, MOST_KEPT) or abs(loglik - coarser) < TOLERANCE:
            return loglik
        coarser, keep = loglik, 2 * keep
