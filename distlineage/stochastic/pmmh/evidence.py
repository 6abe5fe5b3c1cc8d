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

from distlineage.stochastic.pmmh.chains import Chains
from distlineage.stochastic.pmmh.convergence import effective_size
from distlineage.stochastic.pmmh.history import History
from distlineage.stochastic.pmmh.target import Scheme, Target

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
    variance = _relative_variance(forward, len(forward))
    return estimate, np.sqrt(variance + _relative_variance(backward, effective_size(backward)))


def _relative_variance(values: np.ndarray, effective: float) -> float:
    return values.var() / max(values.mean() ** 2, 1e-300) / effective


@dataclass
class Pinned:
    """With anchors, fresh keys are too noisy to bridge, and the evidence comes in two factors.

    The likelihood at the main anchor is averaged tree by tree. The rest is importance sampling
    of the ratio to it, with keys drawn from their law at that anchor by a chain pinned there.
    """

    keys: np.ndarray  # chain, tree
    terms: np.ndarray
    sums: np.ndarray  # 2, tree: logs of the sums of the fresh estimates, and of their squares
    ratios: np.ndarray  # step, chain
    length: int = 0

    @classmethod
    def empty(cls, chains: Chains) -> "Pinned":
        keys = chains.keys[:, 0].copy()
        nothing = np.full((2, keys.shape[1]), -np.inf)
        return cls(keys, np.full(keys.shape, -np.inf), nothing, np.zeros((PINNED_STEPS, len(keys))))

    def advance(
        self, chains: Chains, target: Target, scheme: Scheme, rng: np.random.Generator
    ) -> None:
        assert scheme.anchors is not None
        count, proposal = len(self.keys), chains.proposals.row(0)
        keys = target.keys(rng, scheme, count)
        terms = target.terms(np.tile(scheme.anchors.means[0], (count, 1)), keys, scheme)
        self.sums = np.logaddexp(self.sums, logsumexp([terms, 2 * terms], axis=1))
        accepted = terms + rng.standard_exponential(terms.shape) > self.terms
        self.keys[accepted], self.terms[accepted] = keys[accepted], terms[accepted]
        z = proposal.sample(rng, count)
        with np.errstate(invalid="ignore"):
            ratio = (target.terms(z, self.keys, scheme) - self.terms).sum(axis=1)
        ratio += target.log_prior(z) - proposal.log_density(z)
        self.ratios[self.length] = np.where(
            target.anchor_of(z, scheme.anchors) == 0, ratio, -np.inf
        )
        self.length += 1

    def evidence(self, history: History, target: Target, scheme: Scheme) -> tuple[float, float]:
        assert scheme.anchors is not None
        ratios, fresh = self.ratios[PINNED_BURN_IN:].T, self.ratios.size
        near = (target.anchor_of(history.cold(), scheme.anchors) == 0).astype(float)
        with np.errstate(all="ignore"):
            weights = np.exp(ratios - ratios.max())
            estimate = (self.sums[0] - np.log(fresh)).sum() + ratios.max()
            estimate += np.log(weights.mean() / near.mean())
            variance = (np.exp(self.sums[1] - 2 * self.sums[0]) - 1 / fresh).sum()
        variance += sum(_relative_variance(part, effective_size(part)) for part in (weights, near))
        return estimate, np.sqrt(variance)
