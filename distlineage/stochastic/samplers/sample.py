"""Weighted draws that a proposal is fitted to."""

import math
from typing import NamedTuple, Self

import numpy as np

from distlineage.stochastic.samplers.history import Snapshots

MOST_POINTS = 4096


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


def of_round(rng: np.random.Generator, seen: Snapshots, effective: float) -> Sample:
    """The reference's draws by their weights, and the first rung's, each for what it is worth."""
    points, logs = seen.proposed.reshape(-1, seen.z.shape[-1]), seen.log_weights[..., -1].ravel()
    weights = np.exp(logs - logs.max().clip(-1e300))
    weights = np.minimum(weights, weights.mean() * math.sqrt(len(weights)))  # Ionides 2008
    weights *= weights.sum() / (weights @ weights + 1e-300)
    repeats = np.ones(len(weights))
    if seen.log_weights.shape[-1] > 1:
        points = np.vstack([points, seen.z.reshape(points.shape)])
        weights = np.append(weights, np.full(len(weights), effective / len(weights)))
        repeats = np.append(repeats, repeats * max(len(repeats) / effective, 1))
    # Light points are thinned, and those that are left carry the weight of the others.
    least = weights.sum() / MOST_POINTS
    kept = rng.random(len(weights)) * least < weights
    return Sample(points[kept], np.maximum(weights[kept], least), repeats[kept])
