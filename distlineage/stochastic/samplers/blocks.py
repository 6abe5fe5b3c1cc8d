"""Moves for parameters that differ between many conditions or movies.

Given the shared parameters, the conditions are independent, and so are the movies. So every one of
them proposes a move at once, one pass over the data scores them all, and each accepts or refuses on
its own trees. A sweep then costs the same few passes however many there are.

A shared parameter may be tied closely to the local ones, and could hardly move while they stood
still. So they move with it, along their regression on it. That is a shear, and needs no Jacobian.

Movies are described in two ways, in turn: by their own values, which suits movies that pin those
down, and by their departures in units of the spread between them, which suits movies that do not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from distlineage.stochastic.parameters.varied_space import VariedSpace
from distlineage.stochastic.samplers.chains import JUMP, WALK, Chains, Record, decide, renew
from distlineage.stochastic.samplers.mixture import Mixture, fit_mixture, single, stack
from distlineage.stochastic.samplers.target import Scheme, Target

POOR_JUMPS, DETAILED = 0.35, 3  # the acceptance below which a block gets so many components
FROM_THE_PRIOR = 8  # sweeps, of which one offers each block a draw from its prior
JUMP_EFFORT = 0.25  # of the local jumps' acceptance, below which walks join every sweep


@dataclass
class Part:
    """Proposals for some blocks of coordinates. The shared ones are a single block."""

    proposals: Mixture  # stacked by block: of what is left after the regression
    slopes: np.ndarray  # block, coordinate, shared coordinate
    log_step: np.ndarray  # per block, like the next
    jumps: np.ndarray  # the running rate at which they are accepted


@dataclass
class View:
    """One description of the coordinates, with what has been learned of the posterior in it."""

    centred: bool
    parts: list[Part]  # the shared coordinates, and then each level that varies


class Blocks:
    def __init__(self, space: VariedSpace, target: Target) -> None:
        self._space, self._target, variation = space, target, space.variation
        estimator = target.estimator
        tree = estimator.data.tree[estimator.forest.cell[::2][estimator.forest.mother < 0]]
        found = (
            (space.of_conditions, variation.condition_of_tree),
            (space.of_movies, variation.group_of_tree),
        )
        # For the shared coordinates and each level: its blocks' coordinates, and each tree's block.
        self._levels = [(space.shared[None], np.zeros(len(tree), np.int64))]
        self._levels += [(places, of_tree[tree]) for places, of_tree in found if places.size]
        self._condition_of_movie = np.zeros(len(variation.groups), np.int64)
        if variation.groups:
            self._condition_of_movie[variation.group_of_tree] = variation.condition_of_tree

    def _seen(self, z: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """Rows of z in a view, and the log prior density there of each coordinate."""
        if not centred:
            return z.copy(), -0.5 * z * z
        shift, stretch = self._space.centring(z)
        return shift + stretch * z, -0.5 * z * z - np.log(stretch)

    def _unseen(self, v: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """The inverse. The centring depends only on coordinates that it leaves as they are."""
        if not centred:
            return v, -0.5 * v * v
        shift, stretch = self._space.centring(v)
        z = ((v - shift) / stretch).clip(-1e100, 1e100)
        return z, -0.5 * z * z - np.log(stretch)

    def learn(self, draws: np.ndarray, old: list[View] | None) -> list[View]:
        """From rows of draws."""
        views, shared = [], self._space.shared
        for number, centred in enumerate([False, True][: 1 + bool(self._space.of_movies.size)]):
            v, parts = self._seen(draws, centred)[0], []
            for level, (places, _) in enumerate(self._levels):
                local, before = v[:, places], old and old[number].parts[level]
                slopes = (
                    _slopes(local, v[:, shared])
                    if level
                    else np.zeros((*places.shape, len(shared)))
                )
                left = (local - np.einsum("bls,ns->nbl", slopes, v[:, shared])).swapaxes(0, 1)
                jumps = before.jumps if before else np.full(len(places), 0.3)
                detailed = (jumps < POOR_JUMPS) & (len(draws) >= 1000)
                fitted = [
                    fit_mixture(own, DETAILED) if more and own.size else single(own)
                    for own, more in zip(left, detailed, strict=True)
                ]
                first = np.full(len(places), np.log(1.0 / np.sqrt(max(places.shape[1], 1))))
                parts.append(
                    Part(stack(fitted), slopes, before.log_step if before else first, jumps)
                )
            views.append(View(centred, parts))
        return views

    def sweep(
        self,
        chains: Chains,
        views: list[View],
        scheme: Scheme,
        number: int,
        adapting: bool,
        rng: np.random.Generator,
    ) -> Record:
        accepted = []
        for view in views:
            for level, part in enumerate(view.parts):
                if not self._levels[level][0].size:
                    continue
                walks = number % 2 or adapting or np.quantile(part.jumps, 0.1) < JUMP_EFFORT
                for kind in (JUMP, WALK)[: 1 + bool(walks)]:
                    rate = self._move(chains, view, level, scheme, kind, rng)
                    accepted.append(rate.mean(axis=1))
                    if adapting and kind == JUMP:
                        part.jumps = part.jumps + (rate.mean(axis=0) - part.jumps) / 24
                    elif adapting:
                        miss = rate.mean(axis=0) - (0.2 if scheme.route.noisy else 0.3)
                        least = (
                            np.log(0.3 / np.sqrt(part.slopes.shape[1]))
                            if scheme.route.noisy and number > 32
                            else -9
                        )
                        part.log_step = np.clip(
                            part.log_step + 3 * miss / (number + 4) ** 0.5, least, 2
                        )
        if number % FROM_THE_PRIOR == 0:
            for level in range(1, len(self._levels)):
                self._move(chains, views[0], level, scheme, None, rng)
        if scheme.anchors:
            renew(chains, self._target, scheme, rng)
        count = len(chains.z)
        none = np.zeros((count, 0)), np.zeros(count, bool), np.full(count, np.nan)
        return Record(JUMP, np.mean(accepted, axis=0)[:, None], *none)

    def _offsets(self, v: np.ndarray, part: Part) -> np.ndarray:
        return np.einsum("bls,ns->nbl", part.slopes, v[:, self._space.shared])

    def _move(
        self,
        chains: Chains,
        view: View,
        level: int,
        scheme: Scheme,
        kind: int | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """With no `kind`, a draw from the prior. Returns the chances, as (chain, block)."""
        (places, of_tree), part, count = self._levels[level], view.parts[level], len(chains.z)
        old, old_prior = self._seen(chains.z[:, 0], view.centred)
        new, offsets = old.copy(), self._offsets(old, part)
        left = old[:, places] - offsets
        if kind == JUMP:
            proposed = part.proposals.sample(rng, count)
            back = part.proposals.log_density(left) - part.proposals.log_density(proposed)
        elif kind == WALK:
            proposed, back = (
                left + np.exp(part.log_step)[:, None] * part.proposals.steps(rng, count),
                0.0,
            )
        else:
            proposed = rng.standard_normal(left.shape) - offsets
            back = 0.5 * (np.square(proposed + offsets) - np.square(old[:, places])).sum(axis=-1)
        new[:, places] = proposed + offsets
        for (below, _), own in zip(self._levels[1:], view.parts[1:] * (level == 0), strict=False):
            new[:, below] += self._offsets(new - old, own)
        z, prior = self._unseen(new, view.centred)
        keys = chains.keys if scheme.anchors else self._target.keys(rng, scheme, count, 1)
        terms = self._target.terms(z[:, None], keys, scheme)
        owner = self._owners(level)
        with np.errstate(invalid="ignore"):
            gain = _sums(terms[:, 0], of_tree, len(places)) - _sums(
                chains.terms[:, 0], of_tree, len(places)
            )
        ratio = (
            np.where(np.isnan(gain), 0.0, gain)
            + _sums(prior - old_prior, owner, len(places))
            + back
        )
        accepted, chance = decide(np.nan_to_num(ratio, nan=-np.inf), rng)
        np.copyto(chains.z[:, 0], z, where=accepted[:, owner] & (owner >= 0))
        np.copyto(chains.terms[:, 0], terms[:, 0], where=accepted[:, of_tree])
        if keys.shape[-1] == len(of_tree):
            np.copyto(chains.keys[:, 0], keys[:, 0], where=accepted[:, of_tree])
        return chance

    def _owners(self, level: int) -> np.ndarray:
        """For each coordinate, the block whose move may change it, or -1."""
        places = self._levels[level][0]
        owner = np.full(self._space.dimension, -1 if level else 0)
        if places is self._space.of_conditions:
            owner[self._space.of_movies] = self._condition_of_movie[:, None]
        owner[places] = np.arange(len(places))[:, None]
        return owner

    def weigh(self, views: list[View], scheme: Scheme, rng: np.random.Generator) -> float:
        """The log of an unbiased estimate of the evidence.

        One draw of the outer coordinates is weighed by importance. Given it, each block of the last
        level is an integral of its own, which several draws estimate.
        """
        (places, of_tree), space, last = self._levels[-1], self._space, views[-1]
        z, weight = np.zeros((1, space.dimension)), 0.0
        for (outer, _), part in zip(self._levels[:-1], last.parts, strict=False):
            left = part.proposals.sample(rng, 1)
            z[:, outer] = left + self._offsets(z, part)
            weight += (
                self._target.log_prior(z[0, outer.ravel()]) - part.proposals.log_density(left).sum()
            )
        each = int(np.clip(len(places) // len(views), 4, 48))
        rows = []
        for view in views:
            v, part = np.tile(z, (each, 1)), view.parts[-1]
            v[:, places] = part.proposals.sample(rng, each) + self._offsets(v, part)
            rows.append(self._unseen(v, view.centred)[0])
        z, densities = np.vstack(rows), []
        for view in views:
            (v, prior), part = self._seen(z, view.centred), view.parts[-1]
            own = part.proposals.log_density(v[:, places] - self._offsets(v, part))
            densities.append(
                own - prior[:, places].sum(axis=-1) + 0.5 * places.shape[1] * np.log(2 * np.pi)
            )
        terms = self._target.terms(z, self._target.keys(rng, scheme, len(z)), scheme)
        logs = (
            _sums(terms, of_tree, len(places)) - logsumexp(densities, axis=0) + np.log(len(views))
        )
        return float(weight + (logsumexp(logs, axis=0) - np.log(len(z))).sum())


def _sums(values: np.ndarray, owner: np.ndarray, count: int) -> np.ndarray:
    """Rows of values, added up by owner. Those of owner -1 are left out."""
    return np.array([np.bincount(owner + 1, row, count + 1)[1:] for row in values])


def _slopes(local: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The regression of (draw, block, coordinate) on (draw, coordinate).

    Its errors would add up over many blocks. So each block's slopes are drawn towards the mean of
    all, by as much as the two halves of the draws disagree on how they differ from it.
    """
    if not shared.shape[1]:
        return np.zeros((*local.shape[1:], 0))
    scale, whitening = local.std(axis=0) + 1e-12, np.linalg.inv(single(shared).scales[0])
    white, standard = (
        (shared - shared.mean(axis=0)) @ whitening.T,
        (local - local.mean(axis=0)) / scale,
    )
    halves = np.array(
        [
            np.linalg.lstsq(x - x.mean(axis=0), y.reshape(len(y), -1))[0].T.reshape(
                *scale.shape, -1
            )
            for x, y in zip(np.array_split(white, 2), np.array_split(standard, 2), strict=True)
        ]
    )
    common = halves.mean(axis=1, keepdims=True)
    found = 0.0
    for own in (common, halves - common):
        signal = np.maximum((own[0] * own[1]).sum(axis=(0, 2), keepdims=True), 0)
        mean = own.mean(axis=0)
        found = found + mean * signal / (np.square(mean).sum(axis=(0, 2), keepdims=True) + 1e-300)
    return (found * scale[..., None]) @ whitening
