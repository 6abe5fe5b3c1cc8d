"""The exact likelihood of `cell-fates`: a sum over types, from the leaves of each tree up.

Lives are counted in frames, so few of them differ. The chance of each distinct one is worked out
once for each type, and the pass over the trees then only multiplies.
"""

import math
from typing import NamedTuple

import numpy as np

from distlineage.compiled.jit import kernel, lean, specialised
from distlineage.errors import InputError
from distlineage.lineages.fates import CENSORED, DIED, DIVIDED
from distlineage.lineages.forest import Forest
from distlineage.stochastic.models.built_in import lifetimes
from distlineage.stochastic.models.lives.points import AGE, FATE, MEASURED

log_density, log_survival = (
    lean(specialised(lifetimes.gamma_log_density)),
    lean(specialised(lifetimes.gamma_log_survival)),
)
WHOLE, EARLY, LATE = range(3)  # the part of the cycle that a stretch is in


class Lives(NamedTuple):
    mother: np.ndarray  # per division, like the next
    values_at: np.ndarray
    of_segment: np.ndarray  # segment, phase: a row of `stretches`, or -1 if nothing is scored
    stretches: np.ndarray  # the distinct ones: where its parameters start, part, fate and length


class FatesSolver:
    def __init__(self, types: int, phases: bool, forest: Forest) -> None:
        ends = forest.value[np.maximum(forest.stop - 1, 0)]
        scored = (forest.cell >= 0) & ~np.isnan(ends[:, AGE])
        parts = _phases(forest, ends, scored) if phases else [(WHOLE, ends[:, FATE], ends[:, AGE])]
        start = np.repeat(forest.values_at, 2)
        rows = np.stack([np.column_stack(np.broadcast_arrays(start, *own)) for own in parts], 1)
        counted = scored[:, None] & ((rows[..., 3] > 0) | (rows[..., 2] != CENSORED))
        stretches, position = np.unique(rows[counted], axis=0, return_inverse=True)
        of_segment = np.full(counted.shape, -1)
        of_segment[counted] = position.ravel()
        self._lives = Lives(forest.mother.copy(), forest.values_at.copy(), of_segment, stretches)
        self._types, self._trees = types, int((forest.mother < 0).sum())

    def terms(self, thetas: np.ndarray, keys: np.ndarray, samples: np.ndarray) -> np.ndarray:
        found, below = np.empty((len(thetas), self._trees)), self._room()
        _pass_up(self._lives, thetas, below, found)
        return found

    def states(self, theta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        below = self._room()
        _pass_up(self._lives, np.array([theta]), below, np.empty((1, self._trees)))
        kinds = _draw_down(self._lives, np.array(theta), below, rng.random(len(self._lives.mother)))
        return {f"type_{k + 1}": (kinds == k).astype(float) for k in range(self._types)}

    def _room(self) -> np.ndarray:
        return np.empty((len(self._lives.of_segment), self._types))


def _phases(forest: Forest, ends: np.ndarray, scored: np.ndarray) -> list[tuple[object, ...]]:
    """Her last reading is the time in G1, and in S-G2 if she got there."""
    read = forest.stop - forest.first > 1
    early, late = np.nan_to_num(forest.value[np.maximum(forest.stop - 2, 0), MEASURED:]).T * read
    age, fate = ends[:, AGE], ends[:, FATE]
    wrong = (abs(early + late - age) > 0.02 * age) | ((late <= 0) & (fate == DIVIDED))
    for segment in np.flatnonzero(scored & wrong)[:1]:
        raise InputError(
            f"A cell born at time {forest.start[segment]:g} lived for {age[segment]:g}, but has "
            f"{early[segment]:g} in G1 and {late[segment]:g} in S-G2. With `phases`, the two value "
            "columns are the times seen in each, which add up to her life; if she divided, both "
            "are above zero."
        )
    passed = late > 0
    return [(EARLY, np.where(passed, DIVIDED, fate), early), (LATE, fate * passed, late)]


@lean
def _log_chance(
    theta: np.ndarray, types: int, k: int, part: float, fate: float, time: float
) -> float:
    """`theta` starts with the cycles, cvs and deaths, and ends with those of the phases."""
    mean, cv, death, phased = (
        theta[k],
        theta[types + k],
        theta[2 * types + k],
        types * (types + 4) + 1,
    )
    if part == EARLY:
        mean *= theta[phased + k]
    elif part == LATE:
        mean *= 1 - theta[phased + k]
        cv, death = theta[phased + types + k], theta[phased + 2 * types + k]
    if fate == DIVIDED:
        return log_density(time, mean, cv) - death * time
    return log_survival(time, mean, cv) - death * time + (math.log(death) if fate == DIED else 0.0)


@kernel
def _pass_up(lives: Lives, thetas: np.ndarray, below: np.ndarray, found: np.ndarray) -> None:
    """Leaves in `below` the chance, up to a factor, of each cell's life and all after, by type."""
    types, count = below.shape[1], len(lives.stretches)
    chances, levels = np.ones((count + 1, types)), np.zeros(count + 1)
    for row in range(len(thetas)):
        theta = thetas[row]
        for i in range(count):
            start, part, fate, time = (
                lives.stretches[i, 0],
                lives.stretches[i, 1],
                lives.stretches[i, 2],
                lives.stretches[i, 3],
            )
            top = -1e300
            for k in range(types):
                chances[i, k] = _log_chance(theta[int(start) :], types, k, part, fate, time)
                top = max(top, chances[i, k])
            levels[i] = top
            for k in range(types):
                chances[i, k] = math.exp(chances[i, k] - top)
        below[:] = 1.0
        tree, level = found.shape[1] - 1, 0.0
        for division in range(len(lives.mother) - 1, -1, -1):
            a, b, mother = 2 * division, 2 * division + 1, lives.mother[division]
            for segment in range(a, b + 1):
                for phase in range(lives.of_segment.shape[1]):
                    own = lives.of_segment[segment, phase]
                    if own >= 0:
                        level += levels[own]
                        for k in range(types):
                            below[segment, k] *= chances[own, k]
            rows = lives.values_at[division] + 3 * types
            if mother < 0:
                total = 0.0
                for k in range(types):
                    total += theta[rows + types * types + k] * below[a, k]
                found[row, tree], tree, level = level + math.log(total), tree - 1, 0.0
                continue
            together, top = theta[rows + types * (types + 1)], 0.0
            for j in range(types):
                first = second = both = 0.0
                for k in range(types):
                    chance = theta[rows + j * types + k]
                    first, second = first + chance * below[a, k], second + chance * below[b, k]
                    both += chance * below[a, k] * below[b, k]
                below[mother, j] *= together * both + (1 - together) * first * second
                top = max(top, below[mother, j])
            if 0 < top < 1e-30:
                level += math.log(top)
                for j in range(types):
                    below[mother, j] /= top


@kernel
def _draw_down(
    lives: Lives, theta: np.ndarray, below: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Each segment's type. Sisters are drawn as a pair."""
    types = below.shape[1]
    kinds, pairs = np.zeros(len(below), np.int64), np.zeros(types * types)
    for division, mother in enumerate(lives.mother):
        rows, total = lives.values_at[division] + 3 * types, 0.0
        row = rows + types * (kinds[mother] if mother >= 0 else types)
        together = theta[rows + types * (types + 1)]
        for pair in range(len(pairs)):
            a, b = divmod(pair, types)
            chance = theta[row + a] * (together * (a == b) + (1 - together) * theta[row + b])
            total += chance * below[2 * division, a] * below[2 * division + 1, b]
            pairs[pair] = total
        pair = 0
        while pair < len(pairs) - 1 and pairs[pair] <= uniforms[division] * total:
            pair += 1
        kinds[2 * division], kinds[2 * division + 1] = divmod(pair, types)
    return kinds
