"""The likelihood of `cycle-memory`: Gaussian messages, corrected for the cells that did not divide.

Completed log lifetimes are linear and Gaussian in the factors, so for them messages are exact. A
cell that was cut short says only that her lifetime is longer, which is a normal tail and no
Gaussian. Expectation propagation gives her a Gaussian stand-in: its site. The factors are then
drawn from the resulting Gaussian posterior, and weighted by each true tail over its site. That
makes the estimate unbiased. Draws come in mirrored pairs, which cancels the sites' skew, and
leaves very little noise.

A division's node is what both sisters get, before their own kicks. Noise is integrated out one
coordinate at a time, so no matrix is inverted. What each such step leaves behind is the law of
that coordinate's noise, which the pass down needs.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from distlineage.compiled.jit import kernel, lean, lean_inline, specialised
from distlineage.compiled.streams import subkey
from distlineage.compiled.tiles import copy
from distlineage.compiled.vector import VECTOR_BATCH, normal_from_word
from distlineage.lineages.fates import DIED, DIVIDED
from distlineage.lineages.forest import Forest
from distlineage.stochastic.models.built_in import lifetimes
from distlineage.stochastic.models.built_in.lifetimes import LOG_ROOT_TWO_PI
from distlineage.stochastic.models.lives.points import AGE, FATE

log_below = lean(specialised(lifetimes.log_normal_below))
SIZE = 0  # the number of states, filled in so that loops over them unroll
SWEEPS, CERTAIN, PAIRS = 2, 6.0, VECTOR_BATCH // 2  # sds by which a tail holds all
UNSEEN, COMPLETE, CUT_SHORT = range(3)
# Rows of a law, after those of its matrix. A root's node is independent noise, and then its first
# factor gains SLANT times its second.
OWN_KICK, SHARED_KICK, AT_ROOT, LOADING, SLANT = range(5)
SHARED = 2  # the steps of a division: either sister's own kick, and then this


def fed_law(feed: Any, fed_memory: Any, memory: Any, sd: Any) -> tuple[Any, Any]:
    """In the long run: the fed factor's slope on its feeder, and the variance added around that."""
    lag = 1 - fed_memory * memory
    extra = (feed * sd / lag) ** 2 * (1 - memory * memory) / (1 - fed_memory * fed_memory)
    return feed * memory / lag, extra


class Lives(NamedTuple):
    heads: np.ndarray  # the divisions of roots, and last their total
    mother: np.ndarray
    law: np.ndarray  # per tree
    kind: np.ndarray  # per segment, like the next two
    log_age: np.ndarray
    has_daughters: np.ndarray


class Room(NamedTuple):
    messages: np.ndarray  # segment: a precision matrix, and its pull as a last row
    steps: np.ndarray  # division, step, coordinate: the noise is a - b . x + N(0, c), as (b, a, c)
    sites: np.ndarray  # segment: precision, pull and level, in the sum of the node's factors
    laws: np.ndarray  # segment: the covariance of her state, and its mean as a last row
    draws: np.ndarray  # segment, coordinate, draw
    nodes: np.ndarray  # division, coordinate: the first draw


class MemorySolver:
    def __init__(self, names: Sequence[str], rhythm: bool, layout: object, forest: Forest) -> None:
        self._names, self._rhythm, self._kernel = names, rhythm, _compiled(len(names))
        ends = forest.value[np.maximum(forest.stop - 1, 0)]
        age, fate = np.nan_to_num(ends[:, AGE]) * (forest.cell >= 0), ends[:, FATE]
        fate = fate * ((forest.cell >= 0) & ~np.isnan(ends[:, AGE]))
        kind = np.select([fate == DIVIDED, age > 0], [COMPLETE, CUT_SHORT], UNSEEN)
        heads = np.append(np.flatnonzero(forest.mother < 0), len(forest.mother))
        self._starts, law = np.unique(forest.values_at[heads[:-1]], return_inverse=True)
        has_daughters = np.isin(np.arange(len(kind)), forest.mother)
        log_age = np.log(np.where(age > 0, age, 1.0))
        self._lives = Lives(heads, forest.mother.copy(), law, kind, log_age, has_daughters)
        with np.errstate(divide="ignore"):  # a division at age zero is impossible
            stretch = np.log(np.where(kind == COMPLETE, age, 1.0)) * np.where(age > 0, -1, 1)
        self._stretch, self._exposure, self._deaths = (
            np.add.reduceat(own, 2 * heads[:-1]) for own in (stretch, age, 1.0 * (fate == DIED))
        )

    def terms(self, thetas: np.ndarray, keys: np.ndarray, samples: np.ndarray) -> np.ndarray:
        found, trees = np.empty((len(thetas), len(samples))), len(samples)
        keys = keys if keys.shape[1] else np.zeros(found.shape, np.uint64)
        room = self._room(int(np.diff(self._lives.heads).max()))
        for row, theta in enumerate(thetas):
            self._kernel(
                self._lives, *self._laws(theta), keys[row], samples, room, False, found[row]
            )
        death = thetas[:, self._starts + 2][:, self._lives.law].reshape(-1, trees)
        with np.errstate(divide="ignore", invalid="ignore"):
            dying = np.where(self._deaths > 0, self._deaths * np.log(death), 0.0)
        return found + self._stretch + dying - death * self._exposure

    def states(self, theta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """From the Gaussian posterior, whose mean and variance the sites match."""
        lives, size, (laws, scalars) = self._lives, len(self._names), self._laws(theta)
        trees, room = len(lives.law), self._room(len(lives.mother))
        keys = rng.integers(0, 2**64, trees, np.uint64)
        self._kernel(
            lives, laws, scalars, keys, np.ones(trees, np.int64), room, True, np.empty(trees)
        )
        law = np.repeat(lives.law, 2 * np.diff(lives.heads))
        kick, loading = laws[law, size + OWN_KICK], laws[law, size + LOADING]
        node, (centre, noise) = np.repeat(room.nodes, 2, axis=0), scalars[law].T
        x = node + np.sqrt(kick) * rng.standard_normal(node.shape)
        # A cell without daughters has her own kick drawn here, given her lifetime.
        mean, variance = centre + (node * loading).sum(axis=1), (kick * loading).sum(axis=1) + noise
        tail = log_ndtr((mean - lives.log_age) / np.sqrt(variance)) - rng.exponential(size=len(x))
        life = np.where(
            lives.kind == COMPLETE, lives.log_age, mean - np.sqrt(variance) * ndtri_exp(tail)
        )
        guess = centre + (x * loading).sum(axis=1) + np.sqrt(noise) * rng.standard_normal(len(x))
        x += kick * loading * ((life - guess) / variance * (lives.kind != UNSEEN))[:, None]
        x = np.where(lives.has_daughters[:, None], room.draws[: len(x), :, 0], x)
        return dict(zip(self._names, x.T, strict=True))

    def _room(self, divisions: int) -> Room:
        size, segments = len(self._names), 2 * divisions + 2  # and two to work in
        return Room(
            np.empty((segments, size + 1, size)),
            np.empty((divisions, 3, size, size + 2)),
            np.empty((segments, 3)),
            np.empty((segments, size + 1, size)),
            np.zeros((segments, size, 2 * PAIRS)),
            np.empty((divisions, size)),
        )

    def _laws(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each kind of tree: its matrix, variances, log median and variance of noise."""
        size, rhythm = len(self._names), self._rhythm
        owner, diagonal = np.arange(size).clip(max=size - 1 - rhythm), np.arange(size)
        fed, turn = size - 2 * rhythm > 1, 3 + 3 * (size - rhythm)
        values = theta[self._starts[:, None] + np.arange(turn + rhythm + fed)]
        memory, sd, shared = (values[:, 3 + kind + 3 * owner] for kind in range(3))
        laws, kick = np.zeros((len(values), size + 5, size)), sd * sd * (1 - memory * memory)
        laws[:, diagonal, diagonal], laws[:, size + LOADING, : size - rhythm] = memory, 1
        if rhythm:
            turned = memory[:, -1] * np.exp(2j * np.pi * values[:, turn])
            laws[:, size - 2, -2] = laws[:, size - 1, -1] = turned.real
            laws[:, size - 2, -1], laws[:, size - 1, -2] = turned.imag, -turned.imag
        laws[:, size + OWN_KICK], laws[:, size + SHARED_KICK] = kick * (1 - shared), kick * shared
        laws[:, size + AT_ROOT] = np.maximum(sd * sd - kick * (1 - shared), 0)
        if fed:
            slope, extra = fed_law(values[:, -1], memory[:, 0], memory[:, 1], sd[:, 1])
            variance, at_node = sd[:, 1] ** 2, laws[:, size + AT_ROOT, 1]
            slant = slope * variance / np.maximum(at_node, 1e-300)
            laws[:, 0, 1], laws[:, size + SLANT, 0] = values[:, -1], slant
            extra += slope * variance * (slope - slant)
            laws[:, size + AT_ROOT, 0] = np.maximum(laws[:, size + AT_ROOT, 0] + extra, 0)
        return laws, np.column_stack([np.log(values[:, 0]), values[:, 1] ** 2])


def _add_square(message: np.ndarray, law: np.ndarray, precision: float, pull: float) -> None:
    for i in range(SIZE):
        message[SIZE, i] += pull * law[SIZE + LOADING, i]
        for j in range(SIZE):
            message[i, j] += precision * law[SIZE + LOADING, i] * law[SIZE + LOADING, j]


def _blur(message: np.ndarray, variances: np.ndarray, steps: np.ndarray) -> tuple[float, float]:
    """Integrate out noise that is added to the state. Returns a log gain, and a squared factor."""
    level, factor = 0.0, 1.0
    for k in range(SIZE):
        narrowing = 1 / (1 + variances[k] * message[k, k])
        left = steps[k, SIZE + 1] = variances[k] * narrowing
        for i in range(SIZE + 1):
            steps[k, i] = message[i, k]
        level, factor = level + 0.5 * left * steps[k, SIZE] ** 2, factor * narrowing
        for i in range(SIZE + 1):
            for j in range(SIZE):
                message[i, j] -= left * steps[k, i] * steps[k, j]
        for i in range(SIZE + 1):
            steps[k, i] *= left
    return level, factor


def _spread(state: np.ndarray, steps: np.ndarray, scratch: np.ndarray) -> None:
    """The mean and covariance of a state, once the noise that `_blur` took out is added."""
    for k in range(SIZE - 1, -1, -1):
        variance = steps[k, SIZE + 1]
        for i in range(SIZE + 1):
            scratch[i, 0] = 0.0
            for j in range(SIZE):
                scratch[i, 0] += state[i, j] * ((j == k) - steps[k, j])
        for j in range(SIZE):
            variance += scratch[j, 0] * ((j == k) - steps[k, j])
            state[j, k] = state[k, j] = scratch[j, 0]
        state[k, k], state[SIZE, k] = variance, scratch[SIZE, 0] + steps[k, SIZE]


def _carried(
    source: np.ndarray, law: np.ndarray, up: bool, scratch: np.ndarray, into: np.ndarray
) -> None:
    """Add a message carried up through the inheritance matrix, or a state's law carried down."""
    for i in range(SIZE + 1):
        for j in range(SIZE):
            scratch[i, j] = 0.0
            for k in range(SIZE):
                scratch[i, j] += source[i, k] * (law[k, j] if up else law[j, k])
    for j in range(SIZE):
        into[SIZE, j] += scratch[SIZE, j]
        for i in range(SIZE):
            for k in range(SIZE):
                into[i, j] += (law[k, i] if up else law[i, k]) * scratch[k, j]


def _slanted(target: np.ndarray, slant: float, up: bool) -> None:
    """Take a root's message up through her slant, or her law down through it."""
    into, source = (1, 0) if up else (0, 1)
    for i in range((SIZE + 1) * (SIZE > 1)):
        target[i, into] += slant * target[i, source]
    for j in range(SIZE * (SIZE > 1)):
        target[into, j] += slant * target[source, j]


def _clear(target: np.ndarray) -> None:
    for i in range(SIZE + 1):
        for j in range(SIZE):
            target[i, j] = 0.0


def _up(lives: Lives, tree: int, base: int, law: np.ndarray, scalars: Any, room: Room) -> float:
    """The log-likelihood, with the sites in place of the tails."""
    (centre, noise, alone), level, factor = scalars, 0.0, 1.0
    node, scratch = room.messages[-1], room.messages[-2]
    for segment in range(2 * lives.heads[tree], 2 * lives.heads[tree + 1]):
        _clear(room.messages[segment - 2 * base])
    for division in range(lives.heads[tree + 1] - 1, lives.heads[tree] - 1, -1):
        steps, mother = room.steps[division - base], lives.mother[division]
        _clear(node)
        for sister in range(2):
            segment = 2 * division + sister
            own, site = room.messages[segment - 2 * base], room.sites[segment - 2 * base]
            inner, seen = lives.has_daughters[segment], lives.log_age[segment] - centre
            if lives.kind[segment] == COMPLETE:
                precision = 1 / (noise if inner else alone)
                _add_square(own if inner else node, law, precision, precision * seen)
                level, factor = (
                    level - 0.5 * precision * seen * seen - LOG_ROOT_TWO_PI,
                    factor * precision,
                )
            elif lives.kind[segment] == CUT_SHORT:
                _add_square(node, law, site[0], site[1])
                level += site[2]
            if inner:
                gain, narrowing = _blur(own, law[SIZE + OWN_KICK], steps[sister])
                level, factor = level + gain, factor * narrowing
                for i in range(SIZE + 1):
                    for j in range(SIZE):
                        node[i, j] += own[i, j]
        if mother < 0:
            _slanted(node, law[SIZE + SLANT, 0], True)
        gain, narrowing = _blur(
            node, law[SIZE + (AT_ROOT if mother < 0 else SHARED_KICK)], steps[SHARED]
        )
        level, factor = level + gain, factor * narrowing
        if mother >= 0:
            _carried(node, law, True, scratch, room.messages[mother - 2 * base])
        if not 1e-100 < factor < 1e100:
            level, factor = level + 0.5 * math.log(factor), 1.0
    return level + 0.5 * math.log(factor)


def _match(
    node: np.ndarray,
    law: np.ndarray,
    site: np.ndarray,
    least: float,
    alone: float,
    towards: np.ndarray,
) -> None:
    """Give a site the mass, mean and variance of her tail, and bring the node's law up to date."""
    mean = variance = 0.0
    for i in range(SIZE):
        towards[i, 0] = 0.0
        for j in range(SIZE):
            towards[i, 0] += node[i, j] * law[SIZE + LOADING, j]
        mean += node[SIZE, i] * law[SIZE + LOADING, i]
        variance += towards[i, 0] * law[SIZE + LOADING, i]
    widening = 1 / max(1 - variance * site[0], 1e-6)
    others, elsewhere = variance * widening, (mean - variance * site[1]) * widening
    scale = 1 / math.sqrt(others + alone)
    z, precision, pull, level = (elsewhere - least) * scale, 0.0, 0.0, 0.0
    if z < CERTAIN:
        level = log_below(z)
        ratio = math.exp(-0.5 * z * z - LOG_ROOT_TWO_PI - level)
        bend = min(max(ratio * (ratio + z), 0.0), 1.0) * scale * scale
        gain = 1 / (1 - others * bend)
        precision, slope = bend * gain, ratio * scale * gain
        pull = slope + precision * elsewhere
        level += 0.5 * (math.log(gain) - slope * slope * others / gain)
        level -= elsewhere * (pull - 0.5 * precision * elsewhere)
    more, further = precision - site[0], pull - site[1]
    site[0], site[1], site[2], share = precision, pull, level, 1 / (1 + variance * more)
    for i in range(SIZE):
        node[SIZE, i] += towards[i, 0] * (further - more * mean) * share
        for j in range(SIZE):
            node[i, j] -= towards[i, 0] * towards[j, 0] * more * share


def _down(lives: Lives, tree: int, base: int, law: np.ndarray, scalars: Any, room: Room) -> None:
    (centre, _, alone), node, scratch = scalars, room.laws[-1], room.laws[-2]
    for division in range(lives.heads[tree], lives.heads[tree + 1]):
        steps, mother = room.steps[division - base], lives.mother[division]
        _clear(node)
        if mother >= 0:
            _carried(room.laws[mother - 2 * base], law, False, scratch, node)
        _spread(node, steps[SHARED], scratch)
        if mother < 0:
            _slanted(node, law[SIZE + SLANT, 0], False)
        for segment in range(2 * division, 2 * division + 2):
            if lives.kind[segment] == CUT_SHORT:
                least = lives.log_age[segment] - centre
                _match(node, law, room.sites[segment - 2 * base], least, alone, scratch)
        for segment in range(2 * division, 2 * division + 2):
            if lives.has_daughters[segment]:
                copy(node, room.laws[segment - 2 * base], node.size)
                _spread(room.laws[segment - 2 * base], steps[segment % 2], scratch)


def _scatter(x: np.ndarray, steps: np.ndarray, key: np.uint64, shift: np.ndarray) -> None:
    for k in range(SIZE - 1, -1, -1):
        sd = math.sqrt(steps[k, SIZE + 1])
        for n in range(PAIRS):
            noise = sd * normal_from_word(subkey(key, k * PAIRS + n))
            shift[n], shift[PAIRS + n] = steps[k, SIZE] + noise, steps[k, SIZE] - noise
        for j in range(SIZE):
            for n in range(2 * PAIRS):
                shift[n] -= steps[k, j] * x[j, n]
        for n in range(2 * PAIRS):
            x[k, n] += shift[n]


def _weigh(
    lives: Lives,
    tree: int,
    base: int,
    law: np.ndarray,
    scalars: Any,
    room: Room,
    key: np.uint64,
    logs: np.ndarray,
) -> None:
    """Draw the factors. `logs` gets a row of log weights, and one of factors on the weights."""
    (centre, _, alone), node, work = scalars, room.draws[-1], room.draws[-2, 0]
    for n in range(2 * PAIRS):
        logs[0, n], logs[1, n] = 0.0, 1.0
    for division in range(lives.heads[tree], lives.heads[tree + 1]):
        steps, mother = room.steps[division - base], lives.mother[division]
        own = subkey(key, division - lives.heads[tree])
        for i in range(SIZE):
            for n in range(2 * PAIRS):
                node[i, n] = 0.0
            for j in range(SIZE * (mother >= 0)):
                for n in range(2 * PAIRS):
                    node[i, n] += law[i, j] * room.draws[mother - 2 * base, j, n]
        _scatter(node, steps[SHARED], subkey(own, SHARED), work)
        for n in range(2 * PAIRS * (SIZE > 1 and mother < 0)):
            node[0, n] += law[SIZE + SLANT, 0] * node[1, n]
        for i in range(SIZE):
            room.nodes[division - base, i] = node[i, 0]
        for segment in range(2 * division, 2 * division + 2):
            x, site = room.draws[segment - 2 * base], room.sites[segment - 2 * base]
            if lives.has_daughters[segment]:
                for i in range(SIZE):
                    for n in range(2 * PAIRS):
                        x[i, n] = node[i, n]
                _scatter(x, steps[segment % 2], subkey(own, segment % 2), work)
            if lives.kind[segment] != CUT_SHORT:
                continue
            least, scale = lives.log_age[segment] - centre, 1 / math.sqrt(alone)
            for n in range(2 * PAIRS):
                total = 0.0
                for i in range(SIZE):
                    total += law[SIZE + LOADING, i] * node[i, n]
                logs[0, n] -= site[2] + total * (site[1] - 0.5 * site[0] * total)
                z = (total - least) * scale
                if z < -CERTAIN or logs[1, n] < 1e-200:
                    logs[0, n] += log_below(z) + math.log(logs[1, n])
                    logs[1, n] = 1.0
                elif z < CERTAIN:
                    logs[1, n] *= 0.5 * math.erfc(-z * math.sqrt(0.5))


def _estimate(
    lives: Lives,
    laws: np.ndarray,
    centres: np.ndarray,
    keys: np.ndarray,
    samples: np.ndarray,
    room: Room,
    keep: bool,
    found: np.ndarray,
) -> None:
    """With `keep`, the room holds every tree's draws. Otherwise each tree uses it in turn."""
    logs = np.empty((2, 2 * PAIRS))
    for tree in range(len(found)):
        law, base = laws[lives.law[tree]], 0 if keep else lives.heads[tree]
        centre, noise = centres[lives.law[tree], 0], centres[lives.law[tree], 1]
        alone, censored = noise, False
        for i in range(SIZE):
            alone += law[SIZE + OWN_KICK, i] * law[SIZE + LOADING, i]
        for segment in range(2 * lives.heads[tree], 2 * lives.heads[tree + 1]):
            censored = censored or lives.kind[segment] == CUT_SHORT
            for k in range(3):
                room.sites[segment - 2 * base, k] = 0.0
        scalars = centre, noise, alone
        for sweep in range(1 + SWEEPS * censored):
            if sweep:
                _down(lives, tree, base, law, scalars, room)
            found[tree] = _up(lives, tree, base, law, scalars, room)
        batches = -(-samples[tree] // (2 * PAIRS)) * (censored or keep)
        top, total = -math.inf, 0.0
        for batch in range(batches):
            _weigh(
                lives, tree, base, law, scalars, room, subkey(subkey(keys[tree], 0), batch), logs
            )
            for n in range(2 * PAIRS):
                weight = logs[0, n] + math.log(logs[1, n])
                higher = max(top, weight)
                top, total = higher, total * math.exp(top - higher) + math.exp(weight - higher)
        if batches:
            found[tree] += top + math.log(total / (2 * PAIRS * batches))


@cache
def _compiled(size: int) -> Any:
    names: dict[str, Any] = {"SIZE": size}
    template: Any
    for template in (_add_square, _blur, _spread, _carried, _slanted, _clear, _match, _scatter):
        names[template.__name__] = lean_inline(specialised(template, **names))
    for stage in (_up, _down, _weigh):
        names[stage.__name__] = lean(specialised(stage, **names))
    return kernel(specialised(_estimate, **names))
