"""Hidden states given all the readings of a tree, from one recorded run of the pairwise filter.

Tracing a division's final particles back through its resampling gives paths for both sisters.
Their weights are then corrected as in belief propagation: a pass up the tree brings in the
readings of descendants, and a pass down those of other branches. With enough particles this is
the exact smoother, even where the pairwise likelihood is not the exact one. Where too few
particles would carry a product of such messages, the farther of them is left out; that happens
when readings are so informative that it says little.
"""

from dataclasses import replace

import numpy as np

from distlineage.compiled.jit import kernel
from distlineage.compiled.tiles import TILE
from distlineage.data.forest import Forest, extract
from distlineage.likelihood.plan import Recording
from distlineage.likelihood.settings import Likelihood
from distlineage.likelihood.shard import PieceFilter
from distlineage.models.protocol import Guide, Model

MOST_BYTES = 150e6
FEWEST_EFFECTIVE = 25


class TreeSmoother:
    """For one tree, given as some `divisions` of a forest. `readings` are hers in that forest."""

    def __init__(
        self, model: Model, settings: Likelihood, forest: Forest, divisions: np.ndarray, most: int
    ) -> None:
        self._forest, self.readings = extract(forest, divisions)
        self._filter = PieceFilter.whole(model, replace(settings, method="pairwise"), self._forest)
        self._guide = model.guide if settings.guided and model.guide else Guide()
        self._states, self._width = len(model.states), len(model.states) + len(self._guide.states)
        room = MOST_BYTES / ((len(self.readings) + 2 * len(divisions)) * (8 * self._width + 4))
        self.particles = int(min(most, room)) // TILE * TILE

    def draw(
        self,
        theta: np.ndarray,
        count: int,
        rng: np.random.Generator,
        hints: np.ndarray | None = None,
    ) -> np.ndarray | None:
        """States as (reading, draw, variable), or None if the filter fails."""
        forest, n = self._forest, self.particles
        recording = Recording.empty(forest, n, self._width)
        own_hints = None if hints is None else hints[self.readings]
        terms = self._filter.once(theta, np.full(len(forest.mother), n), rng, own_hints, recording)
        if not np.isfinite(terms).all():
            return None
        _trace_back(forest, recording.picks, recording.origin)
        weights = _smoothed_weights(forest.mother, recording.origin, recording.log_weights)
        points = (np.arange(count) + rng.random((len(weights), 1))) / count
        totals = np.cumsum(weights, axis=1)
        chosen = np.array(
            [np.searchsorted(*pair) for pair in zip(totals, points * totals[:, -1:], strict=True)]
        )
        segment = np.repeat(np.arange(len(weights)), forest.stop - forest.first)
        ancestors = np.take_along_axis(recording.picks, chosen[segment], axis=1).astype(np.int64)
        past = self._unpack(recording.states, np.arange(len(segment)), ancestors)
        if self._guide.reveal:
            past = self._guide.reveal(past, self._unpack(recording.ends, segment, chosen[segment]))
        return np.stack(past[: self._states], axis=-1)

    def _unpack(
        self, tiles: np.ndarray, rows: np.ndarray, particles: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        first = particles + particles // TILE * TILE * (self._width - 1)
        return tuple(
            tiles[rows[:, None], first + variable * TILE] for variable in range(self._width)
        )


@kernel
def _trace_back(forest: Forest, picks: np.ndarray, origin: np.ndarray) -> None:
    """Make both say, for each final particle, which one it descends from at that point."""
    line = np.empty(picks.shape[1], np.uint32)
    for division in range(len(origin)):
        for i in range(len(line)):
            line[i] = i
        a, b = forest.stop[2 * division] - 1, forest.stop[2 * division + 1] - 1
        first_a, first_b = forest.first[2 * division], forest.first[2 * division + 1]
        while a >= first_a or b >= first_b:
            second = a < first_a or (b >= first_b and forest.time[b] >= forest.time[a])
            reading = b if second else a
            a, b = a - (not second), b - second
            for i in range(len(line)):
                line[i] = picks[reading, line[i]]
            for i in range(len(line)):
                picks[reading, i] = line[i]
        for i in range(len(line)):
            line[i] = origin[division, line[i]]
        for i in range(len(line)):
            origin[division, i] = line[i]


def _product(weights: np.ndarray, message: np.ndarray) -> np.ndarray | None:
    product = weights * message
    total = product.sum()
    enough = total > 0 and np.square(product / total).sum() * FEWEST_EFFECTIVE <= 1
    return product / total if enough else None


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 1e-200)


def _smoothed_weights(
    mother: np.ndarray, origin: np.ndarray, log_weights: np.ndarray
) -> np.ndarray:
    """Per segment, the weight of each of its division's final particles."""
    filtered = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    filtered /= filtered.sum(axis=1, keepdims=True)
    joint, sent = filtered.copy(), np.empty_like(filtered)
    own = np.repeat(filtered, 2, axis=0)  # given each sister's own descendants only
    complete = np.ones(len(mother), bool)
    for division in range(len(mother) - 1, 0, -1):
        above = mother[division] // 2
        source = (
            joint[division] if complete[division] else own[2 * division : 2 * division + 2].mean(0)
        )
        sent[division] = own[mother[division]] = np.bincount(
            origin[division], source, origin.shape[1]
        )
        product = _product(joint[above], _ratio(sent[division], filtered[above]))
        complete[above] &= product is not None
        joint[above] = joint[above] if product is None else product
    smoothed = np.where(np.repeat(complete, 2)[:, None], np.repeat(joint, 2, axis=0), own)
    for division in range(1, len(mother)):
        elsewhere = _ratio(smoothed[mother[division]], sent[division])[origin[division]]
        for segment in (2 * division, 2 * division + 1):
            product = _product(smoothed[segment], elsewhere)
            smoothed[segment] = smoothed[segment] if product is None else product
    return smoothed
