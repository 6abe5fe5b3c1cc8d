"""Mixtures of Student-t laws, from which every independent proposal is drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Mixture:
    """Leading axes, if there are any, stack the mixtures of several blocks."""

    weights: np.ndarray  # (..., components)
    means: np.ndarray  # (..., components, dimension)
    scales: np.ndarray  # (..., components, dimension, dimension): Cholesky factors

    @classmethod
    def of(cls, weights: np.ndarray, means: np.ndarray, roots: np.ndarray) -> Self:
        """From any square roots of the components' scale matrices."""
        lower = np.linalg.qr(roots.mT).R.mT
        signs = np.sign(np.diagonal(lower, axis1=-2, axis2=-1))
        # A checkpoint gives arrays back in C order, and products round by the order in memory.
        return cls(
            weights / weights.sum(), means, np.ascontiguousarray(lower * signs[..., None, :])
        )

    @property
    def dimension(self) -> int:
        return self.means.shape[-1]

    @property
    def freedom(self) -> float:
        """Tails must outlast the posterior's. In many dimensions, heavy ones waste most draws."""
        return 4 + self.dimension / 2

    @cached_property
    def whitening(self) -> np.ndarray:
        return np.linalg.inv(self.scales)

    @cached_property
    def axes(self) -> np.ndarray:
        """Each component's principal axes, as columns that are one sd long."""
        directions, lengths, _ = np.linalg.svd(self.scales)
        return directions * lengths[..., None, :]

    @cached_property
    def _white_means(self) -> np.ndarray:
        return self.whitening @ self.means[..., None]

    @cached_property
    def log_peaks(self) -> np.ndarray:
        """Each component's log weight, less its log volume."""
        volume = np.log(np.diagonal(self.scales, axis1=-2, axis2=-1)).sum(axis=-1)
        with np.errstate(divide="ignore"):
            return np.log(self.weights) - volume

    def distances(self, z: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances from (rows, ..., dimension) to each component."""
        stacked = self.whitening.reshape(*self.weights.shape[:-1], -1, self.dimension)
        white = (stacked @ np.moveaxis(z, 0, -1)).reshape(*self.means.shape, len(z))
        white -= self._white_means
        return np.moveaxis(np.einsum("...dn,...dn->...n", white, white), -1, 0)

    def log_components(self, z: np.ndarray) -> np.ndarray:
        """Each one's share of the density."""
        d, freedom = self.dimension, self.freedom
        constant = math.lgamma((freedom + d) / 2) - math.lgamma(freedom / 2)
        falls = (freedom + d) / 2 * np.log1p(self.distances(z) / freedom)
        return self.log_peaks + (constant - d / 2 * math.log(freedom * math.pi)) - falls

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return log_total(self.log_components(z))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """So many from each stacked mixture."""
        stack = self.weights.shape[:-1]
        passed = rng.random((count, *stack, 1)) > np.cumsum(self.weights, axis=-1)[..., :-1]
        chosen = (*np.indices(stack), passed.sum(axis=-1))
        noise = rng.standard_normal((count, *stack, self.dimension))
        noise *= np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, *stack, 1)))
        return self.means[chosen] + np.einsum("...ij,...j->...i", self.scales[chosen], noise)

    def mapped(self, shift: np.ndarray, matrix: np.ndarray) -> Self:
        return self.of(self.weights, shift + self.means @ matrix.T, matrix @ self.scales)

    def merged(self) -> Self:
        """One component with the moments of all."""
        mean, shares = self.weights @ self.means, np.sqrt(self.weights)[:, None, None]
        roots = shares * np.dstack([self.scales, self.means - mean])
        return self.of(np.ones(1), mean[None], np.hstack(list(roots))[None])

    def stretched(self, factor: float, count: int) -> Self:
        """Each component several times, with one of its longest axes stretched in each."""
        count = min(count, self.dimension)
        roots = self.axes[:, None] * (1 + (factor - 1) * np.eye(count, self.dimension)[:, None])
        lengths = np.linalg.norm(self.axes[..., :count], axis=1)
        weights = self.weights[:, None] * lengths / lengths.sum(axis=1, keepdims=True)
        return self.of(weights.ravel(), self.means.repeat(count, axis=0), np.concatenate(roots))

    def widened(self, factor: float) -> Self:
        return type(self)(self.weights, self.means, factor * self.scales)

    def __getitem__(self, index: int | tuple[np.ndarray, ...]) -> Self:
        """Some of the components. They inherit what is dear to work out."""
        part = type(self)(self.weights[index], self.means[index], self.scales[index])
        vars(part).update(whitening=self.whitening[index], axes=self.axes[index])
        return part


def standard(dimension: int) -> Mixture:
    """Like the prior, with heavier tails."""
    return Mixture(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None])


def blend(*parts: tuple[float, Mixture]) -> Mixture:
    weights = np.concatenate([share * part.weights for share, part in parts])
    means = np.concatenate([part.means for _, part in parts])
    return Mixture(weights / weights.sum(), means, np.concatenate([p.scales for _, p in parts]))


def stack(mixtures: Sequence[Mixture]) -> Mixture:
    """Shorter mixtures are padded at the front with components of no weight."""
    most = max(len(mixture.weights) for mixture in mixtures)
    rows = [np.maximum(np.arange(len(m.weights) - most, len(m.weights)), 0) for m in mixtures]
    return Mixture(
        np.array([np.pad(m.weights, (most - len(m.weights), 0)) for m in mixtures]),
        np.array([m.means[row] for m, row in zip(mixtures, rows, strict=True)]),
        np.array([m.scales[row] for m, row in zip(mixtures, rows, strict=True)]),
    )


def log_total(logs: np.ndarray) -> np.ndarray:
    """Over the last axis. It is several times as fast as SciPy's `logsumexp` on small arrays."""
    top = logs.max(axis=-1, keepdims=True).clip(-1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis=-1)) + top[..., 0]


def choose(rng: np.random.Generator, log_chances: np.ndarray) -> np.ndarray:
    """An index along the last axis, in proportion to the chances."""
    cumulative = np.exp(log_chances - log_chances.max(axis=-1, keepdims=True).clip(-1e300))
    cumulative = cumulative.cumsum(axis=-1)
    reached = rng.random((*cumulative.shape[:-1], 1)) * cumulative[..., -1:]
    return (cumulative[..., :-1] < reached).sum(axis=-1)
