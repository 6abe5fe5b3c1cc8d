"""The posterior of all five parameters of `fluctuating-level`, by quadrature and dense algebra.

The readings are jointly normal, with the covariance sd² (A + a² B + b² I). Here a and b are `split`
and `noise` over `sd`, and the matrices A and B depend only on `rate`. So one eigendecomposition
serves every b and every sd. The grids are even in the logs and far wider than the posterior, so
the neck of a funnel is covered as well as its mouth. Each is shifted at random, which makes the
sums unbiased and spreads the points between the nodes.
"""

from typing import NamedTuple

import numpy as np
import twins
from scipy.special import logsumexp, softmax

NAMES = ("mean", "sd", "rate", "split", "noise")
# Half the width of each grid, in logs, and its number of nodes.
RATES, SPLITS, NOISES, SCALES = (9.0, 120), (12.0, 48), (12.0, 48), (0.6, 8)


class Posterior(NamedTuple):
    values: dict  # of each parameter, at the points of the grid
    weights: np.ndarray
    log_evidence: float


def grid(half, nodes, rng, *copies):
    return half * (2 * (np.arange(nodes) + rng.random((*copies, 1))) / nodes - 1)


def weighted_points(data, rate, rng):
    """Values of the parameters at one rate, and the log of their likelihood times their volume."""
    y, count = data.value[:, 0], len(data.time)
    level = twins.level_covariance(data, 1, rate, 0)
    kicks = twins.level_covariance(data, 0, rate, 1)
    a = np.exp(grid(*SPLITS, rng))[:, None, None]
    b = np.exp(grid(*NOISES, rng, len(a)))[..., None]
    eigenvalues, axes = np.linalg.eigh(level + a**2 * kicks)
    variances = eigenvalues.clip(0)[:, None] + b**2
    turned, ones = (y @ axes)[:, None], axes.sum(axis=1)[:, None]

    def summed(terms):
        return terms.sum(axis=-1, keepdims=True)

    precision = summed(ones**2 / variances)
    best_mean = summed(ones * turned / variances) / precision
    squares = summed((turned - best_mean * ones) ** 2 / variances)
    sd = np.sqrt(squares / count) * np.exp(grid(*SCALES, rng, *b.shape[:2]))
    # The likelihood is normal in the mean, which is therefore drawn, and integrated out here.
    spread = sd / np.sqrt(precision)
    mean = best_mean + spread * rng.standard_normal(sd.shape)
    logs = -0.5 * (squares / sd**2 + summed(np.log(2 * np.pi * variances))) - count * np.log(sd)
    logs += np.log(np.sqrt(2 * np.pi) * spread * sd * rate * (a * sd) * (b * sd))
    logs += sum(np.log(2 * half / nodes) for half, nodes in (RATES, SPLITS, NOISES, SCALES))
    values = np.broadcast_arrays(mean, sd, rate, a * sd, b * sd)
    return np.reshape(values, (len(NAMES), -1)), logs.ravel()


def level_posterior(data, priors, rng):
    """`priors` holds a law of scipy.stats for each parameter."""
    rates = priors["rate"].median() * np.exp(grid(*RATES, rng))
    parts = [weighted_points(data, rate, rng) for rate in rates]
    points, logs = (np.hstack(part) for part in zip(*parts, strict=True))
    values = dict(zip(NAMES, points, strict=True))
    logs += sum(priors[name].logpdf(values[name]) for name in NAMES)
    return Posterior(values, softmax(logs), logsumexp(logs))
