"""The likelihood of `branching-reporter`, as a sum over each cell's ancestral types.

The protein depends on the types of all a cell's ancestors, so her own type is not enough of a state
to prune over. Her history is: the sequence of types from the root down to her, which fixes the
protein. A walk down the tree lists each segment's histories. They are the states of a node in
`messages.discrete`, whose pass up sums over them.

Their number doubles with each generation, so in trees deeper than COMPLETE_DEPTH those with the
closest protein levels, or of negligible weight, are merged. The number kept doubles until the
log-likelihood moves by less than TOLERANCE.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distlineage.lineages.forest import Forest
from distlineage.messages import discrete
from distlineage.stochastic.models.built_in import reporter

COMPLETE_DEPTH = 8
FEWEST_KEPT, MOST_KEPT = 16, 2048
TOLERANCE = 1e-5
DARK, MATURE, SCORE = 0, 1, 2  # a history's columns; the score is its log probability so far
OFF, ON, NO_MOTHER = range(3)


class Life(NamedTuple):
    """A segment, if she is of one type. Her states are her OFF histories, and then her ON ones."""

    ends: np.ndarray  # column, history: at her end, after merging
    log_density: np.ndarray  # per state of her mother: that of her own readings
    state: np.ndarray  # per state of her mother: the state of hers that it leads to


class Histories(NamedTuple):
    """What the links know."""

    mother: np.ndarray  # per division
    log_chances: np.ndarray  # by the types of a mother and of her two daughters
    lives: list[Life]  # indexed by 2 * segment + type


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
        fewer = np.empty((3, size - joins_previous.sum()))
        place, last = np.empty(size, np.int64), -1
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
    """By the types of the mother and of her two daughters. A root's absent sister counts as OFF."""
    chances = np.empty((3, 2, 2))
    for mother in (OFF, ON):
        both_off, mixed, both_on = p.from_on if mother == ON else p.from_off
        chances[mother, OFF, OFF], chances[mother, ON, ON] = math.log(both_off), math.log(both_on)
        chances[mother, OFF, ON] = chances[mother, ON, OFF] = math.log(mixed / 2)
    chances[NO_MOTHER, OFF, OFF] = math.log(1 - p.p_on)
    chances[NO_MOTHER, ON, OFF] = math.log(p.p_on)
    chances[NO_MOTHER, OFF, ON] = chances[NO_MOTHER, ON, ON] = -math.inf
    return chances


def _count_states(lives: list[Life], segment: int) -> int:
    return lives[2 * segment + OFF].ends.shape[1] + lives[2 * segment + ON].ends.shape[1]


def _at_birth(lives: list[Life], mother: int, on: int, chances: np.ndarray, p: Any) -> np.ndarray:
    """A cell's histories if she is of type `on`, one for each state of her mother."""
    if mother < 0:
        histories = np.empty((3, 1))
        dark, mature = reporter.steady_state(reporter.production(on, p), p)
        histories[DARK, 0], histories[MATURE, 0] = dark, mature
        histories[SCORE, 0] = chances[NO_MOTHER, on, OFF]
        return histories
    histories, i = np.empty((3, _count_states(lives, mother))), 0
    for kind in (OFF, ON):
        source = lives[2 * mother + kind].ends
        chance = _add_logs(chances[kind, on, OFF], chances[kind, on, ON])
        for k in range(source.shape[1]):
            histories[DARK, i], histories[MATURE, i] = source[DARK, k], source[MATURE, k]
            histories[SCORE, i] = source[SCORE, k] + chance
            i += 1
    return histories


def _list_histories(tree: Forest, p: Any, keep: int) -> Histories:
    chances = _log_chances(p)
    lives = [Life(np.empty((3, 0)), np.empty(0), np.arange(0))] * (2 * len(tree.cell))
    for segment in range(len(tree.cell)):
        first_state = 0
        for on in (OFF, ON):
            histories = _at_birth(lives, tree.mother[segment // 2], on, chances, p)
            density = _live(tree, segment, on, histories, p)
            for i in range(len(density)):
                histories[SCORE, i] += density[i]
            ends, state = _merged(histories, keep)
            for i in range(len(state)):
                state[i] += first_state
            lives[2 * segment + on] = Life(ends, density, state)
            first_state += ends.shape[1]
    return Histories(tree.mother, chances, lives)


def _send(model: Histories, division: int, below: np.ndarray, sent: np.ndarray) -> None:
    """From one history of the mother, the daughters have only four pairs of histories.

    Those can fit the readings far worse than the best ones do, so the sum is made in logarithms.
    """
    mother, lives = model.mother[division], model.lives
    off_states = lives[2 * mother + OFF].ends.shape[1] if mother >= 0 else 0
    fits = np.empty((2, 2, len(sent)))  # of a sister and her descendants, by her type
    for sister in range(2):
        first_state = _count_states(lives, 2 * division) if sister else 0
        for on in (OFF, ON):
            life = lives[2 * (2 * division + sister) + on]
            for i in range(len(sent)):
                later = discrete.log_of(below, first_state + life.state[i])
                fits[sister, on, i] = life.log_density[i] + later
    for i in range(len(sent)):
        kind = NO_MOTHER if mother < 0 else OFF if i < off_states else ON
        total = -math.inf
        for a in (OFF, ON):
            for b in (OFF, ON):
                pair = model.log_chances[kind, a, b] + fits[0, a, i] + fits[1, b, i]
                total = _add_logs(total, pair)
        discrete.put(sent, i, 1.0, total)


_pass_up = discrete.upward_pass(_send)


def _sum_over_histories(tree: Forest, p: Any, keep: int) -> float:
    model = _list_histories(tree, p, keep)
    states = np.empty(len(tree.cell), np.int64)
    for segment in range(len(states)):
        states[segment] = _count_states(model.lives, segment)
    links = discrete.links_of(tree.mother, np.full(len(tree.mother), 2), states)
    loglik = np.empty(1)
    _pass_up(links, model, discrete.certain(links.first_state[-1]), loglik)
    return loglik[0]


def exact(tree: Forest, p: Any) -> float:
    """The log-likelihood of one tree."""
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
