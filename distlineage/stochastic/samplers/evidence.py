"""The log evidence and its standard error, which need no ladder down to the prior.

The evidence is the likelihood averaged over the prior: the constant that turns their product into
the posterior. Models are compared by it. Averaging over draws from the prior would almost never
hit the posterior, so it is found from a density that is known and close to the posterior: the
sampler's independence proposal.

Bridge sampling estimates the ratio of two densities' constants from draws of both, and does well
wherever they overlap. Both sets of draws exist already, so it costs nothing. A correlated sampler
needs another way, as fresh estimates are too noisy there. Its evidence comes in two factors: the
likelihood at the main reference point, and the importance-sampled ratio to that.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from distlineage.stochastic.samplers.convergence import effective_size
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.mixture import Mixture
from distlineage.stochastic.samplers.target import Target, log_prior, nearest_reference

BURN_IN = 8  # steps of a `ReferenceChain`


@dataclass(frozen=True)
class Evidence:
    estimate: float  # of its log
    sd: float


def bridge(history: History, proposal: Mixture) -> Evidence:
    """Bridge sampling (Meng and Wong 1996) between the draws and the independence proposals.

    Those are independent draws from a known density, and were evaluated anyway. Noisy estimates
    are welcome: the bridge is then between laws of the parameters and auxiliary variables together.
    """
    z = history.cold()
    drawn = history.loglik[: history.length].T + log_prior(z) - proposal.log_density(z)
    proposed = history.log_weight[: history.length]
    proposed = proposed[~np.isnan(proposed)]
    if not (np.isfinite(drawn).all() and np.isfinite(proposed).any()):
        return Evidence(np.nan, np.nan)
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
    return Evidence(estimate, np.sqrt(variance))


def variance_of_log_mean(values: np.ndarray, effective: float = 0.0) -> float:
    """Without `effective`, the values are (chain, draw) series."""
    return values.var() / max(values.mean() ** 2, 1e-300) / (effective or effective_size(values))


@dataclass(eq=False)
class ReferenceChain:
    """Auxiliary variables, each drawn in proportion to its estimate at the main reference point.

    Under that law, an estimate over the reference's with the same auxiliary variables has the
    ratio of the two likelihoods as its mean, and most of its noise cancels.
    """

    auxiliary: np.ndarray  # chain, term
    terms: np.ndarray
    log_sum: np.ndarray  # per term: of all its fresh estimates
    log_sum_of_squares: np.ndarray
    count: int = 0  # of those estimates

    @classmethod
    def unweighed(cls, auxiliary: np.ndarray) -> "ReferenceChain":
        nothing = np.full(auxiliary.shape, -np.inf)
        return cls(auxiliary.copy(), nothing, nothing[0].copy(), nothing[0].copy())

    def renew(
        self, turns: np.ndarray, target: Target, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A Metropolis step of each chain in `turns`. Returns its state after each."""
        assert target.references is not None
        auxiliary = target.auxiliary(rng, len(turns))
        terms = target.terms(np.tile(target.references.means[0], (len(turns), 1)), auxiliary)
        self.log_sum = np.logaddexp(self.log_sum, logsumexp(terms, axis=0))
        self.log_sum_of_squares = np.logaddexp(
            self.log_sum_of_squares, logsumexp(2 * terms, axis=0)
        )
        self.count += len(turns)
        reach = terms + rng.standard_exponential(terms.shape)
        for turn, chain in enumerate(turns):
            taken = reach[turn] > self.terms[chain]
            self.auxiliary[chain, taken] = auxiliary[turn, taken]
            self.terms[chain, taken] = terms[turn, taken]
            auxiliary[turn], terms[turn] = self.auxiliary[chain], self.terms[chain]
        return auxiliary, terms

    def loglik(self) -> tuple[float, float]:
        """At the reference point, averaged term by term; and its variance."""
        with np.errstate(all="ignore"):
            variance = (np.exp(self.log_sum_of_squares - 2 * self.log_sum) - 1 / self.count).sum()
        return (self.log_sum - np.log(self.count)).sum(), variance

    def log_ratios(self, proposal: Mixture, target: Target, rng: np.random.Generator) -> np.ndarray:
        """For each chain: the log weight of a new point, relative to the reference's likelihood."""
        assert target.references is not None
        auxiliary, terms = self.renew(np.arange(len(self.terms)), target, rng)
        z = proposal.sample(rng, len(terms))
        with np.errstate(invalid="ignore"):
            ratio = (target.terms(z, auxiliary) - terms).sum(axis=1)
        ratio += log_prior(z) - proposal.log_density(z)
        return np.where(nearest_reference(z, target.references) == 0, ratio, -np.inf)

    def evidence(self, log_ratios: np.ndarray, history: History, references: Mixture) -> Evidence:
        """From (step, chain). They cover the main mode, whose share the draws give."""
        ratios, (estimate, variance) = log_ratios[BURN_IN:].T, self.loglik()
        near = (nearest_reference(history.cold(), references) == 0).astype(float)
        with np.errstate(all="ignore"):
            weights = np.exp(ratios - ratios.max())
            estimate += ratios.max() + np.log(weights.mean() / near.mean())
        variance += variance_of_log_mean(weights) + variance_of_log_mean(near)
        return Evidence(estimate, np.sqrt(variance))
