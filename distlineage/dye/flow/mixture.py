"""A histogram as a mixture of generation peaks, fitted by constrained EM.

A cell's signal is her dye plus autofluorescence. The dye is lognormal and nearly halves with each
division; autofluorescence is normal, so the signal may be negative, and dim peaks crowd and
widen. Their sum has no closed form, so it is taken as the shifted lognormal with the same three
moments. A tenth of each peak is wider, as real ones have heavy tails, and a flat component takes
stray events.

Free peaks would wander wherever they overlap. So all follow from six numbers, the shape, which is
the constraint: the undivided dye and its drop per division, a peak's width and its growth per
division, and the autofluorescence's mean and sd. The shape has a normal prior.

EM finds the generations' shares: split each bin's events among the peaks in proportion to what
each predicts there, add up what each received, and repeat. A scoring step updates the shape. It
allows for the shares following the shape, since moving each in turn would crawl.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from distlineage.compiled.jit import kernel

# The shape: log2 of generation 0's dye; the drop in that per division; the log of a peak's width
# and its growth per generation; and the autofluorescence's mean and log sd, in `Bins.unit`.
TOP, SPACING, LOG_WIDTH, GROWTH, OFFSET, LOG_BLUR = range(6)
# Real peaks have heavy tails: a share of each has this many times the sd of its log dye, and this
# many times the variance of its autofluorescence.
TAIL_SHARE, TAIL_WIDTH, TAIL_VARIANCE = 0.1, 2.4, 2.4
BINS_PER_GENERATION, DIM_GENERATIONS = 14, 9
TRUSTED_EVENTS = 1500  # beyond these, a histogram says more about the model's misfit than the shape
NUDGE, MERGED_BINS = 1e-4, 3
LOWEST_SHAPE = np.array([-np.inf, 0.8, -4.0, -0.02, -np.inf, -6.0])
HIGHEST_SHAPE = np.array([np.inf, 1.03, 0.5, 0.15, np.inf, 3.0])


@dataclass(frozen=True)
class Bins:
    """Even in asinh(signal / unit - origin): logarithmic where bright, and linear where dim.

    The outer bins take everything beyond. Where a detector clips the signal the bins end there, so
    that a clipped event counts as "at least this bright", which is all that is known of it.
    """

    unit: float
    first: int
    last: int
    origin: float = 0.0  # in units; below zero if the baseline is
    clipped: bool = False  # whether the last bin is at the detector's ceiling

    @classmethod
    def covering(cls, ends: np.ndarray, floor: float, ceiling: float) -> "Bins":
        """`ends` has the signal of the very dimmest events, the dim ones, and the brightest."""
        dimmest, dim, brightest = map(float, ends)
        unit = brightest / 2**DIM_GENERATIONS
        origin = dim / unit if dim < -2 * unit else 0.0

        def place(signal: float) -> float:
            return float(cls.position(signal / unit - origin))

        first = math.floor(np.clip(place(dimmest), cls.position(-8), 0)) - BINS_PER_GENERATION
        last = math.ceil(place(3 * brightest))
        # The margins cover the rounding of the fine bins in which events are first counted.
        low, high = place(floor + 0.002 * min(abs(floor), brightest)), place(0.998 * ceiling)
        first = math.floor(low) if first < low < last - 4 * BINS_PER_GENERATION else first
        clipped = first + BINS_PER_GENERATION < high < last
        return cls(unit, first, math.floor(high) + 1 if clipped else last, origin, clipped)

    @staticmethod
    def position(relative: float | np.ndarray) -> np.ndarray:
        return np.arcsinh(relative) * (BINS_PER_GENERATION / math.log(2))

    @cached_property
    def edges(self) -> np.ndarray:
        """The bins' edges, in multiples of `unit`."""
        places = np.arange(self.first, self.last + 1)
        return self.origin + np.sinh(places * (math.log(2) / BINS_PER_GENERATION))

    def histogram(self, signal: np.ndarray, events: np.ndarray) -> np.ndarray:
        position = np.floor(self.position(signal / self.unit - self.origin))
        position = position.clip(self.first, self.last - 1).astype(np.int64)
        return np.bincount(position - self.first, events, self.last - self.first)

    def quantile(self, histogram: np.ndarray, level: float) -> float:
        """The signal at this quantile of the histogram, in multiples of `unit`."""
        place = np.searchsorted(np.cumsum(histogram), level * histogram.sum())
        return float(self.edges[1 + place])


class Prior(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray


class Peaks(NamedTuple):
    shape: np.ndarray
    shares: np.ndarray  # per generation, and last that of stray events
    loglik: float  # with the prior


def trusted(histogram: np.ndarray) -> float:
    """The weight that its log-likelihood deserves."""
    return min(1, TRUSTED_EVENTS / histogram.sum())


def dye_levels(peaks: Peaks) -> np.ndarray:
    """Each generation's median dye, in units."""
    return 2.0 ** (peaks.shape[TOP] - peaks.shape[SPACING] * np.arange(len(peaks.shares) - 1))


def widths(shape: np.ndarray, generations: int) -> np.ndarray:
    """The sd of each generation's log dye."""
    return np.exp(np.clip(shape[LOG_WIDTH] + shape[GROWTH] * np.arange(generations), -4, 0.5))


def components(bins: Bins, shape: np.ndarray, generations: int) -> np.ndarray:
    """Each generation's probability of each bin, and last a flat row for stray events.

    The sum of dye and autofluorescence is taken as the shifted lognormal with its three moments.
    """
    median = 2.0 ** np.clip(shape[TOP] - shape[SPACING] * np.arange(generations), -30, 30)
    relative = np.expm1(np.square(widths(shape, generations) * [[1.0], [TAIL_WIDTH]]).clip(max=2))
    mean = median * np.sqrt(1 + relative)
    dye_variance = mean**2 * relative
    background = np.exp(2 * np.clip(shape[LOG_BLUR], -8, 6))
    variance = dye_variance + background * np.array([[1.0], [TAIL_VARIANCE]])
    skew = np.maximum((relative + 3) * np.sqrt(relative) * (dye_variance / variance) ** 1.5, 1e-5)
    spread = 2 * np.sinh(np.arcsinh(skew / 2) / 3)
    size, log_variance = np.sqrt(variance) / spread, np.log1p(spread**2)
    above = 1 + (bins.edges[1:-1] - (mean + shape[OFFSET])[..., None]) / size[..., None]
    score = (np.log(np.maximum(above, 1e-300)) + log_variance[..., None] / 2) / np.sqrt(
        log_variance
    )[..., None]
    chances = np.diff(ndtr(score), prepend=0, append=1)
    flat = np.full((1, chances.shape[-1]), 1 / chances.shape[-1])
    return np.vstack([(1 - TAIL_SHARE) * chances[0] + TAIL_SHARE * chances[1], flat])


@kernel
def fit_shares(
    chances: np.ndarray, histogram: np.ndarray, shares: np.ndarray, iterations: int
) -> tuple[np.ndarray, float]:
    """EM for the shares alone. Returns them and the log-likelihood."""
    shares, total = np.maximum(shares, 1e-4 * (shares > 0)), histogram.sum()
    for _ in range(iterations):
        shares = shares * (chances @ (histogram / (shares @ chances + 1e-300))) / total
    return shares, (histogram * np.log(shares @ chances + 1e-300)).sum()


def fit_peaks(
    bins: Bins, histogram: np.ndarray, start: Peaks, prior: Prior, rounds: int = 25
) -> Peaks:
    generations = len(start.shares) - 1

    def at(shape: np.ndarray, shares: np.ndarray) -> Peaks:
        shape = shape.clip(LOWEST_SHAPE, HIGHEST_SHAPE)
        shares, loglik = fit_shares(components(bins, shape, generations), histogram, shares, 80)
        return Peaks(shape, shares, loglik - 0.5 * np.square((shape - prior.mean) / prior.sd).sum())

    best = at(start.shape, start.shares)
    for _ in range(rounds):
        step = _scoring_step(bins, histogram, best, prior)
        trials = (at(best.shape + step * share, best.shares) for share in (1, 0.3, 0.1))
        better = next((trial for trial in trials if trial.loglik > best.loglik), best)
        best, gain = better, better.loglik - best.loglik
        if gain < 0.01:
            break
    return best


def _scoring_step(bins: Bins, histogram: np.ndarray, now: Peaks, prior: Prior) -> np.ndarray:
    """It allows for the shares following the shape, without which EM would crawl."""
    generations, total = len(now.shares) - 1, histogram.sum()
    chances = components(bins, now.shape, generations)
    fitted = now.shares @ chances + 1e-12
    nudged = [
        now.shares @ components(bins, now.shape + nudge, generations) for nudge in NUDGE * np.eye(6)
    ]
    slopes = np.vstack(
        [(nudged - fitted + 1e-12) / NUDGE, (chances - fitted) * now.shares[:, None]]
    )
    information = total * (slopes / fitted) @ slopes.T + np.diag(
        np.append(prior.sd**-2.0, np.ones(generations + 1))
    )
    score = slopes @ (histogram / fitted)
    score[:6] -= (now.shape - prior.mean) / prior.sd**2
    step = np.linalg.solve(information, score)[:6]
    longest = [0.15, 0.03, 0.3, 0.05, max(1.0, abs(now.shape[OFFSET]) / 4), 0.5]
    return step / max(np.abs(step / longest).max(), 1)


def misfit(bins: Bins, histogram: np.ndarray, peaks: Peaks, above: float = -np.inf) -> float:
    """The share of events that would have to move for the histogram to match, beyond chance.

    A test of significance would reject every large well, as no real peak is exactly lognormal.
    Only the events brighter than `above` count.
    """
    fitted = peaks.shares @ components(bins, peaks.shape, len(peaks.shares) - 1) * histogram.sum()
    first = min(int(np.searchsorted(bins.edges[1:], above)), len(histogram) - 1)
    groups = np.arange(first, len(histogram), MERGED_BINS)
    seen, expected = np.add.reduceat(histogram, groups), np.add.reduceat(fitted, groups)
    by_chance = np.sqrt(2 / np.pi * expected).sum() + 2 * math.sqrt(
        expected.sum() * (1 - 2 / np.pi)
    )
    excess = max(np.abs(seen - expected).sum() ** 2 - by_chance**2, 0)
    return math.sqrt(excess) / max(2 * seen.sum(), 1)
