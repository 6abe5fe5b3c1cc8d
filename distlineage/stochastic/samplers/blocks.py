"""Moves for parameters that differ between many conditions or movies.

Given the shared parameters, the conditions are independent, and so are the movies. So every one of
them proposes a move at once, one pass over the data scores them all, and each accepts or refuses on
its own terms. A sweep then costs the same few passes however many there are.

A shared parameter may be tied closely to the local ones, and could hardly move while they stood
still. So they move with it, along their regression on it. That is a shear, and needs no Jacobian.

Movies are described in two ways, in turn: by their own values, which suits movies that pin those
down, and by their departures in units of the spread between them, which suits movies that do not.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp

from distlineage.results.checkpoint import SUPPLIED
from distlineage.stochastic.samplers.hierarchy import Hierarchy
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.kernels import (
    INDEPENDENCE,
    WALK,
    Chains,
    Density,
    Info,
    decide,
    renew_auxiliary,
)
from distlineage.stochastic.samplers.mixture import Mixture, fit_mixture, single, stack
from distlineage.stochastic.samplers.moves import Moves
from distlineage.stochastic.samplers.target import log_prior

PRIOR = "prior"  # the name of a move that proposes from the prior
POOR_PROPOSAL, DETAILED = 0.35, 3  # the acceptance below which a block gets so many components
FROM_THE_PRIOR = 8  # sweeps, of which one offers each block a draw from its prior
NEEDS_WALKS = 0.25  # the acceptance of independence proposals below which every sweep walks too


@dataclass(frozen=True, eq=False)
class Proposals:
    """For the blocks of one level."""

    mixtures: Mixture  # stacked by block: of what is left after the regression
    slopes: np.ndarray  # block, coordinate, shared coordinate
    log_step: np.ndarray  # per block, like the next
    acceptance: np.ndarray  # the running rate, of independence proposals

    def adapted(self, move: str, chances: np.ndarray, sweep: int, noisy: bool) -> "Proposals":
        if move == INDEPENDENCE:
            change = (chances.mean(axis=0) - self.acceptance) / 24
            return replace(self, acceptance=self.acceptance + change)
        miss = chances.mean(axis=0) - (0.2 if noisy else 0.3)
        least = np.log(0.3 / np.sqrt(self.slopes.shape[1])) if noisy and sweep > 32 else -9
        log_step = np.clip(self.log_step + 3 * miss / (sweep + 4) ** 0.5, least, 2)
        return replace(self, log_step=log_step)


@dataclass(frozen=True, eq=False)
class View:
    """One description of the coordinates, with what has been learned of the posterior in it."""

    centred: bool
    levels: list[Proposals]


@dataclass(frozen=True, eq=False)
class BlockMoves(Moves):
    hierarchy: Hierarchy = field(metadata=SUPPLIED)
    views: list[View] = field(default_factory=list)

    @property
    def description(self) -> str:
        return "Metropolis within Gibbs"

    def _seen(self, z: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """Rows of z in a view, and the log prior density there of each coordinate."""
        if not centred:
            return z.copy(), -0.5 * z * z
        shift, stretch = self.hierarchy.centring(z)
        return shift + stretch * z, -0.5 * z * z - np.log(stretch)

    def _unseen(self, v: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """The inverse. The centring depends only on coordinates that it leaves as they are."""
        if not centred:
            return v, -0.5 * v * v
        shift, stretch = self.hierarchy.centring(v)
        z = ((v - shift) / stretch).clip(-1e100, 1e100)
        return z, -0.5 * z * z - np.log(stretch)

    def _shared(self, v: np.ndarray) -> np.ndarray:
        return v[:, self.hierarchy.shared.coordinates[0]]

    def _offsets(self, v: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return np.einsum("bls,ns->nbl", slopes, self._shared(v))

    def fitted(self, draws: np.ndarray) -> Self:
        """To rows of draws."""
        views = []
        for number, centred in enumerate((False, True) if self.hierarchy.movies else (False,)):
            v = self._seen(draws, centred)[0]
            levels = [
                self._fit_level(v, depth, self.views[number].levels[depth] if self.views else None)
                for depth in range(len(self.hierarchy.levels))
            ]
            views.append(View(centred, levels))
        return replace(self, views=views)

    def _fit_level(self, v: np.ndarray, depth: int, before: Proposals | None) -> Proposals:
        places, shared = self.hierarchy.levels[depth].coordinates, self._shared(v)
        local = v[:, places]
        slopes = _slopes(local, shared) if depth else np.zeros((*places.shape, shared.shape[1]))
        residuals = (local - self._offsets(v, slopes)).swapaxes(0, 1)
        acceptance = before.acceptance if before else np.full(len(places), 0.3)
        detailed = (acceptance < POOR_PROPOSAL) & (len(v) >= 1000)
        mixtures = [
            fit_mixture(block, DETAILED) if finer and block.size else single(block)
            for block, finer in zip(residuals, detailed, strict=True)
        ]
        first_step = np.full(len(places), -0.5 * np.log(max(places.shape[1], 1)))
        log_step = before.log_step if before else first_step
        return Proposals(stack(mixtures), slopes, log_step, acceptance)

    def refitted(self, history: History, rng: np.random.Generator) -> Self:
        return self.fitted(history.points())

    def step(
        self, rng: np.random.Generator, chains: Chains, target: Density, iteration: int
    ) -> tuple[Chains, Info]:
        chains, info, _ = self.sweep(rng, chains, target, iteration)
        return chains, info

    def sweep(
        self,
        rng: np.random.Generator,
        chains: Chains,
        target: Density,
        number: int,
        *,
        adapting: bool = False,
        noisy: bool = False,
    ) -> tuple[Chains, Info, Self]:
        """Every level moves in every view. Also returns the moves, adapted if that is asked for."""
        accepted, views = [], []
        for view in self.views:
            levels = list(view.levels)
            for depth, level in enumerate(self.hierarchy.levels):
                if not level.coordinates.size:
                    continue
                poor = np.quantile(levels[depth].acceptance, 0.1) < NEEDS_WALKS
                walks = number % 2 or adapting or poor
                for move in (INDEPENDENCE, WALK) if walks else (INDEPENDENCE,):
                    chains, chances = self._move(rng, chains, target, view, depth, move)
                    accepted.append(chances.mean(axis=1))
                    if adapting:
                        levels[depth] = levels[depth].adapted(move, chances, number, noisy)
            views.append(View(view.centred, levels))
        if number % FROM_THE_PRIOR == 0:
            for depth in range(1, len(self.hierarchy.levels)):
                chains, _ = self._move(rng, chains, target, self.views[0], depth, PRIOR)
        if target.correlated:
            chains, _ = renew_auxiliary(rng, chains, self.betas, target)
        info = Info(np.mean(accepted, axis=0)[:, None], kernel=INDEPENDENCE)
        return chains, info, replace(self, views=views)

    def _propose(
        self, rng: np.random.Generator, old: np.ndarray, view: View, depth: int, move: str
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """New rows in the view, and each block's log Hastings ratio."""
        places, proposals = self.hierarchy.levels[depth].coordinates, view.levels[depth]
        mixtures, new, offsets = (
            proposals.mixtures,
            old.copy(),
            self._offsets(old, proposals.slopes),
        )
        log_hastings: np.ndarray | float = 0.0
        if move == INDEPENDENCE:
            residuals = mixtures.sample(rng, len(old))
            new[:, places] = residuals + offsets
            back = mixtures.log_density(old[:, places] - offsets)
            log_hastings = back - mixtures.log_density(residuals)
        elif move == WALK:
            new[:, places] += np.exp(proposals.log_step)[:, None] * mixtures.steps(rng, len(old))
        else:
            new[:, places] = rng.standard_normal(offsets.shape)
            log_hastings = log_prior(old[:, places]) - log_prior(new[:, places])
        if depth == 0:
            for level, below in zip(self.hierarchy.levels[1:], view.levels[1:], strict=True):
                new[:, level.coordinates] += self._offsets(new - old, below.slopes)
        return new, log_hastings

    def _move(
        self,
        rng: np.random.Generator,
        chains: Chains,
        target: Density,
        view: View,
        depth: int,
        move: str,
    ) -> tuple[Chains, np.ndarray]:
        """Also returns the chances of acceptance, as (chain, block)."""
        places, of_term, owner = self.hierarchy.levels[depth]
        old, old_prior = self._seen(chains.z[:, 0], view.centred)
        new, log_hastings = self._propose(rng, old, view, depth, move)
        z, prior = self._unseen(new, view.centred)
        auxiliary = chains.auxiliary if target.correlated else target.auxiliary(rng, len(z), 1)
        terms, blocks = target.terms(z[:, None], auxiliary), len(places)
        with np.errstate(invalid="ignore"):
            gain = _sums(terms[:, 0], of_term, blocks) - _sums(chains.terms[:, 0], of_term, blocks)
        ratio = np.where(np.isnan(gain), 0.0, gain) + _sums(prior - old_prior, owner, blocks)
        accepted, chances = decide(np.nan_to_num(ratio + log_hastings, nan=-np.inf), rng)
        z = np.where(accepted[:, owner] & (owner >= 0), z, chains.z[:, 0])
        changed = accepted[:, None, of_term]
        if auxiliary.shape == changed.shape:  # an exact likelihood has one, which it ignores
            auxiliary = np.where(changed, auxiliary, chains.auxiliary)
        terms = np.where(changed, terms, chains.terms)
        return Chains(z[:, None], auxiliary, terms, chains.heading), chances

    def log_evidence(self, target: Density, rng: np.random.Generator) -> float:
        """The log of an unbiased estimate of the evidence.

        One draw of the outer coordinates is weighed by importance. Given it, each block of the last
        level is an integral of its own, which several draws estimate.
        """
        *outer, (places, of_term, owner) = self.hierarchy.levels
        z, weight = np.zeros((1, len(owner))), 0.0
        for level, proposals in zip(outer, self.views[-1].levels, strict=False):
            residuals = proposals.mixtures.sample(rng, 1)
            z[:, level.coordinates] = residuals + self._offsets(z, proposals.slopes)
            weight += log_prior(z[0, level.coordinates.ravel()])
            weight -= proposals.mixtures.log_density(residuals).sum()
        count, rows = int(np.clip(len(places) // len(self.views), 4, 48)), []
        for view in self.views:
            v, proposals = np.tile(z, (count, 1)), view.levels[-1]
            residuals = proposals.mixtures.sample(rng, count)
            v[:, places] = residuals + self._offsets(v, proposals.slopes)
            rows.append(self._unseen(v, view.centred)[0])
        z, over_prior = np.vstack(rows), []
        for view in self.views:
            (v, prior), proposals = self._seen(z, view.centred), view.levels[-1]
            residuals = v[:, places] - self._offsets(v, proposals.slopes)
            block_prior = prior[:, places].sum(axis=-1) - 0.5 * places.shape[1] * np.log(2 * np.pi)
            over_prior.append(proposals.mixtures.log_density(residuals) - block_prior)
        loglik = _sums(target.terms(z, target.auxiliary(rng, len(z))), of_term, len(places))
        logs = loglik - logsumexp(over_prior, axis=0) + np.log(len(self.views))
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
    slopes = np.zeros(halves.shape[1:])
    for part in (common, halves - common):
        signal = np.maximum((part[0] * part[1]).sum(axis=(0, 2), keepdims=True), 0)
        mean = part.mean(axis=0)
        slopes += mean * signal / (np.square(mean).sum(axis=(0, 2), keepdims=True) + 1e-300)
    return (slopes * scale[..., None]) @ whitening
