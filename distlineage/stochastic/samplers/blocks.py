"""Metropolis within Gibbs, for parameters that differ between many conditions or movies.

Given the shared parameters, the conditions are independent, and so are the movies. So every one of
them proposes a move at once, one pass over the data scores them all, and each accepts or refuses on
its own terms. A sweep then costs the same few passes however many there are. Each block has a
reference of its own, and takes the same two moves as a whole walker does elsewhere.

A shared parameter may be tied closely to the local ones, and could hardly move while they stood
still. So the moves are made in the coordinates of `residuals.py`, where it is not.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from distlineage.results.checkpoint import SUPPLIED
from distlineage.stochastic.samplers import kernels
from distlineage.stochastic.samplers.hierarchy import Hierarchy, block_sums
from distlineage.stochastic.samplers.history import Snapshots
from distlineage.stochastic.samplers.kernels import (
    INDEPENDENCE,
    RENEWAL,
    LocalMoves,
    decide,
    tempered_change,
)
from distlineage.stochastic.samplers.mixture import Mixture, log_total, stack
from distlineage.stochastic.samplers.moves import Moves
from distlineage.stochastic.samplers.reference import Modes
from distlineage.stochastic.samplers.residuals import Residuals
from distlineage.stochastic.samplers.sample import Sample
from distlineage.stochastic.samplers.search import Search
from distlineage.stochastic.samplers.settings import RUNS
from distlineage.stochastic.samplers.tally import Tally
from distlineage.stochastic.samplers.target import Target

MOST_POINTS = 2048  # that the references are fitted to
MOST_COMPONENTS = 4  # in the finest level of a local block's reference
MOST_INNER_DRAWS = 48  # for the evidence


@dataclass(frozen=True, eq=False)
class Walkers:
    z: np.ndarray
    residuals: np.ndarray
    log_prior: np.ndarray  # the density of each residual
    auxiliary: np.ndarray
    terms: np.ndarray


@dataclass(frozen=True, eq=False)
class Proposals:
    """For the blocks of one level."""

    references: list[Modes]
    local: LocalMoves = field(default_factory=LocalMoves)

    @cached_property
    def mixtures(self) -> Mixture:
        return stack([reference.mixture for reference in self.references])


@dataclass(eq=False)
class BlockRun:
    hierarchy: Hierarchy = field(metadata=SUPPLIED)
    coordinates: Residuals
    levels: list[Proposals | None]  # none for a level with no coordinates
    walkers: Walkers

    def sweep(self, rng: np.random.Generator, target: Target, kernel: str, tally: Tally) -> float:
        """Returns the mean probability of acceptance."""
        chances = []
        for depth, proposals in enumerate(self.levels):
            for move in (INDEPENDENCE, kernel) if proposals else ():
                chances.append(self._move(rng, target, depth, move))
                tally.add(move, chances[-1])
        if target.correlated:
            tally.add(RENEWAL, self._renew(rng, target))
        return float(np.mean(chances))

    def _move(self, rng: np.random.Generator, target: Target, depth: int, move: str) -> float:
        (places, of_term, owner), proposals = self.hierarchy.levels[depth], self.levels[depth]
        assert proposals is not None
        old, mixtures = self.walkers, proposals.mixtures
        residuals, before = old.residuals.copy(), old.residuals[:, places]
        if move == INDEPENDENCE:
            residuals[:, places] = after = mixtures.sample(rng, len(before))
            log_hastings = mixtures.log_density(before) - mixtures.log_density(after)
        else:
            step = proposals.local.propose(rng, mixtures, before, move)
            residuals[:, places], log_hastings = step.z, step.log_hastings
        z, log_prior = self.coordinates.to_z(residuals)
        auxiliary = old.auxiliary if target.correlated else target.auxiliary(rng, len(z))
        terms, blocks = target.terms(z, auxiliary), len(places)
        gain = tempered_change(1.0, *(block_sums(t, of_term, blocks) for t in (terms, old.terms)))
        with np.errstate(invalid="ignore"):
            gain += block_sums(log_prior - old.log_prior, owner, blocks) + log_hastings
        accepted, chances = decide(np.nan_to_num(gain, nan=-np.inf), rng)
        if move != INDEPENDENCE:
            proposals.local.note(move, step.size, chances)
        moved, rescored = accepted[:, owner] & (owner >= 0), accepted[:, of_term]
        self.walkers = Walkers(
            np.where(moved, z, old.z),
            np.where(moved, residuals, old.residuals),
            np.where(moved, log_prior, old.log_prior),
            # An exact likelihood has one auxiliary variable, which it ignores.
            np.where(rescored[:, : auxiliary.shape[1]], auxiliary, old.auxiliary),
            np.where(rescored, terms, old.terms),
        )
        return float(chances.mean())

    def _renew(self, rng: np.random.Generator, target: Target) -> np.ndarray:
        old = self.walkers
        auxiliary = target.auxiliary(rng, len(old.z))
        terms = target.terms(old.z, auxiliary)
        accepted, chances = decide(tempered_change(1.0, terms, old.terms), rng)
        self.walkers = replace(
            old,
            auxiliary=np.where(accepted, auxiliary, old.auxiliary),
            terms=np.where(accepted, terms, old.terms),
        )
        return chances.mean(axis=0)

    def learn(self, seen: np.ndarray, effective: float) -> None:
        """From draws as (snapshot, walker, dimension)."""
        z = seen[:: -(-seen.shape[0] * seen.shape[1] // MOST_POINTS)]
        before, self.coordinates = self.coordinates, self.coordinates.fitted(z)
        residuals = self.coordinates.from_z(z.reshape(-1, z.shape[-1]))[0]
        weights = np.ones(len(residuals))
        repeats = weights * max(len(residuals) / effective, 1)
        for depth, proposals in enumerate(self.levels):
            if proposals is None:
                continue
            by_block = residuals[:, self.hierarchy.levels[depth].coordinates].swapaxes(0, 1)
            maps = self.coordinates.maps_from(before, depth)
            options = {"most": MOST_COMPONENTS} if depth else {}
            references = [
                reference.mapped(*affine).refitted(Sample(points, weights, repeats), **options)
                for reference, points, *affine in zip(
                    proposals.references, by_block, *maps, strict=True
                )
            ]
            self.levels[depth] = Proposals(references, proposals.local.learned())
        residuals, log_prior = self.coordinates.from_z(self.walkers.z)
        self.walkers = replace(self.walkers, residuals=residuals, log_prior=log_prior)

    def log_evidences(self, rng: np.random.Generator, target: Target, count: int) -> np.ndarray:
        """The logs of so many unbiased estimates of the evidence.

        A draw of the outer coordinates is weighed by importance. Given it, each block of the last
        level is an integral of its own, which several draws estimate.
        """
        *outer, (places, of_term, owner) = self.hierarchy.levels
        inner = int(np.clip(len(places), 4, MOST_INNER_DRAWS))
        residuals, weights = np.zeros((count, len(owner))), np.zeros(count)
        for level, proposals in zip(outer, self.levels, strict=False):
            if proposals:
                drawn = proposals.mixtures.sample(rng, count)
                residuals[:, level.coordinates] = drawn
                weights -= proposals.mixtures.log_density(drawn).sum(axis=1)
        assert self.levels[-1] is not None
        mixtures, residuals = self.levels[-1].mixtures, residuals.repeat(inner, axis=0)
        residuals[:, places] = drawn = mixtures.sample(rng, len(residuals))
        z, log_prior = self.coordinates.to_z(residuals)
        logs = block_sums(target.terms(z, target.auxiliary(rng, len(z))), of_term, len(places))
        logs += block_sums(log_prior, owner, len(places)) - mixtures.log_density(drawn)
        integrals = log_total(logs.reshape(count, inner, -1).mT) - np.log(inner)
        weights += log_prior[::inner, owner < 0].sum(axis=1) + integrals.sum(axis=1)
        return np.nan_to_num(weights, nan=-np.inf, neginf=-np.inf)


@dataclass(eq=False)
class Gibbs(Moves):
    runs: list[BlockRun]

    @classmethod
    def begin(
        cls,
        rng: np.random.Generator,
        target: Target,
        hierarchy: Hierarchy,
        searches: list[Search],
        walkers: int,
    ) -> Self:
        runs = []
        for run in range(RUNS):
            modes = modes_by_level(hierarchy, searches, run)
            coordinates = Residuals.around(hierarchy, modes)
            plain, levels = Residuals.plain(hierarchy, coordinates.typical), []
            for depth, mixtures in enumerate(modes):
                maps = coordinates.maps_from(plain, depth)
                references = [
                    Modes.around(mixture).mapped(*affine)
                    for mixture, *affine in zip(mixtures, *maps, strict=False)
                ]
                levels.append(Proposals(references) if references else None)
            z = scattered(rng, hierarchy, modes, walkers // RUNS)
            state = Walkers(z, *coordinates.from_z(z), z[:0], z[:0])
            runs.append(BlockRun(hierarchy, coordinates, levels, state))
        moves = cls(runs)
        moves.estimate_again(rng, target)
        return moves

    @property
    def description(self) -> str:
        return "Metropolis within Gibbs"

    def evaluations(self, target: Target) -> int:
        passes = 2 * sum(map(bool, self.runs[0].levels)) + target.correlated
        return passes * RUNS * len(self.runs[0].walkers.z)

    def iterate(self, rng: np.random.Generator, target: Target, iteration: int) -> Snapshots:
        kernel = kernels.in_turn(iteration)
        acceptance = [run.sweep(rng, target, kernel, self.acceptance) for run in self.runs]
        z = np.vstack([run.walkers.z for run in self.runs])[None]
        loglik = np.hstack([run.walkers.terms.sum(axis=1) for run in self.runs])[None]
        by_walker = np.repeat(acceptance, loglik.size // RUNS)[None]
        return Snapshots(
            z,
            loglik,
            by_walker,
            np.ones(loglik.shape, int),
            z[..., :0],
            z[..., :0],
            np.zeros(loglik.shape, int),
        )

    def learn(
        self, rng: np.random.Generator, target: Target, seen: Snapshots, effective: float
    ) -> None:
        for run, z in zip(self.runs, np.split(seen.z, RUNS, axis=1), strict=True):
            run.learn(z, effective / RUNS)
        self.acceptance = Tally()

    def estimate_again(self, rng: np.random.Generator, target: Target) -> None:
        for run in self.runs:
            auxiliary = target.auxiliary(rng, len(run.walkers.z))
            terms = target.terms(run.walkers.z, auxiliary)
            run.walkers = replace(run.walkers, auxiliary=auxiliary, terms=terms)


def modes_by_level(hierarchy: Hierarchy, searches: list[Search], run: int) -> list[list[Mixture]]:
    """What a run has found for each block. The first search had all terms share their values."""
    pooled, ties = searches[0].mixture(run), hierarchy.pooled()
    modes = []
    for depth, level in enumerate(hierarchy.levels):
        blocks = level.coordinates[: None if level.coordinates.size else 0]
        if 0 < depth < len(searches):
            modes.append([searches[depth].mixture(run, block) for block in range(len(blocks))])
        else:
            modes.append([_untied(pooled, ties[places]) for places in blocks])
    return modes


def _untied(pooled: Mixture, sources: np.ndarray) -> Mixture:
    """A coordinate that was held at zero has its prior."""
    tied = sources >= 0
    covariances = (pooled.scales @ pooled.scales.mT)[:, sources[:, None], sources]
    covariances = np.where(tied[:, None] & tied, covariances, np.eye(len(sources)))
    variances, axes = np.linalg.eigh(covariances)
    roots = axes * np.sqrt(variances.clip(1e-24))[:, None]
    return Mixture.of(pooled.weights, pooled.means[:, sources] * tied, roots)


def scattered(
    rng: np.random.Generator, hierarchy: Hierarchy, modes: list[list[Mixture]], count: int
) -> np.ndarray:
    """Draws around the modes. The spreads stay where they were held while those were found."""
    z = np.zeros((count, len(hierarchy.shared.owner)))
    for level, mixtures in zip(hierarchy.levels, modes, strict=True):
        if mixtures:
            z[:, level.coordinates] = stack(mixtures).sample(rng, count)
    z[:, hierarchy.spreads] = 0
    return z
