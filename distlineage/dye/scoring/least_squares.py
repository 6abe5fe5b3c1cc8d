"""Plain least squares, the estimate by which Cyton2's values are published, and its covariance.

Weighting counts by their covariance is best if the model is exactly right. On real cells no model
is, and the weights then let a few small counts pull the fit off the large ones. Equal weights are
consistent too, and give the values that the field compares.

Their covariance is not the inverse information, but the sandwich (D'D)^-1 D' V D (D'D)^-1, with D
the slopes of the means and V the counts' covariance under the model and its estimated noise.
"""

from dataclasses import replace

import numpy as np

from distlineage.dye.scoring.fisher import MOST_ITERATIONS, NUDGE, Observations
from distlineage.dye.scoring.multistart import Fit, with_noise
from distlineage.dye.scoring.wells import Wells

DROWNING = 1e6  # a variance this many times the counts' own makes all weights equal


def _means(layout: Wells, beta: np.ndarray) -> np.ndarray:
    (mean,), _ = layout.kernels.expansion(layout.process, np.zeros(0, np.int64), beta)
    return layout.observed(mean)


def refit(layout: Wells, fit: Fit, starts: np.ndarray) -> Fit:
    """The weighted fit is kept beside it, for its noise and its score."""
    seen, limits, betas = layout.observations, layout.parameters.limits, np.array(starts)
    scatter = np.square(seen.counted - _means(layout, fit.estimate)).mean() + 1
    even = seen._replace(noise=np.array([DROWNING * scatter, 0, 0, 0]))
    scaled = limits._replace(damping=limits.damping / DROWNING, settled=limits.settled / DROWNING)
    outcomes = layout.kernels.score_starts(layout.process, even, scaled, betas, MOST_ITERATIONS)
    squares = np.nan_to_num(outcomes[:, 0] * DROWNING, nan=np.inf)
    near = squares < squares.min() + 0.1
    best = int(np.argmax(near * (1 + outcomes[:, 2])))
    settled = fit.settled and bool(outcomes[best, 2])
    return replace(fit, unweighted=betas[best], settled=settled, agreeing=int(near.sum()))


def covariance(layout: Wells, fit: Fit) -> np.ndarray:
    """As `multistart.covariance`, with the error of a measured start."""
    seen, free = with_noise(layout.observations, fit.noise), layout.parameters.limits.free
    means, spread = layout.kernels.expansion(layout.process, free, fit.estimate)
    mean, *nudged = map(layout.observed, means)
    slopes = (np.reshape(nudged, (len(free), len(mean))) - mean) / NUDGE
    filling, covers = np.zeros((len(free), len(free))), layout.covers()
    for point, first, stop in zip(seen.point, seen.offsets, seen.offsets[1:], strict=False):
        rows = slice(first, stop)
        counts = covers[rows] @ spread[point] @ covers[rows].T + _noise(seen, rows, mean[rows])
        filling += slopes[:, rows] @ counts @ slopes[:, rows].T
    condition = layout.process.condition[np.repeat(seen.point, np.diff(seen.offsets))]
    for number, variance in enumerate(layout.start_variances(fit.noise)):
        shift = slopes @ (mean * (condition == number))
        filling += variance * np.outer(shift, shift)
    # A direction with no slope gets a huge variance, not an error.
    ridge = np.eye(len(free)) * 1e-4 * (np.square(seen.counted - mean).mean() + 1e-2)
    bread = np.linalg.inv(slopes @ slopes.T + ridge)
    return bread @ (filling + 1e4 * ridge**2) @ bread


def _noise(seen: Observations, rows: slice, mean: np.ndarray) -> np.ndarray:
    additive, neighbours, ratio, total = seen.noise
    adjacent = seen.low[rows, None] == seen.high[rows] + 1
    apart = np.diag(additive + ratio * mean**2)
    return apart + neighbours * (adjacent | adjacent.T) + total * np.outer(mean, mean)
