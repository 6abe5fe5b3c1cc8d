"""Cells per generation from dye dilution: `condition, time, replicate, generation, count`."""

import hashlib
import json
import logging
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from distlineage.errors import InputError, listed
from distlineage.tables.ids import number_ids
from distlineage.tables.sheet import Sheet
from distlineage.tables.stores import write_arrow_file

log = logging.getLogger(__name__)

FORMAT = 1
METADATA_KEY = b"distlineage.counts"
PEAKS_SUFFIX = ".peaks.json"  # of the file, beside the counts, that holds their peak fit
SPELLINGS = {
    "condition": ("condition", "treatment", "genotype"),
    "time": (
        *("time", "timeh", "hours", "hour", "day", "days", "t"),
        *("timehours", "timehrs", "timedays", "timepoint"),
    ),
    "replicate": ("replicate", "rep", "well"),
    "generation": ("generation", "gen", "division", "divisions"),
    "count": ("count", "counts", "cells", "cellcount"),
}
GENERATION = re.compile(r"(>=|≥)?\s*(\d{1,2})(?:[.,]0*)?\s*(\+|or more)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """Generation counts, sorted. Get them from `read_counts`, `peaks` or `simulate`.

    A well is one culture, counted once. A generation with no row in it was not observed, which
    is not the same as a count of zero. `or_more` marks a last generation that includes all
    later ones.
    """

    condition: np.ndarray
    time: np.ndarray
    replicate: np.ndarray
    generation: np.ndarray
    count: np.ndarray
    or_more: np.ndarray
    peak_fit: dict[str, Any] | None = None
    repairs: tuple[str, ...] = ()

    @cached_property
    def well(self) -> np.ndarray:
        keys = self.condition, self.time, self.replicate
        return np.append(0, np.cumsum(np.any([key[1:] != key[:-1] for key in keys], axis=0)))

    @cached_property
    def conditions(self) -> list[str]:
        return list(dict.fromkeys(self.condition.tolist()))

    @cached_property
    def digest(self) -> str:
        columns = self.condition, self.time, self.replicate, self.generation, self.count
        listed_columns = [column.tolist() for column in (*columns, self.or_more)]
        return hashlib.sha256(json.dumps(listed_columns).encode()).hexdigest()

    def rows_by_well(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.count)), np.flatnonzero(np.diff(self.well)) + 1)

    def counts(self) -> dict[str, int]:
        return {
            "conditions": len(self.conditions),
            "wells": int(self.well[-1]) + 1,
            "counts": len(self.count),
        }

    def overview(self) -> dict[str, Any]:
        """What `inspect` says."""
        sums, last = np.bincount(self.well, self.count), self.generation.max()
        return {
            **self.counts(),
            "kind": "cells per generation",
            "condition_names": [name for name in self.conditions if name],
            "times": np.unique(self.time).tolist(),
            "generations": f"{self.generation.min()} to {last}{'+' * int(self.or_more.any())}",
            "cells_per_well": f"{sums.min():g} to {sums.max():g}",
            "repairs": list(self.repairs),
        }

    def to_table(self) -> pa.Table:
        labels = [
            f"{g}+" if more else str(g)
            for g, more in zip(self.generation.tolist(), self.or_more.tolist(), strict=True)
        ]
        generation = labels if self.or_more.any() else self.generation
        columns = (
            self.condition.tolist(),
            self.time,
            self.replicate.tolist(),
            generation,
            self.count,
        )
        return pa.table(dict(zip(SPELLINGS, columns, strict=True)))

    def __repr__(self) -> str:
        return "<Counts: {conditions} conditions, {wells} wells, {counts} counts>".format(
            **self.counts()
        )


def write_counts_store(counts: Counts, path: Path) -> None:
    about = json.dumps({"format": FORMAT, "peak_fit": counts.peak_fit})
    table = counts.to_table().replace_schema_metadata({METADATA_KEY: about})
    write_arrow_file(table, path)


def header_for(sheet: Sheet, role: str, spellings: tuple[str, ...], required: bool) -> str | None:
    headers = sheet.matching(spellings[:1]) or sheet.matching(spellings)
    if len(headers) > 1 or (required and not headers):
        raise InputError(
            f"{sheet.source} needs one column for {role!r}, but has {listed(sheet.names, 30)}. "
            "Rename one."
        )
    return headers[0] if headers else None


def label_column(sheet: Sheet, header: str | None, default: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's label, and its rank among them: -1 where it is empty."""
    if header is None:
        return np.full(len(sheet), default, object), np.zeros(len(sheet), np.int64)
    names, (rank,) = number_ids([sheet.labels(header)])
    spelled: dict[str, str] = {}
    for name in names.to_pylist():
        other = spelled.setdefault(normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            log.warning(
                "%s: %r and %r in %r are kept apart. If they are the same, spell them alike.",
                sheet.source,
                other,
                name,
                header,
            )
    return np.array([*names.to_pylist(), default], object)[rank], rank if len(names) else 0 * rank


def from_sheet(sheet: Sheet, columns: dict[str, str], peak_fit: dict[str, Any] | None) -> Counts:
    """From a row for each well and generation, taking the counts as they are."""
    optional = ("condition", "replicate")
    headers = {
        role: columns.get(role) or header_for(sheet, role, names, role not in optional)
        for role, names in SPELLINGS.items()
    }
    time, count = (sheet.numbers(str(headers[role])) for role in ("time", "count"))
    condition, condition_rank = label_column(sheet, headers["condition"], "")
    replicate, replicate_rank = label_column(sheet, headers["replicate"], "1")
    labels = sheet.labels(str(headers["generation"])).to_pylist()
    rows = np.flatnonzero(~np.isnan(count))
    generation, or_more = np.zeros(len(sheet), np.int64), np.zeros(len(sheet), bool)
    for row in rows.tolist():
        match = GENERATION.fullmatch(labels[row] or "")
        if count[row] < 0:
            raise InputError(
                f"{sheet.place(row)}: the count is negative ({count[row]:g}). Correct it, or "
                "leave it empty if it is unknown."
            )
        if not match or np.isnan(time[row]) or min(condition_rank[row], replicate_rank[row]) < 0:
            raise InputError(
                f"{sheet.place(row)}: a count needs its condition, time, replicate and a "
                "generation such as 3 or 6+. Fill them in."
            )
        generation[row], or_more[row] = int(match[2]), bool(match[1] or match[3])
    if not len(rows):
        raise InputError(f"{sheet.source} has no counts. It needs a row per well and generation.")
    rows = rows[
        np.lexsort([key[rows] for key in (generation, replicate_rank, time, condition_rank)])
    ]
    counts = Counts(
        condition[rows],
        time[rows],
        replicate[rows],
        generation[rows],
        count[rows],
        or_more[rows],
        peak_fit,
    )
    clash = (np.diff(counts.well) == 0) & ((np.diff(counts.generation) == 0) | counts.or_more[:-1])
    for row in rows[1:][clash][:1]:
        raise InputError(
            f"{sheet.place(row)}: this well already has a count that covers generation "
            f"{generation[row]}. Tell the wells apart with a `replicate` column."
        )
    return counts
