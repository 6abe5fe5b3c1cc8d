"""The likelihood at a correlated sampler's anchor, to which all its weights are relative."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp

from distlineage.stochastic.samplers.target import Target


@dataclass(eq=False)
class AnchorEstimates:
    """Sums over all the fresh estimates there, for each term. Averaging term by term is precise."""

    log_sum: np.ndarray
    log_sum_of_squares: np.ndarray
    count: int = 0

    @classmethod
    def none(cls, terms: int) -> Self:
        return cls(np.full(terms, -np.inf), np.full(terms, -np.inf))

    def drawn(self, target: Target, auxiliary: np.ndarray) -> np.ndarray:
        """The terms at the anchor, for fresh auxiliary variables."""
        terms = target.terms_at_anchor(auxiliary)
        rows = terms.reshape(-1, terms.shape[-1])
        self.log_sum = np.logaddexp(self.log_sum, logsumexp(rows, axis=0))
        self.log_sum_of_squares = np.logaddexp(self.log_sum_of_squares, logsumexp(2 * rows, axis=0))
        self.count += len(rows)
        return terms

    def resampled(
        self, rng: np.random.Generator, target: Target, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Starting auxiliary variables, drawn about in proportion to their estimates, and those."""
        auxiliary = target.auxiliary(rng, int(np.prod(shape)))
        terms = self.drawn(target, auxiliary)
        reached = np.exp(terms - terms.max(axis=0).clip(-1e300)).cumsum(axis=0)
        points = rng.random(terms.shape) * reached[-1]
        picks = np.array([np.searchsorted(*pair) for pair in zip(reached.T, points.T, strict=True)])
        chosen = picks.T, np.arange(terms.shape[1])
        return auxiliary[chosen].reshape(*shape, -1), terms[chosen].reshape(*shape, -1)

    def loglik(self) -> tuple[float, float]:
        """The log-likelihood at the anchor, and its standard error."""
        with np.errstate(all="ignore"):
            variance = (np.exp(self.log_sum_of_squares - 2 * self.log_sum) - 1 / self.count).sum()
        return float((self.log_sum - np.log(self.count)).sum()), float(np.sqrt(max(variance, 0)))
