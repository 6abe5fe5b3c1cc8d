"""One well's events, gated and reduced to what the peak fit needs, so that memory stays small."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from distlineage.dye.flow.fcs import FlowFile, is_fcs
from distlineage.dye.flow.histograms import binned_events
from distlineage.dye.flow.modes import is_whole
from distlineage.dye.flow.scale import to_signal
from distlineage.errors import InputError
from distlineage.tables.sheet import Sheet, read_sheet

Gates = Mapping[str, tuple[float, float]]

FEWEST_EVENTS, GLIMPSED_EVENTS = 30, 6000
FINE_RANGE, FINE_BINS = 40.0, 1 << 16  # in asinh of the signal
FORWARD = re.compile(r"(fsc|fs|forward)([^a-z]|[ah]?$)", re.IGNORECASE)
SIDE = re.compile(r"(ssc|ss|side)([^a-z]|[ah]?$)", re.IGNORECASE)


@dataclass(frozen=True)
class Events:
    signal: np.ndarray  # of each fine bin that has events; the coarse ones depend on all the files
    counts: np.ndarray
    limits: tuple[float, float]  # where the detector clipped the signal; infinite if it did not
    stored: np.ndarray  # the dye's values as the file has them, in some of the events
    glimpse: np.ndarray  # the signal in the same events
    scatter: dict[str, np.ndarray]  # and their forward and side scatter, by channel
    stated_decades: float
    tally: list[int]  # the events in the file, and those left after each gate
    doubts: list[str]
    notes: list[str]

    def quantiles(self, levels: list[float]) -> np.ndarray:
        return np.quantile(self.signal, levels, weights=self.counts, method="inverted_cdf")


class _Source:
    """An FCS file or a table, with values as analysis programs show them: not divided by gain.

    The first of the `expected` channels is the dye's.
    """

    def __init__(self, path: Path, expected: list[str]) -> None:
        self.file = FlowFile(path) if is_fcs(path) else None
        self._sheet = None if self.file else read_sheet(path, expected)
        self.notes: list[str] = []
        if self._sheet is not None:
            self._sheet.check_headed()
            if binned := binned_events(self._sheet, expected[0]):
                if expected[1:] not in ([], expected[:1]):
                    raise InputError(
                        f"{path} is a histogram, which cannot be gated on other channels. Gate "
                        "before you export it, or name the FCS file."
                    )
                self._sheet = Sheet(str(path), expected[:1], [pa.chunked_array([binned[0]])])
                self.notes.append(binned[1])

    def scatter_channels(self) -> list[str]:
        """The area of each pulse if there is one, and never its width."""
        names = self.file.channels if self.file else self._sheet.names if self._sheet else []
        names = [name for name in names if not re.search(r"w(idth)?$|tof", name, re.IGNORECASE)]
        names.sort(key=lambda name: not name.upper().endswith("A"))
        return [name for kind in (FORWARD, SIDE) for name in [*filter(kind.match, names)][:1]]

    def gain(self, name: str) -> float:
        return self.file.gain(self.file.position(name)) if self.file else 1.0

    def values(self, name: str, compensate: bool, rows: np.ndarray | None = None) -> np.ndarray:
        if self._sheet is not None:
            return self._sheet.numbers(name)[slice(None) if rows is None else rows]
        assert self.file
        values = (self.file if rows is None else self.file.take(rows)).values(name, compensate)
        return values if (gain := self.gain(name)) == 1 else np.round(values * gain, 9)


def read_events(
    path: Path, channel: str, gates: Gates, compensate: bool, scale: str | float
) -> Events:
    source = _Source(path, [channel, *gates])
    file, compensate = source.file, compensate and scale == "linear"  # logarithms do not add up
    values = source.values(channel, compensate)
    kept, tally = _gated(source, np.isfinite(values), gates, compensate, path)
    rows = np.flatnonzero(kept)
    rows = rows[:: len(rows) // GLIMPSED_EVENTS + 1].copy()
    if (positive := int((kept & (values > 0)).sum())) < FEWEST_EVENTS:
        advice = "Widen the gates." if gates else "Check the channel, or leave this well out."
        raise InputError(
            f"{path} has only {positive} events above zero in {channel!r}, too few for a "
            f"histogram. {advice}"
        )
    is_mixed = bool(file and compensate and file.is_mixed(file.position(channel)))
    stored = source.values(channel, False, rows) if is_mixed else values[rows]
    floor, ceiling = -_pile(-stored), _pile(stored)
    if is_mixed and ceiling < np.inf:  # compensation would smear the clipped events
        values[source.values(channel, False) >= ceiling] = ceiling
    glimpse, values = values[rows], values[kept]
    if scale != "linear" and is_whole(values):  # a channel number stands for a range of signals
        values += np.random.default_rng(0).uniform(-0.5, 0.5, len(values)) * (
            (floor < values) & (values < ceiling)
        )
    low, high = (
        float(to_signal(np.array([end]), scale)[0]) if np.isfinite(end) else end
        for end in (-np.inf if is_mixed else floor, ceiling)
    )
    notes = [f"{channel!r} was compensated with the file's spillover matrix."] if is_mixed else []
    notes += source.notes + [
        f"The gate on {name!r} is in the values that FlowJo shows, not divided by the gain of "
        f"{source.gain(name):g}."
        for name in gates
        if source.gain(name) != 1
    ]
    return Events(
        *_finely_binned(to_signal(values, scale)),
        (low, high),
        stored,
        to_signal(glimpse, scale),
        _scatter(source, rows),
        file.stated_decades(file.position(channel)) if file else 0.0,
        tally,
        file.doubts if file else [],
        notes,
    )


def _gated(
    source: _Source, kept: np.ndarray, gates: Gates, compensate: bool, path: Path
) -> tuple[np.ndarray, list[int]]:
    tally = [int(kept.sum())]
    for name, (low, high) in gates.items():
        values = source.values(name, compensate)
        kept &= (low <= values) & (values <= high)
        tally.append(int(kept.sum()))
        if tally[-1] < FEWEST_EVENTS <= tally[-2] and np.isfinite(values).any():
            least, most = np.quantile(values[np.isfinite(values)], [0.01, 0.99])
            raise InputError(
                f"{path}: the gate {name}={low:g}:{high:g} keeps only {tally[-1]} of {tally[-2]:,} "
                f"events, too few for a histogram. Most lie from {least:.4g} to {most:.4g}. Widen "
                "the gates."
            )
    return kept, tally


def _scatter(source: _Source, rows: np.ndarray) -> dict[str, np.ndarray]:
    try:
        return {name: source.values(name, False, rows) for name in source.scatter_channels()}
    except InputError:  # they were not asked for, so a fault in them must not stop the work
        return {}


def _pile(values: np.ndarray) -> float:
    """The largest value, if so many events have it that the detector must have clipped them."""
    distinct, counts = np.unique(values, return_counts=True)
    piled = counts[-1] >= max(5, 0.002 * len(values), 4 * counts[-4:-1].max(initial=0))
    return float(distinct[-1]) if piled else np.inf


def _finely_binned(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    width = 2 * FINE_RANGE / FINE_BINS
    position = np.arcsinh(signal * 1e3) / width + FINE_BINS / 2
    counted = np.bincount(position.clip(0, FINE_BINS - 1).astype(np.int32))
    centres = np.sinh((np.flatnonzero(counted) + 0.5 - FINE_BINS / 2) * width) / 1e3
    return centres, counted[counted > 0]
