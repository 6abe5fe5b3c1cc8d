"""Which of the fitted generations are stained cells, and which are debris or unstained cells.

Anything without dye looks like a cell that has divided many times. Four things tell them apart.

Cells pass through every generation. So what lies beyond an empty one, after a series of divided
cells, is left out, unless it has sharp peaks of its own. Beyond undivided cells alone it may be a
clone that has lost its dye, and is kept.

Divisions take time. What lies beyond the generations that the last time's cells could have reached
is left out, if a dip parts it from the rest.

The dimmest generations are lost in the autofluorescence. Where the shares are already falling,
theirs are taken to fall on at least as fast, and an excess under 20% of the events is left out. Not
so if the baseline is far below zero: the cells' other stains put it there, and debris lacks those.

If an undivided or earlier well had unstained events, the same rule holds for all the generations
that are as dim as those were, whatever the excess.
"""

import math
from typing import NamedTuple

import numpy as np

from distlineage.dye.flow.mixture import (
    LOG_BLUR,
    OFFSET,
    Bins,
    Peaks,
    components,
    dye_levels,
    fit_shares,
    misfit,
    trusted,
)

LOST_DYE, MOST_UNSTAINED = 3.0, 0.2  # in sds of the autofluorescence; and as a share of events
FAR_BASELINE = 3.0  # in units
INDIFFERENT = 2.0  # a loss of log-likelihood that the events do not object to
NOTABLE = 0.02  # of a well's events
FASTEST_CYCLE = 4.0  # hours
EVERY = 99  # more generations than are ever fitted


class Bounds(NamedTuple):
    last: int = EVERY  # the last generation that holds cells
    suspect: int = EVERY  # the first that is as dim as the unstained events of other wells


def reach(before: np.ndarray, hours: float) -> int:
    """The last generation possible, `hours` after the cells had these shares."""
    front = np.flatnonzero(np.cumsum(before[::-1])[::-1] >= NOTABLE * before.sum())[-1]
    return int(front + math.ceil(hours / FASTEST_CYCLE) + 1) if 0 < hours < np.inf else EVERY


def is_lost(peaks: Peaks) -> np.ndarray:
    return dye_levels(peaks) < LOST_DYE * np.exp(peaks.shape[LOG_BLUR])


def dimmest_cell(peaks: Peaks, last: int) -> float:
    """The signal, in units, below which events are beyond generation `last`."""
    dye = dye_levels(peaks)
    return float(dye[last] + peaks.shape[OFFSET]) if last < len(dye) - 1 else -np.inf


def find_bounds(
    bins: Bins, histogram: np.ndarray, peaks: Peaks, furthest: int, unstained: float
) -> tuple[Bounds, str]:
    """`unstained` is how bright other wells' unstained events were. Also says what was decided."""
    shares, dye = peaks.shares[:-1], dye_levels(peaks)
    suspect = int(min(np.flatnonzero(dye / 1.4 + peaks.shape[OFFSET] < unstained), default=EVERY))
    if unstained > -np.inf:
        suspect = min(suspect, len(shares) - 1)
    inner, keep = range(1, len(shares) - 1), Bounds(EVERY, suspect)

    def is_dip(g: int, depth: float) -> bool:
        return shares[g] < depth * min(shares[:g].max(), shares[g + 1 :].sum())

    def beyond(g: int) -> str:
        return f"{shares[g + 1 :].sum():.0%} of events lie beyond generation {g}"

    if shares[furthest + 1 :].sum() > NOTABLE:
        too_fast = f"which cells that take {FASTEST_CYCLE:g} hours to divide cannot have passed yet"
        dips = [g for g in inner if g <= furthest + 1 and is_dip(g, 0.3)]
        if not dips:
            return keep, f"{beyond(furthest)}, {too_fast}; check the times and generation 0"
        last = min(min(dips, key=lambda g: shares[g]), furthest)
        return Bounds(last, suspect), f"{beyond(furthest)}, {too_fast}, and were left out"
    gaps = [
        g
        for g in inner
        if is_dip(g, 0.1) and min(shares[:g].sum(), shares[g + 1 :].sum()) > NOTABLE
    ]
    for g in [g for g in gaps if g - 1 not in gaps][::-1]:
        if is_lost(peaks)[g] and shares[g + 1 :].sum() < MOST_UNSTAINED:
            continue  # lost generations trade their shares freely, so this is no true gap
        g += int(shares[g] > 0.002 and g + 1 in gaps)  # the series may end in a small generation
        dim = is_lost(peaks) | (np.arange(len(shares)) == len(shares) - 1)
        below = np.where(bins.edges[1:] < dimmest_cell(peaks, g), histogram, 0)
        dim_shares = np.append(shares * (np.arange(len(shares)) > g), 0)
        is_shapeless = (
            misfit(bins, below, peaks._replace(shares=dim_shares / dim_shares.sum())) > 0.1
        )
        if not (is_shapeless or dim_shares[:-1] @ dim > 0.5 * dim_shares.sum()):
            continue
        if shares[1:g].sum() > 0.15 * shares[0] or suspect < EVERY:
            return Bounds(
                g, suspect
            ), f"{beyond(g)}, which is empty, and were left out as unstained"
        if stained_part(peaks, keep)[g + 1 :].min() == 1:
            return keep, (
                f"{beyond(g)}, which is empty; they were counted as cells that divided many times, "
                "so gate them out if they are debris or unstained cells"
            )
    return keep, ""


def stained_part(peaks: Peaks, bounds: Bounds) -> np.ndarray:
    """The part of each generation's share that is not unstained cells and debris."""
    shares, generation = peaks.shares[:-1] + 1e-12, np.arange(len(peaks.shares) - 1)
    cells = np.where(generation <= bounds.last, shares, 1e-300)
    suspect = generation >= bounds.suspect

    def falling(doubtful: np.ndarray) -> np.ndarray:
        kept = cells.copy()
        for g in generation[2:][doubtful[2:]]:
            if kept[g - 1] < kept[g - 2]:
                kept[g] = min(kept[g], kept[g - 1] ** 2 / kept[g - 2])
        return kept

    like_debris = is_lost(peaks) & (peaks.shape[OFFSET] > -FAR_BASELINE)
    fewest, most = falling(suspect | like_debris), falling(suspect)
    return (fewest if (most - fewest).sum() < MOST_UNSTAINED else most) / shares


def well_peaks(bins: Bins, histogram: np.ndarray, peaks: Peaks, stained: np.ndarray) -> Peaks:
    """One well's own shares under its stage's shape.

    Lost generations trade their events almost freely. A dip before the last of them is levelled,
    unless the events speak for it.
    """
    chances = components(bins, peaks.shape, len(peaks.shares) - 1)
    shares, loglik = fit_shares(chances, histogram, peaks.shares, 300)
    before, dip, last = shares[-4:-1]
    if is_lost(peaks)[-2] and stained.min() > 0.999 and dip < min(before, last):
        level = shares.copy()
        level[-3:-1] = (dip + last) / 2
        loss = loglik - fit_shares(chances, histogram, level, 0)[1]
        shares = level if loss * trusted(histogram) < INDIFFERENT else shares
    return peaks._replace(shares=shares)


def cell_shares(peaks: Peaks, stained: np.ndarray) -> np.ndarray:
    """A well's shares of stained cells by generation, and last that of all other events."""
    shares = peaks.shares[:-1] * stained
    return np.append(shares, 1 - shares.sum())


def pooled(shares: np.ndarray, last: int) -> np.ndarray:
    """From `cell_shares` to those among cells, with all from generation `last` on as one."""
    cells = shares[:-1] / shares[:-1].sum()
    return np.append(cells[:last], cells[last:].sum())
