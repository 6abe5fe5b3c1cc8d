"""A histogram of the dye, as exported bins, turned back into the events that it counts."""

import re

import numpy as np

from distlineage.dye.flow.modes import is_whole
from distlineage.errors import InputError, listed
from distlineage.tables.delimited import plain_name
from distlineage.tables.sheet import Sheet

COUNT = re.compile(
    r"(?:n|no|num|number)?(?:of)?(?:cell|event)?(?:counts?|events|cells)|freq(?:uency)?|n|number"
)
BIN = re.compile(r"(?:bin|channel|intensity|fluorescence)s?(?:cent(?:er|re)|mid|number|value)?")
FEWEST_BINS, MOST_EVENTS = 16, 20_000_000


def _is_grid(places: np.ndarray) -> bool:
    """Whether numbers go on in steps that change smoothly, as bins do and sorted events do not."""
    steps = np.diff(places) * np.sign(places[-1] - places[0])
    if (steps <= 0).any():
        return False
    return bool(np.median(np.abs(np.log(steps[1:] / steps[:-1]))) < 0.3)


def binned_events(sheet: Sheet, channel: str) -> tuple[np.ndarray, str] | None:
    """The events and a note that says so, or None if the table is no histogram."""
    others = [name for name in sheet.names if plain_name(name) != plain_name(channel)]
    counted = [name for name in others if COUNT.fullmatch(plain_name(name)) or name == "#"]
    places = sheet.numbers(channel)
    rows = np.flatnonzero(~np.isnan(places))
    if len(rows) < FEWEST_BINS:
        return None
    steps = np.diff(places[rows])
    if _is_grid(places[rows]) or (counted and ((steps > 0).all() or (steps < 0).all())):
        header = counted or [name for name in others if not name.startswith("(unnamed")] or others
        if len(header) != 1:
            raise InputError(
                f"{sheet.source} is a histogram and no list of events, as {channel!r} rises bin by "
                f"bin. It needs one column of counts, but has {listed(header) or 'none'}. Give "
                "each sample a file of its own, with its counts headed `count`."
            )
        return _events(sheet, places, header[0])
    for name in (name for name in others if BIN.fullmatch(plain_name(name))):
        if _is_grid((bins := sheet.numbers(name))[rows]):  # the dye's name heads its counts
            return _events(sheet, bins, channel)
    if counted and len(sheet.names) == 2:  # bins in no order
        return _events(sheet, places, counted[0])
    return None


def _events(sheet: Sheet, places: np.ndarray, header: str) -> tuple[np.ndarray, str]:
    counts = np.nan_to_num(sheet.numbers(header))[~np.isnan(places)]
    places, which = np.unique(places[~np.isnan(places)], return_inverse=True)
    counts = np.bincount(which, counts)
    total = counts.sum()
    is_scaled = (counts % 1).any() and (total < 101 or np.isclose(counts.max(), (1, 100)).any())
    if is_scaled or counts.min() < 0 or total > MOST_EVENTS or len(places) < FEWEST_BINS:
        raise InputError(
            f"{sheet.source} is a histogram, but {header!r} does not hold numbers of events: it "
            f"runs from {counts.min():g} to {counts.max():g} and sums to {total:g}, over "
            f"{len(places)} bins. Export it as counts, not scaled to its mode or its area."
        )
    counts = np.diff(np.cumsum(counts).round(), prepend=0).astype(np.int64)
    steps = np.diff(places)
    # Empty bins may have been left out, so a bin is no wider than the way to its nearer neighbour.
    widths = np.minimum(np.append(steps[0], steps), np.append(steps, steps[-1]))
    widths *= not (is_whole(places) and steps.min() == 1)  # channel numbers stay whole
    for end, inner in ((0, slice(1, 4)), (-1, slice(-4, -1))):  # and a detector's limit a heap
        widths[end] *= counts[end] < 4 * counts[inner].max()
    rng = np.random.default_rng(0)
    bins = rng.permutation(np.repeat(np.arange(len(places)), counts))
    events = places[bins] + widths[bins] * rng.uniform(-0.5, 0.5, len(bins))
    return events, f"The table was read as a histogram, with the counts in {header!r}."
