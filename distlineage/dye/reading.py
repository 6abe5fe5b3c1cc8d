"""`read_counts`: find how a table lays out its generation counts, and see that they are counts."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distlineage.dye import wide
from distlineage.dye.counts import (
    FORMAT,
    METADATA_KEY,
    PEAKS_SUFFIX,
    SPELLINGS,
    Counts,
    from_sheet,
    header_for,
)
from distlineage.errors import InputError, listed
from distlineage.files import check_format
from distlineage.tables.paths import local
from distlineage.tables.sheet import Sheet, as_sheet, read_source, source_grids, source_sheet


def read_counts(source: Any, columns: dict[str, str] | None = None) -> Counts:
    """Read generation counts from a file, or an Arrow or pandas table.

    `condition` and `replicate` are optional. A generation written as "6+" pools all from 6 on.
    The table may also be wide, as FlowJo and the Cyton Solver lay it out.
    `columns` maps those roles, and `time`, `generation` and `count`, to other headers.
    """
    if not isinstance(source, str | os.PathLike):
        return _from_any_layout(as_sheet(source), columns or {}, None)
    path = local(source)
    content, beside = read_source(path), path.with_suffix(PEAKS_SUFFIX)
    try:
        if isinstance(content, pa.Table) and METADATA_KEY in (content.schema.metadata or {}):
            about = json.loads(content.schema.metadata[METADATA_KEY])
            check_format(path, about["format"], FORMAT)
            return from_sheet(Sheet.of(content, str(path)), columns or {}, about["peak_fit"])
        peak_fit = json.loads(beside.read_text(encoding="utf-8")) if beside.exists() else None
    except (json.JSONDecodeError, UnicodeError, KeyError) as error:
        raise InputError(
            f"The peak fit that goes with {path} is damaged ({error}). Run `peaks` again, or "
            f"remove {beside}."
        ) from None
    sheet = _counts_sheet(content, path, columns or {})
    if isinstance(sheet, wide.Lengthened):
        counts = replace(from_sheet(sheet.sheet, {}, peak_fit), repairs=tuple(sheet.repairs))
        return _in_cells(counts, sheet.sheet, {})
    return _from_any_layout(sheet, columns or {}, peak_fit)


def _counts_sheet(content: Any, path: Path, columns: dict[str, str]) -> Sheet | wide.Lengthened:
    """The table under its header, or else the blocks of a layout that has none."""
    expected = [*(name for names in SPELLINGS.values() for name in names), *columns.values()]
    expected += [f"{word}{g}" for word in ("gen", "generation") for g in range(3)]
    sheet, problem = None, None
    try:
        sheet = source_sheet(content, path, expected, None)
        if columns.get("count") or _is_long(sheet):
            return sheet
    except InputError as error:
        problem = error
    found = [wide.from_grid(grid, like) for like, grid in source_grids(content, path)]
    blocks = [block for block in found if block]
    blocks = [block for block in blocks if "CytonSolver" in block.sheet.source] or blocks
    if len(blocks) > 1:
        raise InputError(
            f"There are counts in {listed(block.sheet.source for block in blocks)}. Save the "
            "sheet that is wanted as a file of its own."
        )
    if blocks:
        return blocks[0]
    if sheet is None:
        raise problem or InputError(f"{path} has no counts.")
    return sheet


def _is_long(sheet: Sheet) -> bool:
    return all(sheet.matching(SPELLINGS[role]) for role in ("generation", "count"))


def holds_counts(path: Path) -> bool:
    """Whether a file is laid out as counts, though it may have faults."""
    try:
        sheet = _counts_sheet(read_source(path), path, {})
        if isinstance(sheet, wide.Lengthened):
            return True
        has_cells = sheet.matching(["cell", "cellid", "trackid", "parent", "parentid", "mother"])
        generations = wide.generation_columns(sheet)
        timed = sheet.matching(SPELLINGS["time"]) or not all(map(str.isdigit, generations.values()))
        by_row = sheet.matching(SPELLINGS["generation"]) and (
            any(map(wide.SHARE.search, sheet.names)) or wide.from_time_columns(sheet)
        )
        return not has_cells and (_is_long(sheet) or bool(by_row or (generations and timed)))
    except InputError as error:
        return isinstance(error, wide.LayoutError)


def _from_any_layout(
    sheet: Sheet, columns: dict[str, str], peak_fit: dict[str, Any] | None
) -> Counts:
    _check_roles(columns)
    is_long = "generation" in columns or sheet.matching(SPELLINGS["generation"])
    if not is_long and (generations := wide.generation_columns(sheet)):
        headers = {
            role: columns.get(role) or header_for(sheet, role, SPELLINGS[role], False)
            for role in ("condition", "time", "replicate")
        }
        long, repairs = wide.from_generation_columns(sheet, generations, headers)
        counts = replace(from_sheet(long, {}, peak_fit), repairs=tuple(repairs))
        if totals := sheet.matching(wide.TOTAL):  # they scale events as they do shares
            long = long.with_columns({totals[0]: sheet.column(totals[0]).take(long.origin)})
            return _scaled(counts, long, {})
        return _in_cells(counts, long, {}, next(iter(generations.values())).rpartition("/")[2])
    if is_long and "count" not in columns and not sheet.matching(SPELLINGS["count"]):
        if shares := [name for name in sheet.names if wide.SHARE.search(name)]:
            columns = {**columns, "count": shares[0]}
        else:
            sheet = wide.from_time_columns(sheet) or sheet
    sheet.check_headed()
    return _in_cells(from_sheet(sheet, columns, peak_fit), sheet, columns, columns.get("count", ""))


def _in_cells(counts: Counts, sheet: Sheet, columns: dict[str, str], header: str = "") -> Counts:
    """Refuse shares that pass for counts, unless each well's total turns them into cells."""
    sums, is_whole = np.bincount(counts.well, counts.count), (counts.count % 1 == 0).all()
    sums, sign = sums[sums > 0], ""
    if wide.SHARE.search(header) and sums.max(initial=0) <= 102:
        sign = f"the counts are headed {header!r}"
    if len(sums) > 1 and counts.count[counts.generation > 0].any():
        for total in (100,) if is_whole else (100, 1):
            # Gates leave out a few cells, but whole numbers near 100 could be counts.
            if sums.min() >= (0.97 if is_whole else 0.9) * total and sums.max() <= 1.03 * total:
                sign = f"every well sums to {total}"
    if sign and not sheet.matching(wide.TOTAL):
        raise InputError(
            f"{sheet.source}: {sign}, so these are shares (percentages or fractions) and not "
            "counts, and shares cannot show death. Give the number of living cells in each "
            "generation, or add a column `total_cells` with the number in each well."
        )
    return _scaled(counts, sheet, columns) if sign else counts


def _scaled(counts: Counts, sheet: Sheet, columns: dict[str, str]) -> Counts:
    """With each well's counts scaled to its total."""
    header = sheet.matching(wide.TOTAL)[0]
    count = columns.get("count") or str(header_for(sheet, "count", SPELLINGS["count"], True))
    counted = np.flatnonzero(~np.isnan(sheet.numbers(count)))
    for row in counted[np.isnan(sheet.numbers(header)[counted])][:1]:
        raise InputError(f"{sheet.place(row)}: this well has no {header!r}. Fill it in.")
    totals = from_sheet(sheet.take(counted), {**columns, "count": header}, None).count
    sums = np.bincount(counts.well, counts.count)[counts.well]
    return replace(
        counts,
        count=counts.count * totals / np.where(sums > 0, sums, 1),
        repairs=(*counts.repairs, f"Scaled each well to its {header!r}"),
    )


def _check_roles(columns: dict[str, str]) -> None:
    for role in set(columns) - set(SPELLINGS):
        raise InputError(
            f"{role!r} is not a column role of counts. Choose from {listed(SPELLINGS)}."
        )
