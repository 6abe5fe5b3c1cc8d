"""From one table, with its ids and parents in it, to rows."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from distlineage.errors import InputError
from distlineage.readers import headers, roles
from distlineage.readers.assemble import Rows
from distlineage.readers.deciding import DESCRIPTIONS, SAMPLE, decide, labels_of
from distlineage.readers.links import Links, by_frame, linked_rows
from distlineage.readers.meanings import CELLS, FRAMES
from distlineage.readers.names import SCHEMES
from distlineage.readers.options import ReadOptions
from distlineage.tables.delimited import plain_name
from distlineage.tables.ids import respelled, without_label
from distlineage.tables.sheet import Sheet

UNTRACKED = "-1"


def tidy_rows(sheet: Sheet, options: ReadOptions, *, whole: bool = False) -> Rows:
    clock, lives = roles.time_header(sheet, options), _life_headers(sheet, options)
    if clock is None and len(lives) < 2:
        clock = _unusual_clock(sheet, options)
    if clock is None and options.named("value"):  # with no time of their own, they are the last
        clock = lives["end"]
    time = sheet.numbers(clock or lives["birth"])
    by_cell = clock is None or any(
        np.array_equal(time, _numbers(sheet, header), True)
        for header in lives.values()
        if len(lives) > 1
    )
    if not by_cell:  # other spellings may count from elsewhere, and the readings say enough
        lives = {
            role: header
            for role, header in lives.items()
            if options.named(role) or _is_usual(role, header)
        }
    known = time
    if "birth" in lives and np.isnan(time).any():  # a cell that was never read is still there
        known = np.where(np.isnan(time), sheet.numbers(lives["birth"]), time)
    meaning, _ = decide(
        sheet, known, [*filter(None, [clock]), *lives.values()], options, whole=whole
    )
    if clock is None:
        time = np.full(len(sheet), np.nan)
        options = replace(options, columns={**options.columns, "value": []})
    taken = [meaning.cell, meaning.parent, *lives.values()]
    measured = roles.measured(sheet, options, (clock or "", time), meaning.groups, taken)
    ids = without_label(labels_of(sheet, meaning.cell), UNTRACKED)
    parent = respelled(labels_of(sheet, meaning.parent, meaning.cell), ids)
    notes, by_name = measured.notes, meaning.parent in SCHEMES
    notes.roles = {
        "cell": [meaning.cell],
        "parent": [] if by_name else [meaning.parent],
        **notes.roles,
    }
    notes.links = f"the mother is {meaning.parent}" if by_name else DESCRIPTIONS[meaning.kind]
    if meaning.kind == CELLS:
        notes.roles |= {role: [header] for role, header in lives.items()}
        moments = {
            role: _moments(sheet, role, header, measured.time, options)
            for role, header in lives.items()
        }
        measured = measured._replace(end=moments.get("end"))
        rows = Rows(
            sheet.source, sheet.place, measured, ids, parent, moments.get("birth"), linked=by_name
        )
    else:
        if meaning.kind == FRAMES:
            ids, parent = by_frame(measured, ids, parent)
        rows = linked_rows(sheet, ids, Links(parent, ids, np.arange(len(sheet))), measured, options)
    if not whole and len(sheet) >= 2 * SAMPLE:
        rows.second_try = partial(tidy_rows, sheet, options, whole=True)
    return rows


def _is_usual(role: str, header: str) -> bool:
    return plain_name(header) in ("end", "endtime") or (
        role == "birth" and headers.rank(role, header) < 2
    )


def _numbers(sheet: Sheet, header: str) -> np.ndarray:
    with suppress(InputError):
        return sheet.numbers(header)
    return np.zeros(0)


def _life_headers(sheet: Sheet, options: ReadOptions) -> dict[str, str]:
    life_headers = {}
    for role in ("birth", "end"):
        candidates = sorted(
            roles.suggested(sheet, role, options), key=lambda name: not _is_usual(role, name)
        )
        candidates = [
            name
            for name in candidates
            if _is_usual(role, name) or len(_numbers(sheet.spread(roles.LOOKED_AT), name))
        ]
        if names := options.named(role) or candidates:
            life_headers[role] = names[0]
    return life_headers


def _unusual_clock(sheet: Sheet, options: ReadOptions) -> str:
    """The one column with which, as the time, the links make sense."""
    clocks = []
    for name in roles.unclaimed(sheet.names, options)[:12]:
        other = headers.is_id(name) or headers.is_parent(name) or headers.is_intensity(name)
        with suppress(InputError):
            if not other and len(np.unique(time := sheet.numbers(name))) < 0.7 * len(sheet):
                sense = decide(sheet, time, [name], options)[1]
                if sense and sense.cost < 0.15 and sense.cells > sense.trees + 3:
                    clocks.append(name)
    if len(clocks) != 1:
        raise roles.undecided(sheet, "time", "is not among its headers, nor are `birth` and `end`")
    return clocks[0]


def _moments(
    sheet: Sheet, role: str, header: str, time: np.ndarray, options: ReadOptions
) -> np.ndarray:
    """Births or ends, in the unit of the times. They may be in frames where those are, or not."""
    moments, interval = sheet.numbers(header), options.frame_interval or 1
    step = max(len(moments) // 200_000, 1)
    later = (moments > np.nanmin(moments, initial=np.inf)) & np.isfinite(time)
    if role == "end" or later.sum() < 3 or not np.isfinite(time).any():
        return moments * (1 if headers.unit_of(header) not in ("", "frames") else interval)
    # Among the rows with one birth, the earliest time is that cell's first reading.
    births, which = np.unique(moments[later][::step], return_inverse=True)
    first, counts = np.full(len(births), np.inf), np.bincount(which)
    np.minimum.at(first, which, time[later][::step])
    start = np.nanmin(time)

    def miss(factor: float) -> float:
        """How far births are from first readings, as a share of the time since the start."""
        return float(np.median((births * factor - first) / np.maximum(first - start, 1e-300)))

    factor = min((interval, 1), key=lambda scale: abs(miss(scale)))
    ratio = float(np.median(births * factor / np.maximum(first, 1e-300)))
    if (
        len(births) > 2
        and step == 1
        and (ratio > 1.5 or (0 < ratio < 0.3 and np.median(counts) > 4 and miss(factor) < -0.6))
    ):
        raise InputError(
            f"{sheet.source}: the births in {header!r} are about {ratio:.2g} times the times of "
            "the cells' first readings, so their units differ. If the times are frames, set "
            "`data.frame_interval` to the time between frames, in the unit of the births."
        )
    return moments * factor
