"""The posterior in the sampler's coordinates, and how its likelihood is estimated.

Plainly, every proposal gets fresh auxiliary variables. The noise then grows with the number of
terms, and keeping it near 1 costs that number squared. With many terms the sampler uses the
correlated, or block, pseudo-marginal method instead. A chain keeps an auxiliary variable for each
term, and the likelihood makes its random choices at a fixed reference point near the mode. The
estimate is then smooth in the parameters, so its noise cancels from the acceptance ratio. The
auxiliary variables are renewed by a kernel of their own, term by term.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Protocol

import numpy as np

from distlineage.results.checkpoint import SUPPLIED
from distlineage.stochastic.contract import Goal, Likelihood, auxiliary_variables
from distlineage.stochastic.samplers.mixture import Mixture, fit_mixture, modes

PILOT_POINTS = 8  # at which a likelihood is adapted or tuned


class Space(Protocol):
    """Maps coordinates, as (..., dimension), to parameters."""

    dimension: int

    def theta(self, coordinates: np.ndarray) -> np.ndarray:
        """What the likelihood takes."""

    def reported(self, coordinates: np.ndarray) -> np.ndarray:
        """What the user sees, on which convergence is judged."""


def log_prior(z: np.ndarray) -> np.ndarray:
    return -0.5 * (np.square(z).sum(axis=-1) + z.shape[-1] * math.log(2 * math.pi))


@dataclass(frozen=True, eq=False)
class Target:
    space: Space = field(metadata=SUPPLIED)
    likelihood: Likelihood
    references: Mixture | None = None  # one for each mode, if the sampler is correlated
    on_surrogate: bool = False
    by_term: bool = False  # whether terms are kept apart even when it is not correlated
    # If several coordinates of the space are tied to one: for each, its source, or -1 for zero.
    ties: np.ndarray | None = None

    @property
    def dimension(self) -> int:
        return self.space.dimension if self.ties is None else max(int(self.ties.max()) + 1, 1)

    @property
    def correlated(self) -> bool:
        return self.references is not None

    @cached_property
    def in_use(self) -> Likelihood:
        return (self.on_surrogate and self.likelihood.surrogate) or self.likelihood

    def untied(self, z: np.ndarray) -> np.ndarray:
        return z if self.ties is None else np.where(self.ties < 0, 0.0, z[..., self.ties])

    def theta(self, z: np.ndarray) -> np.ndarray:
        return self.space.theta(self.untied(z))

    def auxiliary(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        for_each_term = self.correlated or (self.by_term and self.likelihood.noisy)
        return auxiliary_variables(rng, *shape, self.likelihood.size if for_each_term else 1)

    def terms(self, z: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        """Log-likelihood estimates at (..., dimension), as (..., terms) or summed as (..., 1)."""
        rows = z.reshape(-1, z.shape[-1])
        terms = self.in_use.evaluate(
            self.theta(rows),
            auxiliary.reshape(len(rows), -1),
            by_term=self.correlated or self.by_term,
            references=self._reference_thetas(rows, self.references) if self.references else None,
        )
        return terms.reshape(*z.shape[:-1], -1)

    def _reference_thetas(self, rows: np.ndarray, references: Mixture) -> np.ndarray:
        nearest = nearest_reference(rows, references)
        # At a reference point itself, the likelihood gives the same for half the work without it.
        alone = (nearest < 0) | (rows == references.means[nearest]).all(axis=1)
        return np.where(alone[:, None], np.nan, self.theta(references.means)[nearest])

    def adapted(
        self, points: np.ndarray, rng: np.random.Generator, tolerance: float = 1.0
    ) -> "Target":
        thetas = self.theta(rng.choice(points, PILOT_POINTS))
        likelihood = self.likelihood.adapted(thetas, rng, tolerance)
        return self if likelihood is self.likelihood else replace(self, likelihood=likelihood)

    def tuned(
        self,
        points: np.ndarray,
        goal: Goal,
        rng: np.random.Generator,
        population: np.ndarray | None = None,
    ) -> tuple["Target", bool]:
        """One round of tuning at typical points, and whether that settles it.

        Any references are placed at the modes of `population`, which is `points` by default.
        """
        pilot = rng.choice(points, PILOT_POINTS, replace=len(points) < PILOT_POINTS)
        references = cache(lambda: references_for(points if population is None else population))
        likelihood, settled, correlated = self.likelihood.tuned(
            self.theta(pilot),
            goal._replace(correlated=self.correlated),
            rng,
            lambda: self._reference_thetas(pilot, references()),
        )
        if likelihood is self.likelihood and not (correlated or self.correlated):
            return self, settled
        kept = references() if correlated else None
        return replace(self, likelihood=likelihood, references=kept), settled

    def surrogate_error(self, points: np.ndarray, rng: np.random.Generator) -> float:
        """The sd, over these points, of what the surrogate leaves out. Infinite if it has none."""
        if self.correlated or self.likelihood.surrogate is None:
            return math.inf
        pilot = rng.choice(points, 2 * PILOT_POINTS)
        auxiliary = self.auxiliary(rng, len(pilot))
        cheap = replace(self, on_surrogate=True).terms(pilot, auxiliary)
        full = replace(self, on_surrogate=False).terms(pilot, auxiliary)
        with np.errstate(invalid="ignore"):
            low, high = np.quantile((full - cheap).sum(axis=-1), [0.16, 0.84])
        return float(np.nan_to_num((high - low) / 2, nan=np.inf))


def references_for(points: np.ndarray) -> Mixture:
    return modes(fit_mixture(points))


def nearest_reference(z: np.ndarray, references: Mixture) -> np.ndarray:
    """Its number, or -1 if all are too far away to be of use, as at high temperatures."""
    distances = references.distances(z)
    return np.where(distances.min(axis=-1) < 12 * z.shape[-1] + 40, distances.argmin(axis=-1), -1)
