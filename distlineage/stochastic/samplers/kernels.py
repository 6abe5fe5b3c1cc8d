"""Markov kernels. Each is a function from a generator and the chains to new chains and an `Info`.

Arrays are (chain, rung, ...), and a kernel must leave prior * estimate ** beta invariant on each
rung. An estimate stays with its state and is never drawn again, which keeps rung 0 exact however
noisy the estimates are.

To add a kernel, write such a function and list it in `LOCAL_KERNELS`. It then takes its turn in
every fit that moves all coordinates at once. Fits of many conditions or movies use `blocks.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from distlineage.stochastic.samplers.mixture import Mixture
from distlineage.stochastic.samplers.target import log_prior


class Density(Protocol):
    """All that a kernel needs of a `Target`."""

    @property
    def correlated(self) -> bool: ...

    def auxiliary(self, rng: np.random.Generator, *shape: int) -> np.ndarray: ...

    def terms(self, z: np.ndarray, auxiliary: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Chains:
    z: np.ndarray
    auxiliary: np.ndarray
    terms: np.ndarray  # of the log-likelihood's estimate
    heading: np.ndarray  # which end of the ladder each state visited last, or 0 for neither

    @classmethod
    def at(cls, z: np.ndarray, target: Density, rng: np.random.Generator) -> "Chains":
        """With fresh estimates, which every state needs whenever the target has changed."""
        auxiliary = target.auxiliary(rng, *z.shape[:2])
        return cls(z, auxiliary, target.terms(z, auxiliary), np.zeros(z.shape[:2], np.int64))

    @property
    def loglik(self) -> np.ndarray:
        return self.terms.sum(axis=-1)

    def taken(self, *index: np.ndarray | slice) -> "Chains":
        return Chains(self.z[index], self.auxiliary[index], self.terms[index], self.heading[index])


@dataclass(frozen=True, eq=False)
class Ladder:
    """The inverse temperatures, coldest first, and what warm-up has learned about each."""

    betas: np.ndarray
    proposals: Mixture  # stacked by rung, and fitted to its draws
    log_step: np.ndarray  # of the random walk


class Info(NamedTuple):
    """What happened in one iteration."""

    acceptance: np.ndarray  # chain, rung: the probability
    log_weight: np.ndarray | None = None  # per chain, for the evidence; only `independence` sets it
    swaps: np.ndarray | None = None  # chain, pair of rungs: the probability, in or out of turn
    round_trips: np.ndarray | None = None  # per chain
    kernel: str = ""


Kernel = Callable[[np.random.Generator, Chains, Ladder, Density], tuple[Chains, Info]]


def decide(log_ratio: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Which proposals are accepted, and with what probability."""
    probability = np.exp(np.minimum(log_ratio, 0))
    return rng.random(probability.shape) < probability, probability


def tempered_change(beta: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """beta (new - old), where zero times infinity, and a tie of two failures, count as zero."""
    with np.errstate(invalid="ignore"):
        change = beta * (new - old)
    return np.where(np.isnan(change), 0.0, change)


def metropolis_hastings(
    rng: np.random.Generator,
    chains: Chains,
    ladder: Ladder,
    target: Density,
    proposed: np.ndarray,
    log_hastings: np.ndarray | float = 0.0,
) -> tuple[Chains, np.ndarray, np.ndarray]:
    """The new chains, the probabilities of acceptance, and the proposals' log posterior."""
    auxiliary = (
        chains.auxiliary if target.correlated else target.auxiliary(rng, *chains.z.shape[:2])
    )
    terms = target.terms(proposed, auxiliary)
    loglik, prior = terms.sum(axis=-1), log_prior(proposed)
    gain = tempered_change(ladder.betas, loglik, chains.loglik) + prior - log_prior(chains.z)
    accepted, probability = decide(gain + log_hastings, rng)
    moved = Chains(
        np.where(accepted[..., None], proposed, chains.z),
        np.where(accepted[..., None], auxiliary, chains.auxiliary),
        np.where(accepted[..., None], terms, chains.terms),
        chains.heading,
    )
    return moved, probability, loglik + prior


def random_walk(
    rng: np.random.Generator, chains: Chains, ladder: Ladder, target: Density
) -> tuple[Chains, Info]:
    steps = np.exp(ladder.log_step)[:, None] * ladder.proposals.steps(rng, len(chains.z))
    chains, probability, _ = metropolis_hastings(rng, chains, ladder, target, chains.z + steps)
    return chains, Info(probability)


def independence(
    rng: np.random.Generator, chains: Chains, ladder: Ladder, target: Density
) -> tuple[Chains, Info]:
    """Propose from a mixture like the posterior, so that an accepted point is nearly a new draw."""
    proposed = ladder.proposals.sample(rng, len(chains.z))
    forth, back = ladder.proposals.log_density(np.stack([proposed, chains.z]))
    chains, probability, log_posterior = metropolis_hastings(
        rng, chains, ladder, target, proposed, back - forth
    )
    return chains, Info(probability, log_weight=(log_posterior - forth)[:, 0])


def renew_auxiliary(
    rng: np.random.Generator, chains: Chains, betas: np.ndarray, target: Density
) -> tuple[Chains, Info]:
    """Given the parameters the terms are independent, so each accepts or refuses on its own."""
    auxiliary = target.auxiliary(rng, *chains.z.shape[:2])
    terms = target.terms(chains.z, auxiliary)
    accepted, probability = decide(tempered_change(betas[:, None], terms, chains.terms), rng)
    renewed = replace(
        chains,
        auxiliary=np.where(accepted, auxiliary, chains.auxiliary),
        terms=np.where(accepted, terms, chains.terms),
    )
    return renewed, Info(probability.mean(axis=-1))


# The names are those under which a result reports each kernel's acceptance.
WALK, INDEPENDENCE, RENEWAL = "walk", "jump", "renew"
# These step from where a chain is. They take turns between the independence proposals.
LOCAL_KERNELS: dict[str, Kernel] = {WALK: random_walk}


def kernel_named(name: str) -> Kernel:
    if name == RENEWAL:
        return lambda rng, chains, ladder, target: renew_auxiliary(
            rng, chains, ladder.betas, target
        )
    return independence if name == INDEPENDENCE else LOCAL_KERNELS[name]
