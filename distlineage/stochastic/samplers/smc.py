"""Tempered sequential Monte Carlo, which finds the chains' starts and their first ladder.

A chain that starts far from the data can take very long to arrive, or settle in a poor mode. So a
population is drawn from the prior, and the likelihood is switched on slowly, as a power beta that
rises from 0 to 1. Each rise reweights and resamples the members, and is as large as leaves about
half of them effective. A few Metropolis moves then spread them out again.

Each chain has a population of its own. They never mix, so the chains start independently, and a
mode that one loses is kept by another.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from distlineage.stochastic.samplers.mixture import single, stack
from distlineage.stochastic.samplers.target import Target, log_prior

FEWEST_MEMBERS = 96  # for all the chains together
PRIOR_ATTEMPTS = 10
EFFECTIVE_SHARE = 0.45  # of a population, that a step in temperature leaves
MOST_MOVES, MOST_TEMPERATURES = 8, 150


@dataclass(eq=False)
class Population:
    z: np.ndarray  # chain, member, dimension
    loglik: np.ndarray
    auxiliary: np.ndarray  # which all members share while the target is correlated
    beta: float = 0.0
    moves: int = MOST_MOVES  # at this temperature; draws from the prior need none
    accepted: float = 0.0  # moves per member at this temperature
    betas: list[float] = field(default_factory=list)
    past: list[np.ndarray] = field(default_factory=list)  # the members at each of `betas`

    @classmethod
    def from_prior(cls, target: Target, chains: int, rng: np.random.Generator) -> "Population":
        dimension = target.dimension
        members = max(-(-FEWEST_MEMBERS // chains), 5 * dimension)
        z, loglik = np.zeros((chains, members, dimension)), np.full((chains, members), -np.inf)
        for attempt in range(PRIOR_ATTEMPTS):
            failed = np.isinf(loglik)
            z[failed] = rng.standard_normal((failed.sum(), dimension))
            loglik[failed] = target.terms(z[failed], target.auxiliary(rng, failed.sum()))[:, 0]
            if np.isfinite(loglik).mean() > 0.5 or (attempt and np.isinf(loglik).all()):
                break
        failed = np.isinf(loglik)
        if failed.all():
            raise target.likelihood.zero_error(target.theta(np.zeros(dimension)), rng)
        stand_ins = rng.choice((~failed).sum(), failed.sum())
        z[failed], loglik[failed] = z[~failed][stand_ins], loglik[~failed][stand_ins]
        return cls(z, loglik, target.auxiliary(rng, 1))

    @property
    def points(self) -> np.ndarray:
        return self.z.reshape(-1, self.z.shape[-1])

    @property
    def likelier_half(self) -> np.ndarray:
        """Their places among `points`. One chain's members may lag far behind the others'."""
        return np.argsort(-self.loglik.ravel(), kind="stable")[: self.loglik.size // 2]

    @property
    def is_spread(self) -> bool:
        """Whether it has moved enough at this temperature."""
        return self.moves >= MOST_MOVES or self.accepted >= (2.0 if self.beta == 1 else 1.0)

    def remember(self) -> None:
        self.betas.append(self.beta)
        self.past.append(self.z.copy())

    def cool(self, rng: np.random.Generator) -> None:
        behind = self.loglik - self.loglik.max(axis=1, keepdims=True)

        def surplus(log_step: float) -> float:
            weights = np.exp(np.exp(log_step) * behind)
            shares = weights.mean(axis=1) ** 2 / np.square(weights).mean(axis=1)
            return shares.mean() - EFFECTIVE_SHARE

        most = np.log(1 - self.beta)
        last = surplus(most) >= 0 or len(self.betas) >= MOST_TEMPERATURES
        step = 1 - self.beta if last else float(np.exp(brentq(surplus, -80, most, xtol=1e-3)))
        members = behind.shape[1]
        for chain, weights in enumerate(np.exp(step * behind)):
            points = (rng.random() + np.arange(members)) / members * weights.sum()
            picks = np.searchsorted(np.cumsum(weights), points).clip(max=members - 1)
            self.z[chain], self.loglik[chain] = self.z[chain, picks], self.loglik[chain, picks]
        self.beta, self.moves, self.accepted = 1.0 if last else self.beta + step, 0, 0.0

    def move(self, target: Target, rng: np.random.Generator) -> None:
        """Half propose from their population's shape, and half by a difference of two members."""
        chains, members, dimension = self.z.shape
        shapes = stack([single(population) for population in self.z])
        fresh = shapes.sample(rng, members).swapaxes(0, 1)
        pairs = self.z[np.arange(chains)[:, None], rng.integers(members, size=(2, chains, members))]
        size = 1.7 / np.sqrt(dimension) * 2 ** rng.uniform(-2, 0.5, (chains, members, 1))
        jitter = 0.3 * shapes.steps(rng, members).swapaxes(0, 1)
        independent = rng.random((chains, members)) < 0.5
        walked = self.z + size * (pairs[0] - pairs[1] + jitter)
        proposed = np.where(independent[..., None], fresh, walked)
        back, forth = (shapes.log_density(z.swapaxes(0, 1)).T for z in (self.z, proposed))
        loglik = self._estimate(proposed, target, rng)
        ratio = self.beta * (loglik - self.loglik) + np.where(independent, back - forth, 0)
        ratio += log_prior(proposed) - log_prior(self.z)
        accepted = ratio > -rng.standard_exponential(ratio.shape)
        self.z[accepted], self.loglik[accepted] = proposed[accepted], loglik[accepted]
        self.moves, self.accepted = self.moves + 1, self.accepted + float(accepted.mean())

    def estimate_again(self, target: Target, rng: np.random.Generator) -> None:
        """For a target that has changed."""
        self.auxiliary = target.auxiliary(rng, 1)
        again = self._estimate(self.z, target, rng)
        self.loglik = np.where(np.isfinite(again), again, self.loglik)

    def _estimate(self, z: np.ndarray, target: Target, rng: np.random.Generator) -> np.ndarray:
        if target.correlated:
            return target.terms(z, np.tile(self.auxiliary, (*z.shape[:-1], 1))).sum(axis=-1)
        return target.terms(z, target.auxiliary(rng, *z.shape[:-1])).sum(axis=-1)
