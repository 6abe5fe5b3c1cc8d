"""The posterior in the sampler's coordinates, and the scheme by which its likelihood is estimated.

Plainly, every proposal gets fresh random numbers. The noise then grows with the trees, and
keeping it near 1 costs trees² a step. With many trees a chain instead keeps a key for each tree,
and the filter resamples by the weights of a fixed anchor near the posterior mode. For fixed keys
the estimate is then smooth in the parameters, so its noise cancels from the acceptance ratio.
Keys are renewed by a move of their own, tree by tree. The estimate's mean is the same
either way, but for the bias of order 1 / particles that `pairwise` has in any case.
"""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from distlineage.stochastic.likelihoods import tuning
from distlineage.stochastic.likelihoods.choosing import choose
from distlineage.stochastic.likelihoods.estimator import Estimator
from distlineage.stochastic.likelihoods.hints import relearn
from distlineage.stochastic.likelihoods.placement import division_costs
from distlineage.stochastic.likelihoods.route import DERIVED, SOLVED, Route
from distlineage.stochastic.parameters.space import ParameterSpace
from distlineage.stochastic.samplers.mixture import Mixture

FEWEST_ANCHORED_TREES = 6
ANCHORED_GAIN = 3.0  # steering doubles the work of an estimate, and renewing keys takes steps
TREE_NOISE_WEIGHT = 0.5  # a refused key holds back one tree, a refused step the whole chain
SOUND_SD = 2.5  # noise under which a trial of anchors need not be repeated
PILOT_POINTS = 8


@dataclass
class Scheme:
    allotment: tuning.Allotment
    anchors: Mixture | None = None

    @property
    def route(self) -> Route:
        return self.allotment.effort.route

    def by(self, **changes: Any) -> "Scheme":
        """With these changes to its route."""
        return replace(
            self, allotment=replace(self.allotment, route=replace(self.route, **changes))
        )


class Target:
    def __init__(self, space: ParameterSpace, estimator: Estimator, by_tree: bool = False) -> None:
        """With `by_tree`, keys and terms are per tree even without anchors."""
        self.space, self.estimator, self._by_tree = space, estimator, by_tree
        # The points and keys of coming steps, in order, and the terms of those made ahead of time.
        self.coming: Iterator[tuple[np.ndarray, np.ndarray]] = iter(())
        self._ahead: dict[bytes, np.ndarray] = {}
        self._ahead_by: tuple[Any, ...] = ()

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        return -0.5 * (np.square(z).sum(axis=-1) + z.shape[-1] * math.log(2 * math.pi))

    def keys(self, rng: np.random.Generator, scheme: Scheme, *shape: int) -> np.ndarray:
        each = scheme.anchors or (self._by_tree and not scheme.route.exact)
        return tuning.random_keys(rng, *shape, self.estimator.trees if each else 1)

    def terms(self, z: np.ndarray, keys: np.ndarray, scheme: Scheme) -> np.ndarray:
        """Log-likelihood estimates at (..., dimension), one for each key."""
        coming, self.coming, effort = self.coming, iter(()), scheme.allotment.effort
        if scheme.anchors or self._by_tree:
            return self._estimate(z, keys, scheme, "tree")
        if not (self._ahead_by and all(map(operator.is_, effort, self._ahead_by))):
            self._ahead, self._ahead_by = {}, effort
        if (
            self._ahead
            and (found := self._ahead.pop(z.tobytes() + keys.tobytes(), None)) is not None
        ):
            return found
        spare = self.estimator.rows_at_once // max(math.prod(z.shape[:-1]), 1) - 1
        new = (pair for pair in coming if pair[0].tobytes() + pair[1].tobytes() not in self._ahead)
        if not (extra := list(islice(new, max(spare, 0)))):
            return self._estimate(z, keys, scheme, "total")
        points, all_keys = map(np.stack, zip((z, keys), *extra, strict=True))
        first, *later = self._estimate(points, all_keys, scheme, "total")
        self._ahead.update(
            {a.tobytes() + b.tobytes(): own for (a, b), own in zip(extra, later, strict=True)}
        )
        return first

    def anchor_of(self, z: np.ndarray, anchors: Mixture) -> np.ndarray:
        """The nearest anchor, or -1 if all are too far to steer by, as at high temperatures."""
        distances = anchors.distances(z)
        return np.where(
            distances.min(axis=-1) < 12 * z.shape[-1] + 40, distances.argmin(axis=-1), -1
        )

    def _estimate(self, z: np.ndarray, keys: np.ndarray, scheme: Scheme, grain: str) -> np.ndarray:
        flat, steering = z.reshape(-1, z.shape[-1]), None
        if scheme.anchors:
            centres = self.space.theta(scheme.anchors.means)
            nearest = self.anchor_of(flat, scheme.anchors)
            # At an anchor itself, a filter that steers itself gives the same for half the work.
            alone = (nearest < 0) | (flat == scheme.anchors.means[nearest]).all(axis=1)
            steering = np.where(alone[:, None], np.nan, centres[nearest])
        terms = self.estimator.estimate(
            self.space.theta(flat),
            keys.reshape(len(flat), -1),
            scheme.allotment.effort,
            steering=steering,
            grain=grain,
        )
        return terms.reshape(*z.shape[:-1], -1)

    def relearned(self, scheme: Scheme, points: np.ndarray, rng: np.random.Generator) -> Scheme:
        thetas = self.space.theta(rng.choice(points, PILOT_POINTS))
        return replace(scheme, allotment=relearn(scheme.allotment, self.estimator, thetas, rng))

    def chosen(self, scheme: Scheme, points: np.ndarray, rng: np.random.Generator) -> Scheme:
        thetas = self.space.theta(rng.choice(points, 4 * PILOT_POINTS))
        allotment = choose(scheme.allotment, self.estimator, thetas, rng)
        same = allotment.effort.route.key[:2] == scheme.route.key[:2]
        return Scheme(allotment, scheme.anchors if same else None)

    def roughness(self, scheme: Scheme, points: np.ndarray, rng: np.random.Generator) -> float:
        """The sd, over these points, of what a derived guide's messages alone leave out."""
        points = points[rng.choice(len(points), 2 * PILOT_POINTS)]
        keys = self.keys(rng, scheme, len(points))
        rough, fine = (self.terms(points, keys, scheme.by(rough=own)) for own in (True, False))
        with np.errstate(invalid="ignore"):
            low, high = np.quantile((fine - rough).sum(axis=-1), [0.16, 0.84])
        return float(np.nan_to_num((high - low) / 2, nan=np.inf))

    def retuned(
        self,
        scheme: Scheme,
        points: np.ndarray,
        anchors: Callable[[], Mixture],
        rng: np.random.Generator,
        target_sd: float = tuning.TARGET_SD,
        growth: float = 4.0,
    ) -> Scheme:
        """One round of tuning at typical points, which also decides whether anchors pay."""
        estimator, old = self.estimator, scheme.allotment
        points = points[rng.choice(len(points), PILOT_POINTS, replace=len(points) < PILOT_POINTS)]
        fresh = tuning.measure(estimator, self.space.theta(points), old.effort, rng)
        # Anchors save particles, which is no gain if the fewest would do without them.
        at_fewest = fresh[0] @ old.particles / tuning.fewest(scheme.route)
        easy = scheme.route.guide in (DERIVED, SOLVED) and at_fewest < ANCHORED_GAIN * target_sd**2
        declined = old.rounds and old.sd < SOUND_SD and not scheme.anchors
        if estimator.trees < FEWEST_ANCHORED_TREES or easy or declined:
            return Scheme(tuning.retune(old, estimator, *fresh, target_sd, growth))
        anchored = self._anchored_noise(trial := Scheme(old, anchors()), points, rng)
        reluctance = 0.7 if scheme.anchors else 1.0
        pays = anchored[0].sum() * ANCHORED_GAIN * reluctance < fresh[0].sum()
        if estimator.settings.particles != "auto":
            pays = pays and fresh[0].sum() > 2 * target_sd**2
        if pays != bool(scheme.anchors):
            old = replace(old, need=np.zeros_like(old.need))
        variance, total = anchored if pays else fresh
        allotment = tuning.retune(old, estimator, variance, total, target_sd, growth)
        return Scheme(allotment, trial.anchors if pays else None)

    def with_more_particles(self, scheme: Scheme, trees: np.ndarray, factor: int) -> Scheme:
        """For the trees that are marked. It is the same scheme if no more are allowed."""
        old = scheme.allotment.particles
        new = np.where(trees[self.estimator.tree], factor * old, old)
        work = new @ division_costs(self.estimator.forest)
        fixed = self.estimator.settings.particles != "auto"
        if fixed or new.max() > tuning.MOST or work > tuning.MOST_WORK:
            return scheme
        return replace(scheme, allotment=replace(scheme.allotment, particles=new))

    def _anchored_noise(
        self, trial: Scheme, points: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """What does not cancel must be small in all, and each tree's noise small for its move."""
        repeats = tuning.REPEATS // len(points)
        keys = np.tile(self.keys(rng, trial, repeats), (len(points), 1, 1))
        terms = self._estimate(np.repeat(points[:, None], repeats, axis=1), keys, trial, "division")
        with np.errstate(invalid="ignore"):
            uncancelled = (terms - terms.mean(axis=0)) * math.sqrt(len(points) / (len(points) - 1))
        whole, kept = tuning.spread(terms), tuning.spread(uncancelled)
        share = TREE_NOISE_WEIGHT / self.estimator.trees
        return kept[0] + share * whole[0], kept[1] + share * whole[1]
