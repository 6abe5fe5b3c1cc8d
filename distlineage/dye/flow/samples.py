"""The wells of an experiment."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distlineage.dye.counts import SPELLINGS, header_for, label_column
from distlineage.dye.flow.fcs import is_fcs
from distlineage.errors import InputError
from distlineage.tables.sheet import Sheet, read_sheet

FILE = ("file", "filename", "path")
TOTAL = ("totalcells", "total", "cells")
LONGEST_IN_DAYS = 21


@dataclass(frozen=True)
class Sample:
    path: Path
    condition: str = ""
    time: float = 0.0
    replicate: str = "1"
    total: float | None = None
    undivided: bool = False
    hours: float = np.nan  # since the start, if the unit of time can be told


def read_samples(source: str | os.PathLike[str], channel: str) -> list[Sample]:
    """From a list of files, or from one file of events, which stands for a single well."""
    path = Path(source)
    if is_fcs(path):
        return [Sample(path)]
    sheet = read_sheet(path, [*FILE, *TOTAL, *SPELLINGS, channel])
    return _listed(sheet, path.parent) if sheet.matching(FILE) else [Sample(path)]


def _listed(sheet: Sheet, folder: Path) -> list[Sample]:
    files = sheet.labels(str(header_for(sheet, "file", FILE, True))).to_pylist()
    time_header = str(header_for(sheet, "time", SPELLINGS["time"], True))
    time = sheet.numbers(time_header)
    hours = time * _hours_per_unit(time_header, time)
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
        path = folder / file.replace("\\", "/")
        samples[key] = Sample(path, *key, total, key[1] <= 0, float(hours[row]))
    if not samples:
        raise InputError(f"{sheet.source} lists no files. Add a row for each well.")
    return list(samples.values())


def _hours_per_unit(header: str, time: np.ndarray) -> float:
    """In doubt it is days, which rule out fewer generations than hours would."""
    later = time[time > 0]
    if "day" in header.lower() or "h" in header.lower():
        return 24.0 if "day" in header.lower() else 1.0
    is_hours = later.max(initial=0) > LONGEST_IN_DAYS and (later.min() >= 12 or later.max() >= 48)
    return 1.0 if is_hours else 24.0
