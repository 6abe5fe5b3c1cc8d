"""Mixtures fitted to warm-up draws. They shape the proposals and reveal separate modes."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

FREEDOM = 7.0  # of the components' Student tails, which must outlast the posterior's
MOST_COMPONENTS = 6
MOST_POINTS = 600
DETAILED_COMPONENTS, DETAILED_POINTS, WIDE_SHARE = 12, 4000, 0.15
VALLEY = math.log(20)  # modes are separate if the density between them falls this far
SMALLEST_MODE = 0.02


@dataclass(frozen=True, eq=False)
class Mixture:
    """Student-t components. Leading axes, if any, stack the mixtures of several temperatures."""

    weights: np.ndarray  # (..., components)
    means: np.ndarray  # (..., components, dimension)
    scales: np.ndarray  # (..., components, dimension, dimension): Cholesky factors

    @cached_property
    def _whitening(self) -> np.ndarray:
        return np.linalg.inv(self.scales)

    @cached_property
    def _log_heights(self) -> np.ndarray:
        d = self.means.shape[-1]
        constant = math.lgamma((FREEDOM + d) / 2) - math.lgamma(FREEDOM / 2)
        volume = np.log(np.diagonal(self.scales, axis1=-2, axis2=-1)).sum(axis=-1)
        with np.errstate(divide="ignore"):
            return np.log(self.weights) - volume + constant - d / 2 * math.log(FREEDOM * math.pi)

    def distances(self, z: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances from (..., dimension) to each component."""
        white = self._whitening @ (z[..., None, :] - self.means)[..., None]
        return np.square(white).sum(axis=(-2, -1))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        falls = (FREEDOM + z.shape[-1]) / 2 * np.log1p(self.distances(z) / FREEDOM)
        return np.logaddexp.reduce(self._log_heights - falls, axis=-1)

    def _pick(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of `count` draws from each stacked mixture: a component's mean and a step."""
        stack = self.weights.shape[:-1]
        passed = rng.random((count, *stack, 1)) > np.cumsum(self.weights, axis=-1)[..., :-1]
        chosen = (*np.indices(stack), passed.sum(axis=-1))
        noise = rng.standard_normal((count, *stack, self.means.shape[-1], 1))
        return self.means[chosen], (self.scales[chosen] @ noise)[..., 0]

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        mean, step = self._pick(rng, count)
        return mean + step * np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (*step.shape[:-1], 1)))

    def steps(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Symmetric random-walk steps, each shaped like a component chosen by its weight."""
        return self._pick(rng, count)[1]

    def row(self, index: int | np.ndarray) -> "Mixture":
        return Mixture(self.weights[index], self.means[index], self.scales[index])


def stack(mixtures: Sequence[Mixture]) -> Mixture:
    """Shorter mixtures are padded at the front with components of no weight."""
    most = max(len(mixture.weights) for mixture in mixtures)
    rows = [np.maximum(np.arange(len(m.weights) - most, len(m.weights)), 0) for m in mixtures]
    return Mixture(
        np.array([np.pad(m.weights, (most - len(m.weights), 0)) for m in mixtures]),
        np.array([m.means[row] for m, row in zip(mixtures, rows, strict=True)]),
        np.array([m.scales[row] for m, row in zip(mixtures, rows, strict=True)]),
    )


def _scale(covariance: np.ndarray, points: float) -> np.ndarray:
    """Few points make a covariance too thin in some direction, so it leans on its diagonal."""
    lean = min(0.5, len(covariance) / max(points, 1)) ** 2
    diagonal = np.diag(np.diag(covariance) + 1e-18)
    return np.linalg.cholesky((1 - lean) * covariance + (lean + 1e-9) * diagonal)


def single(points: np.ndarray) -> Mixture:
    covariance = np.atleast_2d(np.cov(points.T)) if len(points) > 1 else np.eye(points.shape[1])
    return Mixture(np.ones(1), points.mean(axis=0)[None], _scale(covariance, len(points))[None])


def _gaussians(points: np.ndarray, count: int, **options: float) -> GaussianMixture:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return GaussianMixture(count, init_params="k-means++", random_state=0, **options).fit(
            points
        )


def fit_mixture(draws: np.ndarray, most: int = MOST_COMPONENTS) -> Mixture:
    """Choose the number of components by BIC. Repeats count once: a stuck chain is no mode."""
    flat = draws.reshape(-1, draws.shape[-1])
    points = flat[np.sort(np.unique(flat, axis=0, return_index=True)[1])]
    whole, dimension = single(points), points.shape[1]
    points = points[:: -(-len(points) // MOST_POINTS)]
    standard = np.linalg.solve(whole.scales[0], (points - whole.means).T).T
    best, lowest = None, math.inf
    for count in range(1, min(most, len(points) // (5 * dimension + 5)) + 1):
        fit = _gaussians(standard, count, reg_covar=1e-10, max_iter=40, n_init=2)
        score = fit.bic(standard) if fit.weights_.min() * len(points) > dimension + 2 else math.inf
        if score < lowest:
            best, lowest = fit, score
        elif best is not None and count > best.n_components + 1:
            break
    if best is None or best.n_components == 1:
        return whole
    back = whole.scales[0]
    shapes = zip(best.covariances_, best.weights_ * len(points), strict=True)
    scales = np.array([_scale(back @ covariance @ back.T, size) for covariance, size in shapes])
    return Mixture(best.weights_, best.means_ @ back.T + whole.means, scales)


def fit_in_detail(
    draws: np.ndarray, rng: np.random.Generator, components: int = DETAILED_COMPONENTS
) -> Mixture:
    """For a posterior that bends or funnels. Here repeats do count: where chains stay too long,
    the proposal was too thin. A wide component keeps any region from being left out again.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    whole, points = single(flat), rng.choice(flat, DETAILED_POINTS)
    back = whole.scales[0]
    standard = np.linalg.solve(back, (points - whole.means).T).T
    fit = _gaussians(standard, components, reg_covar=3e-3, max_iter=60)
    return Mixture(
        np.append((1 - WIDE_SHARE) * fit.weights_, WIDE_SHARE),
        np.vstack([fit.means_ @ back.T + whole.means, whole.means]),
        np.concatenate([back @ np.linalg.cholesky(fit.covariances_), 1.5 * whole.scales]),
    )


def effective_count(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)))


def fit_to_weights(
    points: np.ndarray, log_weights: np.ndarray, otherwise: Mixture, rng: np.random.Generator
) -> Mixture:
    """With as many components as the weights can support. The heaviest few are cut down."""
    dimension, finite = points.shape[1], np.isfinite(log_weights)
    if finite.sum() < 20 * dimension:
        return otherwise
    cap = np.sort(log_weights)[-math.isqrt(finite.sum()) // 2]
    weights = np.exp(np.minimum(log_weights - cap, 0))
    effective = weights.sum() ** 2 / np.square(weights).sum()
    if effective < 10 * dimension:
        return otherwise
    components = int(np.clip(effective / (3 * dimension * (dimension + 3)), 1, MOST_COMPONENTS))
    return fit_in_detail(
        rng.choice(points, DETAILED_POINTS, p=weights / weights.sum()), rng, components
    )


def modes(mixture: Mixture) -> Mixture:
    """One component for each group of components that no valley separates, heaviest first."""
    kept = mixture.weights >= SMALLEST_MODE
    weights, means, scales = mixture.weights[kept], mixture.means[kept], mixture.scales[kept]
    along = np.linspace(0, 1, 33)[:, None]
    paths = means[:, None, None] * (1 - along) + means[None, :, None] * along
    density = mixture.log_density(paths)
    joined = density.min(axis=-1) > np.minimum(density[..., 0], density[..., -1]) - VALLEY
    count, group = connected_components(joined, directed=False)
    merged = []
    for members in (group == number for number in range(count)):
        share = weights[members] / weights[members].sum()
        centre = share @ means[members]
        spread = (means[members] - centre)[:, :, None]
        second = scales[members] @ scales[members].mT + spread @ spread.mT
        merged.append(
            (weights[members].sum(), centre, np.linalg.cholesky(np.tensordot(share, second, 1)))
        )
    merged.sort(key=lambda mode: -mode[0])
    return Mixture(*map(np.array, zip(*merged, strict=True)))
