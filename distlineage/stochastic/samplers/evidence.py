"""The log evidence and its standard error, which need no ladder down to the prior.

The evidence is the likelihood averaged over the prior: the constant that turns their product into
the posterior. Models are compared by it. Averaging over draws from the prior would almost never
hit the posterior, so it is found from a density that is known and close to the posterior: the one
that proposes the sampler's jumps.

Bridge sampling estimates the ratio of two densities' constants from draws of both, and does well
wherever they overlap. Both sets of draws exist already, so it costs nothing. Chains that keep
their random keys need another way, which `Pinned` describes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from distlineage.stochastic.samplers.chains import Chains
from distlineage.stochastic.samplers.convergence import effective_size
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.target import Scheme, Target

PINNED_STEPS, PINNED_BURN_IN = 120, 8


def bridge(history: History, chains: Chains, target: Target) -> tuple[float, float]:
    """Bridge sampling (Meng and Wong 1996) between the draws and the proposed jumps.

    The jumps are independent draws from a known density and were evaluated anyway. Noisy
    estimates are welcome: the bridge is then between the laws of parameters and keys together.
    """
    z = history.cold()
    drawn = history.loglik[: history.length].T + target.log_prior(z)
    drawn -= chains.proposals.row(0).log_density(z)
    proposed = history.jump_weight[: history.length]
    proposed = proposed[~np.isnan(proposed)]
    if not (np.isfinite(drawn).all() and np.isfinite(proposed).any()):
        return np.nan, np.nan
    odds = np.log(effective_size(drawn) / len(proposed))

    def shares(log_evidence: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(proposed - log_evidence + odds), expit(log_evidence - drawn - odds)

    def imbalance(log_evidence: float) -> float:
        forward, backward = shares(log_evidence)
        return np.log((forward.mean() + 1e-300) / (backward.mean() + 1e-300)) - odds

    ends = np.append(drawn, proposed.max())
    estimate = brentq(imbalance, ends.min() - 50, ends.max() + 50)
    forward, backward = shares(estimate)
    variance = variance_of_log_mean(forward, len(forward)) + variance_of_log_mean(backward)
    return estimate, np.sqrt(variance)


def variance_of_log_mean(values: np.ndarray, effective: float = 0.0) -> float:
    """Without `effective`, the values are (chain, draw) series."""
    return values.var() / max(values.mean() ** 2, 1e-300) / (effective or effective_size(values))


@dataclass
class HeldKeys:
    """Each chain's keys, drawn tree by tree in proportion to their estimates at the main anchor.

    Under that law, an estimate over the anchor's with the same keys has the ratio of the two
    likelihoods as its mean, and most of its noise cancels.
    """

    keys: np.ndarray  # chain, tree
    terms: np.ndarray
    sums: np.ndarray  # 2, tree: logs of the sums of the fresh estimates, and of their squares

    @classmethod
    def unweighed(cls, chains: Chains) -> "HeldKeys":
        keys = chains.keys[:, 0].copy()
        return cls(keys, np.full(keys.shape, -np.inf), np.full((2, keys.shape[1]), -np.inf))

    def renew(
        self, turns: np.ndarray, target: Target, scheme: Scheme, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A Metropolis step of each chain in `turns`. Returns its keys and terms after each."""
        assert scheme.anchors is not None
        keys = target.keys(rng, scheme, len(turns))
        terms = target.terms(np.tile(scheme.anchors.means[0], (len(turns), 1)), keys, scheme)
        self.sums = np.logaddexp(self.sums, logsumexp([terms, 2 * terms], axis=1))
        reach = terms + rng.standard_exponential(terms.shape)
        for turn, chain in enumerate(turns):
            taken = reach[turn] > self.terms[chain]
            self.keys[chain, taken], self.terms[chain, taken] = (
                keys[turn, taken],
                terms[turn, taken],
            )
            keys[turn], terms[turn] = self.keys[chain], self.terms[chain]
        return keys, terms

    def loglik(self, turns: int) -> tuple[float, float]:
        """At the anchor, averaged tree by tree over so many turns; and its variance."""
        with np.errstate(all="ignore"):
            variance = (np.exp(self.sums[1] - 2 * self.sums[0]) - 1 / turns).sum()
        return (self.sums[0] - np.log(turns)).sum(), variance


@dataclass
class Pinned(HeldKeys):
    """With anchors, fresh keys are too noisy to bridge, and the evidence comes in two factors.

    One is the likelihood at the main anchor. The other is importance sampling of the ratio to it.
    """

    ratios: np.ndarray  # step, chain
    length: int = 0

    @classmethod
    def empty(cls, chains: Chains) -> "Pinned":
        ratios = np.zeros((PINNED_STEPS, len(chains.z)))
        return cls(**vars(HeldKeys.unweighed(chains)), ratios=ratios)

    def advance(
        self, chains: Chains, target: Target, scheme: Scheme, rng: np.random.Generator
    ) -> None:
        assert scheme.anchors is not None
        count, proposal = len(self.keys), chains.proposals.row(0)
        keys, terms = self.renew(np.arange(count), target, scheme, rng)
        z = proposal.sample(rng, count)
        with np.errstate(invalid="ignore"):
            ratio = (target.terms(z, keys, scheme) - terms).sum(axis=1)
        ratio += target.log_prior(z) - proposal.log_density(z)
        self.ratios[self.length] = np.where(
            target.anchor_of(z, scheme.anchors) == 0, ratio, -np.inf
        )
        self.length += 1

    def evidence(self, history: History, target: Target, scheme: Scheme) -> tuple[float, float]:
        assert scheme.anchors is not None
        ratios, (estimate, variance) = self.ratios[PINNED_BURN_IN:].T, self.loglik(self.ratios.size)
        near = (target.anchor_of(history.cold(), scheme.anchors) == 0).astype(float)
        with np.errstate(all="ignore"):
            weights = np.exp(ratios - ratios.max())
            estimate += ratios.max() + np.log(weights.mean() / near.mean())
        variance += sum(variance_of_log_mean(part) for part in (weights, near))
        return estimate, np.sqrt(variance)
