"""Fit a time course: peaks at each time, and which of them is generation 0.

Peaks fix their own positions only up to whole generations. So at each time we first fit a ladder
of peaks with room to spare at the top. It is resolved if its peaks are narrow, and it fits clearly
better than the same ladder moved by half a generation. If not, the positions rest on earlier
times. Each time's shape also leans on the last resolved one, if that had enough dim cells to tell
the spacing from the autofluorescence.

The undivided peak fades, and may empty, so it is followed from time to time. Each rung is scored
as generation 0 by three expectations: undivided cells never brighten by much, they fade no faster
than before, and nothing lies above them. A small shoulder at twice their level does not count, as
it is taken as doublets. A close call between two rungs is reported as a doubt.

The dimmest generations cannot be told from unstained cells. So where the shares are already
falling, theirs are taken to fall on at least as fast. If they rise again, or fall more slowly, the
excess is left out, provided that it is under 20% of the events. A larger one is more likely to be
cells that divided many times, and is kept.
"""

import math
from dataclasses import dataclass

import numpy as np

from distlineage.dye.flow.mixture import (
    GROWTH,
    LOG_BLUR,
    LOG_WIDTH,
    SPACING,
    TOP,
    Bins,
    Peaks,
    Prior,
    components,
    fit_peaks,
    fit_shares,
    widths,
)

FIRST_PRIOR = Prior(
    np.array([0, 1.0, math.log(0.13), 0.0, 0.0, -1.0]), np.array([50, 0.03, 0.5, 0.04, 1.5, 1.5])
)
FOLLOWING_SD = np.array([50, 0.02, 0.25, 0.03, 0.7, 0.7])
DIM_FROM = 5
LOST_DYE, MOST_UNSTAINED = 3.0, 0.2  # in sds of the autofluorescence; and as a share of events
PHASES, HEADROOM = 6, 2  # generations of room above the expected top
CLEAR_GAIN, WIDEST = 6.0, 0.37  # in log-likelihood; and a peak's sd over the spacing
OCCUPIED_SHARE, OCCUPIED_GAIN = 0.002, 5.0
SHOULDER = 0.1  # doublets and unevenly stained cells put up to this share of a peak above it
TRUSTED_EVENTS = 1500  # beyond these, a histogram says more about the model's misfit than the shape


@dataclass
class Stage:
    """The wells of one condition at one time, which share a shape."""

    time: float
    histogram: np.ndarray
    peaks: Peaks
    prior: Prior
    resolved: bool
    doubt: str = ""


def fit_course(
    bins: Bins,
    times: list[float],
    histograms: list[np.ndarray],
    undivided: list[bool],
    generations: int,
) -> list[Stage]:
    stages: list[Stage] = []
    for time, histogram, is_undivided in zip(times, histograms, undivided, strict=True):
        known = [stage for stage in stages if stage.resolved]
        # Only a time with dim peaks knows the spacing and the autofluorescence apart.
        informed = bool(known) and known[-1].peaks.shares[DIM_FROM:-1].sum() > 0.1
        mean, sd = (known[-1].peaks.shape, FOLLOWING_SD) if informed else FIRST_PRIOR
        prior = Prior(
            mean, np.append(sd[TOP], sd[1:] * min(1, TRUSTED_EVENTS / histogram.sum()) ** 0.5)
        )
        if is_undivided:
            stages.append(_undivided(bins, time, histogram, prior, generations))
        else:
            stages.append(_divided(bins, time, histogram, prior, generations, known))
    return stages


def _quantile(bins: Bins, histogram: np.ndarray, level: float) -> float:
    """In log2 of units."""
    return math.log2(
        max(bins.edges[1 + np.searchsorted(np.cumsum(histogram), level * histogram.sum())], 0.5)
    )


def _start(prior: Prior, top: float, occupied: int, generations: int) -> Peaks:
    shares = np.append(np.arange(generations) < occupied, 0.01)
    return Peaks(np.append(top, prior.mean[1:]), shares / shares.sum(), 0.0)


def _undivided(
    bins: Bins, time: float, histogram: np.ndarray, prior: Prior, generations: int
) -> Stage:
    held = Prior(
        prior.mean, np.where(np.isin(np.arange(6), [TOP, LOG_WIDTH]), FIRST_PRIOR.sd, 1e-3)
    )
    peaks = fit_peaks(
        bins, histogram, _start(held, _quantile(bins, histogram, 0.5), 1, generations), held
    )
    return Stage(time, histogram, peaks, held, _narrow(peaks))


def _narrow(peaks: Peaks) -> bool:
    """Whether the brighter half of the cells are in peaks that neighbours would not swamp."""
    shape, shares = peaks.shape, peaks.shares[:-1]
    dye = 2.0 ** (shape[TOP] - shape[SPACING] * np.arange(len(shares)))
    blur = (
        np.hypot(widths(shape, len(shares)), np.exp(shape[LOG_BLUR]) / dye)
        / math.log(2)
        / shape[SPACING]
    )
    return bool(blur[np.searchsorted(np.cumsum(shares), 0.2 * shares.sum())] < WIDEST)


def _divided(
    bins: Bins,
    time: float,
    histogram: np.ndarray,
    prior: Prior,
    generations: int,
    known: list[Stage],
) -> Stage:
    ceiling = max(
        _quantile(bins, histogram, 0.998), known[-1].peaks.shape[TOP] if known else -np.inf
    )
    wide = generations + HEADROOM + 1
    # Widths count from generation 0, which is not known yet, so for now they do not grow.
    level = Prior(
        prior.mean * (np.arange(6) != GROWTH), np.where(np.arange(6) == GROWTH, 1e-3, prior.sd)
    )
    starts = [_start(level, ceiling + 0.5 + phase / PHASES, wide, wide) for phase in range(PHASES)]
    fixed = [fit_peaks(bins, histogram, start, level, rounds=0) for start in starts]
    lattice = fit_peaks(bins, histogram, max(fixed, key=lambda peaks: peaks.loglik), level)
    between = lattice.shape + np.eye(6)[TOP] * lattice.shape[SPACING] / 2
    gain = (
        lattice.loglik
        - fit_peaks(bins, histogram, starts[0]._replace(shape=between), level, rounds=0).loglik
    )
    resolved, doubt = gain > CLEAR_GAIN and _narrow(lattice), ""
    if resolved:
        top, doubt = _generation_zero(bins, histogram, lattice, time, known)
    else:
        top = known[-1].peaks.shape[TOP] - _expected_fade(time, known)[0] if known else ceiling
        prior = Prior(np.append(top, prior.mean[1:]), np.append(0.1, prior.sd[1:] / 2))
    start = _start(
        Prior(lattice.shape if resolved else prior.mean, prior.sd), top, generations, generations
    )
    return Stage(
        time,
        histogram,
        _trimmed(bins, histogram, fit_peaks(bins, histogram, start, prior)),
        prior,
        resolved,
        doubt,
    )


def _occupied(bins: Bins, histogram: np.ndarray, peaks: Peaks, without: slice) -> bool:
    """Whether these generations hold cells that the others, and stray events, cannot explain."""
    chances, fewer = components(bins, peaks.shape, len(peaks.shares) - 1), peaks.shares.copy()
    fewer[without] = 0
    if peaks.shares[without].sum() < OCCUPIED_SHARE:
        return False
    both = [fit_shares(chances, histogram, shares, 150)[1] for shares in (peaks.shares, fewer)]
    return both[0] - both[1] > OCCUPIED_GAIN


def _expected_fade(time: float, known: list[Stage]) -> tuple[float, float]:
    """The mean and sd, in generations, of the fade since the last resolved time."""
    if len(known) < 2 or not np.isfinite(known[-2].time):
        return 0.2, 0.55
    rate = (known[-2].peaks.shape[TOP] - known[-1].peaks.shape[TOP]) / (
        known[-1].time - known[-2].time
    )
    fade = max(rate, 0) * (time - known[-1].time)
    return 0.7 * fade, 0.2 + 0.4 * fade


def _generation_zero(
    bins: Bins, histogram: np.ndarray, lattice: Peaks, time: float, known: list[Stage]
) -> tuple[float, str]:
    count = len(lattice.shares) - 1
    tops = lattice.shape[TOP] - lattice.shape[SPACING] * np.arange(count)
    shares = lattice.shares[:-1]
    is_shoulder = shares < SHOULDER * np.append(shares[1:], 0)
    brightest = next(
        (
            k
            for k in range(count)
            if not is_shoulder[k] and _occupied(bins, histogram, lattice, slice(k, k + 1))
        ),
        0,
    )
    if not known:
        return tops[
            brightest
        ], "with nothing undivided to go by, the brightest peak was taken as generation 0"
    fade, (mean, sd), position = (
        known[-1].peaks.shape[TOP] - tops,
        _expected_fade(time, known),
        np.arange(count),
    )
    score = -0.5 * ((fade - mean) / sd) ** 2 - 0.5 * (np.minimum(fade, 0) / 0.2) ** 2
    score += np.where(position < brightest, math.log(0.2), 0)
    score -= 100 * np.maximum(np.cumsum(shares) - shares * (1 + SHOULDER), 0)
    second, best = np.argsort(score)[-2:]
    unsure = score[best] - score[second] < 2 or score[best] < -8
    return tops[
        best
    ], "generation 0 could be one peak off; add an earlier time or an undivided control" * bool(
        unsure
    )


def _trimmed(bins: Bins, histogram: np.ndarray, peaks: Peaks) -> Peaks:
    """Drop the dim generations that only debris or a neighbour's tail would fill."""
    count = len(peaks.shares) - 1
    chances = components(bins, peaks.shape, count)
    # Cells pass through every generation, so beyond an empty one there is only debris.
    beyond_peak = np.arange(count) > peaks.shares[:-1].argmax()
    gaps = np.flatnonzero(beyond_peak & (peaks.shares[:-1] < OCCUPIED_SHARE))
    last = gaps[0] if len(gaps) and peaks.shares[gaps[0] : -1].sum() < 0.02 else count
    shares = np.append(peaks.shares[:-1] * (np.arange(count) < last), peaks.shares[-1] + 1e-3)
    return peaks._replace(shares=fit_shares(chances, histogram, shares, 300)[0])


def well_shares(bins: Bins, histogram: np.ndarray, peaks: Peaks) -> np.ndarray:
    """One well's own shares under its stage's shape, with that of stray events last."""
    chances = components(bins, peaks.shape, len(peaks.shares) - 1)
    shares = fit_shares(chances, histogram, peaks.shares, 300)[0]
    shares[:-1] *= stained_part(peaks)
    return np.append(shares[:-1], 1 - shares[:-1].sum())


def stained_part(peaks: Peaks) -> np.ndarray:
    """The part of each generation's share that is not unstained cells and debris.

    Those look like the generations whose dye is lost in the autofluorescence. Where the series is
    already falling, it is taken to fall on at least as fast. A large excess is kept, as it is more
    likely to be cells that divided many times.
    """
    shape, shares = peaks.shape, peaks.shares[:-1] + 1e-12
    dye, kept = 2.0 ** (shape[TOP] - shape[SPACING] * np.arange(len(shares))), shares.copy()
    for g in range(2, len(shares)):
        if dye[g] < LOST_DYE * np.exp(shape[LOG_BLUR]) and kept[g - 1] < kept[g - 2]:
            kept[g] = min(kept[g], kept[g - 1] ** 2 / kept[g - 2])
    return kept / shares if (shares - kept).sum() < MOST_UNSTAINED else np.ones(len(shares))
