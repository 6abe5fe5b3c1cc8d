"""Fit ever finer mixtures to weighted draws, by EM and by splitting components in two."""

import numpy as np

from distlineage.stochastic.samplers.mixture import Mixture, log_total
from distlineage.stochastic.samplers.sample import Sample

ITERATIONS = 5  # of EM, at each level
# What halving a Gaussian at its median gains in log-likelihood; and halving it by absolute value.
GAUSSIAN_GAINS = 0.506, 0.332


def levels(start: Mixture, sample: Sample, most: int) -> list[Mixture]:
    """Ever finer fits, of which the first has the components of `start`."""
    fitted = [_maximised(start, start, sample)]
    while 2 * len(fitted[-1].weights) <= most and (halves := _split(fitted[-1], sample)):
        fitted.append(_maximised(*halves, sample))
    return fitted


def _responsibilities(mixture: Mixture, points: np.ndarray) -> np.ndarray:
    logs = mixture.log_peaks - mixture.distances(points) / 2
    return np.exp(logs - log_total(logs)[:, None])


def _maximised(mixture: Mixture, before: Mixture, sample: Sample) -> Mixture:
    """Weighted EM for Gaussians. Each component leans on its shape in `before`."""
    for _ in range(ITERATIONS if len(mixture.weights) > 1 else 1):
        parts = [sample.part(row) for row in _responsibilities(mixture, sample.points).T]
        mixture = _gaussians([before[n] for n in range(len(parts))], parts)
    return mixture


def _gaussians(before: list[Mixture], parts: list[Sample]) -> Mixture:
    means, roots = map(np.array, zip(*map(_moments, before, parts), strict=True))
    masses = np.array([part.weights.sum() for part in parts]) + 1e-300
    return Mixture.of(masses / masses.sum() + 1e-3, means, roots)


def _moments(before: Mixture, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a root of the covariance, which move from `before` only beyond their noise.

    With few draws in many dimensions, a sample's covariance is mostly noise. So its logarithm,
    relative to the earlier one, is shrunk as James and Stein would, and so is the mean's move.
    """
    dimension, count = before.dimension, sample.effective
    if count < 1:
        return before.means, before.scales
    white = (sample.points - before.means) @ before.whitening.T
    weights = sample.weights * (count / sample.weights.sum())
    centre = weights @ white / count
    white = white - centre
    imagined = dimension**2 / count  # draws of the earlier shape, which keep it from collapsing
    scatter = (white.T * weights) @ white + imagined * np.eye(dimension)
    variances, axes = np.linalg.eigh(scatter / (count + imagined))
    logs = np.log(variances.clip(1e-12))
    logs *= max(1 - dimension * (dimension + 1) / count / (logs @ logs + 1e-300), 0)
    centre *= max(1 - variances.sum() / count / (centre @ centre + 1e-300), 0)
    return before.means + before.scales @ centre, before.scales @ axes * np.exp(logs / 2)


def _split(mixture: Mixture, sample: Sample) -> tuple[Mixture, Mixture] | None:
    """With the components that are worth halving halved; and, for each result, its parent."""
    owner = _responsibilities(mixture, sample.points).argmax(axis=1)
    parents: list[int] = []
    parts: list[Sample] = []
    for number in range(len(mixture.weights)):
        members = sample.part(owner == number)
        side = _best_cut(mixture[number], members)
        parts += [members] if side is None else [members.part(side), members.part(~side)]
        parents += [number] * (len(parts) - len(parents))
    if len(parts) == len(mixture.weights):
        return None
    halves = _gaussians([mixture[number] for number in parents], parts)
    return halves, Mixture(halves.weights, halves.means, mixture.scales[parents])


def _best_cut(component: Mixture, sample: Sample) -> np.ndarray | None:
    """The side of each point, if two Gaussians fit them better than one by Akaike's criterion.

    It cuts at the median of a coordinate or of the longest axis, or of the distance from that.
    """
    dimension, count = component.dimension, sample.effective
    if count < 4 * (dimension + 2):
        return None
    misses = sample.points - component.means
    along = np.column_stack([misses, misses @ np.linalg.svd(component.scales)[0][:, 0]]).T
    along = along - _medians(along, sample.weights)
    sides = np.vstack([along > 0, np.abs(along) > _medians(np.abs(along), sample.weights)])
    white = np.column_stack([np.ones(len(misses)), misses @ component.whitening.T])
    rooted = white * np.sqrt(sample.weights * (count / sample.weights.sum()))[:, None]
    whole, one = rooted.T @ rooted, np.array([rooted[side].T @ rooted[side] for side in sides])
    gains = (_misfit(whole) - _misfit(one) - _misfit(whole - one)) / count
    gains -= np.repeat(GAUSSIAN_GAINS, len(along))
    gains[np.minimum(one[:, 0, 0], count - one[:, 0, 0]) < count / 4] = -np.inf
    return sides[gains.argmax()] if count * gains.max() > dimension * (dimension + 3) / 2 else None


def _medians(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.quantile(rows, 0.5, axis=1, weights=weights, method="inverted_cdf", keepdims=True)


def _misfit(sums: np.ndarray) -> np.ndarray:
    """Of a Gaussian, from the sums of products of (1, point): half the count times the log det."""
    count = sums[..., :1, :1] + 1e-12
    covariance = sums / count + 1e-12 * np.eye(sums.shape[-1])
    return count[..., 0, 0] / 2 * np.linalg.slogdet(covariance)[1]
