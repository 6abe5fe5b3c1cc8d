"""The wells of an experiment, and the events of each."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distlineage.dye.counts import SPELLINGS, header_for, label_column
from distlineage.dye.flow.fcs import FlowFile, is_fcs
from distlineage.errors import InputError
from distlineage.tables.sheet import Sheet, read_sheet

Gates = Mapping[str, tuple[float, float]]

FILE = ("file", "filename", "path")
TOTAL = ("totalcells", "total", "cells")
FEWEST_EVENTS = 30


@dataclass(frozen=True)
class Sample:
    path: Path
    condition: str = ""
    time: float = 0.0
    replicate: str = "1"
    total: float | None = None
    undivided: bool = False


def read_samples(source: str | os.PathLike[str], channel: str) -> list[Sample]:
    """From a list of files, or from one file of events, which stands for a single well."""
    path = Path(source)
    if is_fcs(path):
        return [Sample(path)]
    sheet = read_sheet(path, [*FILE, *TOTAL, *SPELLINGS, channel])
    return _listed(sheet, path.parent) if sheet.matching(FILE) else [Sample(path)]


def _listed(sheet: Sheet, folder: Path) -> list[Sample]:
    files = sheet.labels(str(header_for(sheet, "file", FILE, True))).to_pylist()
    time = sheet.numbers(str(header_for(sheet, "time", SPELLINGS["time"], True)))
    condition, replicate = (
        label_column(sheet, header_for(sheet, role, SPELLINGS[role], False), default)[0]
        for role, default in (("condition", ""), ("replicate", "1"))
    )
    total_header, samples = header_for(sheet, "total_cells", TOTAL, False), dict[object, Sample]()
    totals = sheet.numbers(total_header).tolist() if total_header else [None] * len(sheet)
    for row, (file, total) in enumerate(zip(files, totals, strict=True)):
        key = condition[row], float(time[row]), replicate[row]
        if file is None and np.isnan(time[row]):
            continue
        if file is None or np.isnan(time[row]) or not (total is None or total >= 0):
            raise InputError(
                f"{sheet.place(row)}: a well needs a file, a time and a total of cells that is "
                "not negative. Correct the row."
            )
        if key in samples:
            raise InputError(
                f"{sheet.place(row)}: this condition, time and replicate are listed twice. Number "
                "the replicates."
            )
        samples[key] = Sample(folder / file.replace("\\", "/"), *key, total, key[1] <= 0)
    if not samples:
        raise InputError(f"{sheet.source} lists no files. Add a row for each well.")
    return list(samples.values())


def read_events(path: Path, channel: str, gates: Gates, compensate: bool) -> np.ndarray:
    """The dye's signal in the events that pass every gate."""
    if is_fcs(path):
        file = FlowFile(path)

        def values(name: str) -> np.ndarray:
            return file.values(name, compensate)
    else:
        values = read_sheet(path, [channel, *gates]).numbers
    signal = values(channel)
    kept = np.isfinite(signal)
    for name, (low, high) in gates.items():
        gated = values(name)
        kept &= (low <= gated) & (gated <= high)
    if (signal[kept] > 0).sum() < FEWEST_EVENTS:
        advice = "Widen the gates." if gates else "Check the channel, or leave this well out."
        raise InputError(
            f"{path} has only {(signal[kept] > 0).sum()} events above zero in {channel!r}, too "
            f"few for a histogram. {advice}"
        )
    return signal[kept]
