"""The Markov moves, and the swaps of parallel tempering.

A walk takes a small step from where a chain is. A jump proposes a fresh point from a mixture that
was fitted to the posterior, so an accepted one is nearly an independent draw.

Neither crosses a deep valley between modes. Tempering adds copies of each chain on a ladder, where
rung k targets prior * estimate ** beta[k]. Hot rungs roam freely, and swaps between neighbours
pass what they find down to rung 0, the posterior itself. Even and odd pairs swap in turn, so a
state travels along the ladder rather than diffusing. An estimate travels with its state and is
never redrawn, which keeps rung 0 exact however noisy the estimates are.

Arrays are (chain, rung, ...).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distlineage.stochastic.samplers.mixture import Mixture
from distlineage.stochastic.samplers.target import Scheme, Target

WALK, JUMP, RENEW = 0, 1, 2
MOVE_NAMES = ("walk", "jump", "renew")
UNMARKED, WARMING, COOLING = 0, 1, 2  # which end of the ladder a state was at last


@dataclass
class Chains:
    z: np.ndarray
    keys: np.ndarray
    terms: np.ndarray  # the log-likelihood estimate of each key
    heading: np.ndarray
    betas: np.ndarray
    proposals: Mixture  # stacked by rung
    log_step: np.ndarray  # per rung: of the random walk
    schedule: np.ndarray  # the kinds of move, repeated

    @property
    def loglik(self) -> np.ndarray:
        return self.terms.sum(axis=-1)


class Record(NamedTuple):
    """What happened in one iteration."""

    kind: int
    acceptance: np.ndarray  # chain, rung: the probability
    swap: np.ndarray  # chain, pair of rungs: the probability, whether or not it was their turn
    round_trips: np.ndarray  # per chain
    jump_weight: np.ndarray  # per chain: log(posterior / proposal) of a jump at rung 0, or nan


def iterate(
    chains: Chains, target: Target, scheme: Scheme, number: int, rng: np.random.Generator
) -> Record:
    """One move of every state, then swaps between neighbouring rungs."""
    kind = int(chains.schedule[number % len(chains.schedule)])
    if kind == RENEW:
        acceptance, weight = renew(chains, target, scheme, rng), np.full(len(chains.z), np.nan)
    else:
        acceptance, weight = _move(chains, target, scheme, kind, rng)
    return Record(kind, acceptance, *_swap(chains, number % 2, rng), weight)


def coming_jumps(
    chains: Chains,
    target: Target,
    scheme: Scheme,
    numbers: range,
    generator: Callable[[int], np.random.Generator],
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The points and keys that these iterations will propose, where the chains' states play no
    part.

    Spare workers evaluate them ahead of time, which changes no draw.
    """
    for number in numbers:
        if chains.schedule[number % len(chains.schedule)] == JUMP:
            rng = generator(number)
            yield (
                chains.proposals.sample(rng, len(chains.z)),
                target.keys(rng, scheme, *chains.z.shape[:2]),
            )


def _tempered(factor: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """factor (new - old), where zero times infinity, and a tie of two failures, count as zero."""
    with np.errstate(invalid="ignore"):
        change = factor * (new - old)
    return np.where(np.isnan(change), 0.0, change)


def decide(log_ratio: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    probability = np.exp(np.minimum(log_ratio, 0))
    return rng.random(probability.shape) < probability, probability


def _move(
    chains: Chains, target: Target, scheme: Scheme, kind: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    count, proposals = len(chains.z), chains.proposals
    if kind == JUMP:
        proposed = proposals.sample(rng, count)
    else:
        proposed = chains.z + np.exp(chains.log_step)[:, None] * proposals.steps(rng, count)
    both = np.stack([proposed, chains.z])
    new, old = target.log_prior(both) - (proposals.log_density(both) if kind == JUMP else 0)
    keys = chains.keys if scheme.anchors else target.keys(rng, scheme, *chains.z.shape[:2])
    terms = target.terms(proposed, keys, scheme)
    loglik = terms.sum(axis=-1)
    accepted, probability = decide(_tempered(chains.betas, loglik, chains.loglik) + new - old, rng)
    chains.z[accepted], chains.terms[accepted] = proposed[accepted], terms[accepted]
    chains.keys[accepted] = keys[accepted]
    return probability, (loglik + new)[:, 0] if kind == JUMP else np.full(count, np.nan)


def renew(chains: Chains, target: Target, scheme: Scheme, rng: np.random.Generator) -> np.ndarray:
    """Given the parameters the trees are independent, so each accepts a new key on its own."""
    keys = target.keys(rng, scheme, *chains.z.shape[:2])
    terms = target.terms(chains.z, keys, scheme)
    accepted, probability = decide(_tempered(chains.betas[:, None], terms, chains.terms), rng)
    chains.keys[accepted], chains.terms[accepted] = keys[accepted], terms[accepted]
    return probability.mean(axis=-1)


def _swap(chains: Chains, parity: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Even and odd pairs take turns, so that a state keeps its direction along the ladder."""
    count, rungs = chains.heading.shape
    if rungs == 1:
        return np.zeros((count, 0)), np.zeros(count, bool)
    loglik = chains.loglik
    swapped, probability = decide(
        _tempered(-np.diff(chains.betas), loglik[:, 1:], loglik[:, :-1]), rng
    )
    swapped[:, 1 - parity :: 2] = False
    source = np.tile(np.arange(rungs), (count, 1))
    source[:, :-1] += swapped
    source[:, 1:] -= swapped
    rows = np.arange(count)[:, None]
    chains.z, chains.keys = chains.z[rows, source], chains.keys[rows, source]
    chains.terms, chains.heading = chains.terms[rows, source], chains.heading[rows, source]
    returned = chains.heading[:, 0] == COOLING
    chains.heading[:, 0] = WARMING
    chains.heading[chains.heading[:, -1] == WARMING, -1] = COOLING
    return probability, returned
