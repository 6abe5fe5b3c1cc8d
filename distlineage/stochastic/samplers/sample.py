"""Weighted draws that a proposal is fitted to."""

from typing import NamedTuple, Self

import numpy as np


class Sample(NamedTuple):
    points: np.ndarray
    weights: np.ndarray
    repeats: np.ndarray  # how many such points are worth one independent draw

    @property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    @property
    def effective(self) -> float:
        """How many independent draws they are worth."""
        return float(self.weights.sum() ** 2 / (self.repeats @ self.weights**2 + 1e-300))

    def part(self, memberships: np.ndarray) -> Self:
        kept = memberships > 1e-3
        return type(self)(self.points[kept], (self.weights * memberships)[kept], self.repeats[kept])

    def covariance(self) -> np.ndarray:
        shares = self.shares
        misses = self.points - shares @ self.points
        covariance = (misses.T * shares) @ misses
        return covariance + np.diag(1e-12 * np.diag(covariance) + 1e-30)
