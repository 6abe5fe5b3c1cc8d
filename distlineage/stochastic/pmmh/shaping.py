"""Learning the proposal from batches of independent draws, where the chains would learn it slowly.

With many parameters and much data the posterior is narrow and slanted. A random walk then needs
thousands of steps to show its shape, as it uses each likelihood only to accept or refuse. Here the
values themselves are used. At first a quadratic is fitted to the log posterior at a batch of
draws, which gives the Gaussian for the next batch. Once that is close, all draws so far are weighed
against all the proposals that made them, and a mixture is fitted to the weights (adaptive multiple
importance sampling; Cornuet, Marin, Mira and Robert 2012).

The chains are only offered the result. One that sits in another mode refuses its jumps, and warm-up
then goes on as it would have.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from distlineage.stochastic.pmmh.mixture import Mixture, effective_count, fit_to_weights, single
from distlineage.stochastic.pmmh.target import Scheme, Target

FEWEST_DIMENSIONS, MOST_DIMENSIONS = 6, 30
SMALLEST_BATCH, MOST_BATCHES, MOST_QUADRATICS = 192, 40, 12
CLOSE, GOOD = 0.06, 0.35  # effective draws per draw
# After so many batches, this power of the posterior is fitted, to reach its tails.
PATIENT, HEATED = 8, 0.7
REFIT_EVERY = 4  # batches, from then on
FITTED_SHARE = 0.8  # the rest lie too far down for a quadratic to hold
LARGEST_SHIFT, LARGEST_SCALING = 3.0, 3.0  # of one batch's Gaussian to the next, in sds


@dataclass
class Shaping:
    proposals: list[Mixture]  # of each batch so far, and of the next
    z: np.ndarray
    log_density: np.ndarray
    efficiency: float = 0.0  # of the last batch
    noise: float = 0.0  # the sd of the log-likelihood's estimates
    effective: float = 0.0  # draws behind the last proposal
    by_weights: bool = False

    @classmethod
    def around(cls, draws: np.ndarray, noise: float) -> "Shaping":
        return cls([single(draws)], draws[:0], np.zeros(0), noise=noise)

    @property
    def finished(self) -> bool:
        """Noise caps the efficiency, and estimates that have it are too dear to spend on tails."""
        batches, good = len(self.proposals) - 1, GOOD * np.exp(-(self.noise**2))
        easy = self.by_weights and self.efficiency > good and batches <= PATIENT
        return easy or batches >= (PATIENT if self.noise else MOST_BATCHES)

    def advance(self, target: Target, scheme: Scheme, rng: np.random.Generator) -> None:
        last, dimension = self.proposals[-1], self.z.shape[1]
        z = last.sample(rng, max(SMALLEST_BATCH, (dimension + 1) * (dimension + 2)))
        logs = target.terms(z, target.keys(rng, scheme, len(z)), scheme).sum(axis=-1)
        logs = np.nan_to_num(logs + target.log_prior(z), nan=-np.inf, neginf=-np.inf)
        self.z, self.log_density = np.vstack([self.z, z]), np.append(self.log_density, logs)
        self.efficiency = effective_count(logs - last.log_density(z)) / len(z)
        if self.by_weights and len(self.proposals) > PATIENT and len(self.proposals) % REFIT_EVERY:
            new = last
        elif self.by_weights or self.efficiency > CLOSE or len(self.proposals) >= MOST_QUADRATICS:
            every = logsumexp([each.log_density(self.z) for each in self.proposals], axis=0)
            power = HEATED if len(self.proposals) > PATIENT else 1.0
            weights = power * self.log_density - every
            new = fit_to_weights(self.z, weights, last, rng)
            self.effective = effective_count(self.log_density - every)
            self.by_weights = new is not last
        self.proposals.append(new if self.by_weights else _by_quadratic(last, z, logs))


def _by_quadratic(last: Mixture, z: np.ndarray, logs: np.ndarray) -> Mixture:
    kept = np.argsort(-logs)[: int(FITTED_SHARE * np.isfinite(logs).sum())]
    (mean,), (scale,), dimension = last.means, last.scales, z.shape[1]
    x, (a, b) = np.linalg.solve(scale, (z[kept] - mean).T).T, np.triu_indices(dimension)
    terms = np.column_stack([np.ones(len(x)), x, x[:, a] * x[:, b]])
    if len(x) <= terms.shape[1]:
        return single(z[kept]) if len(x) > 2 * dimension else last
    fitted, precision = np.linalg.lstsq(terms, logs[kept])[0], np.zeros((dimension, dimension))
    precision[a, b] = -fitted[1 + dimension :]
    values, axes = np.linalg.eigh(precision + precision.T)
    values = values.clip(1 / LARGEST_SCALING)
    shift = (fitted[1 : 1 + dimension] @ axes / values).clip(-LARGEST_SHIFT, LARGEST_SHIFT)
    root = scale @ axes / np.sqrt(values.clip(max=LARGEST_SCALING**4))
    return Mixture(
        np.ones(1), (mean + scale @ axes @ shift)[None], np.linalg.cholesky(root @ root.T)[None]
    )
