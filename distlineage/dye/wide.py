"""Generation counts in wide tables, brought to a row for each well and generation."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate, takewhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distlineage.errors import InputError, listed
from distlineage.tables.delimited import plain_name
from distlineage.tables.sheet import FOOTERS, Sheet

# As people write it, or as FlowJo does: Lymphocytes/Live/Generation 3 | Count
GENERATION = re.compile(
    r"(?:.*/)?\s*(?:#\s*|counts?[\W_]*)?(?:(?:generation|gen|g|division|div|peak|x)[\s_.:-]*)?"
    r"(?P<number>(?:>=|≥|>)?\s*\d{1,2}\s*(?:\+|or more)?|undivided)(?: divisions?)?"
    r"(?:\s*[|,:_ ]\s*\(?(?P<statistic>count|cells|events|#|freq.*?|%|percent.*?)\)?)?",
    re.IGNORECASE,
)
TIME = re.compile(
    r"(?:t|time|day|d)?[\s_=]*(\d+(?:[.,]\d+)?)\s*(?:h|hrs?|hours?|d|days?)?", re.IGNORECASE
)
TIME_IN_NAME = re.compile(
    r"(?<![a-z\d])(?:(?P<hours>\d+(?:\.\d+)?)[ _]?(?:h|hrs?|hours?)|day[ _]?(?P<days>\d+)"
    r"|(?P<more_days>\d+)[ _]?(?:d|days))(?![a-z\d])",
    re.IGNORECASE,
)
OF_REPLICATE = re.compile(r"(?:rep(?:licate)?|well|r)\d*|[a-h]\d\d?|fcs", re.IGNORECASE)
SHARE = re.compile(r"freq|%|percent|pct|fraction|proportion|share", re.IGNORECASE)
SOLVER_TAG = "HL-SEP-2016"
TOTAL = ("totalcells", "cellsperwell")
Grid = list[list[str]]


class LayoutError(InputError):
    """A fault in a table that is surely one of counts."""


class Lengthened(NamedTuple):
    sheet: Sheet
    repairs: list[str]


def _lengthened(
    like: Sheet, wells: Iterable[tuple[int, str, str, str, Mapping[str, str]]], repairs: list[str]
) -> Lengthened:
    """Each well has a row of `like`, a condition, a time, a replicate, and counts by generation.

    Replicates that have no name are numbered.
    """
    seen, rows, origin = Counter[tuple[str, str]](), [], []
    for row, condition, time, replicate, counts in wells:
        seen[condition, time] += 1
        well = condition, time, replicate or str(seen[condition, time])
        rows += [(*well, *count) for count in counts.items()]
        origin += [row] * len(counts)
    columns = [pa.chunked_array([[row[k] for row in rows]], pa.string()) for k in range(5)]
    names = ["condition", "time", "replicate", "generation", "count"]
    sheet = Sheet(like.source, names, columns, like.header_line, like.delimiter, np.array(origin))
    return Lengthened(sheet, repairs)


def _generation(header: str) -> str | None:
    match = GENERATION.fullmatch(header.strip())
    label = match["number"].lower().replace("undivided", "0") if match else None
    return f"{int(label[1:]) + 1}+" if label and re.fullmatch(r">\s*\d+", label) else label


def generation_columns(sheet: Sheet) -> dict[str, str]:
    """The header of each generation. Where FlowJo gives counts and shares, it is the counts'."""
    matches = [match for name in sheet.names if (match := GENERATION.fullmatch(name))]
    counts = [m for m in matches if not SHARE.match(m["statistic"] or "")]
    found: dict[str, str] = {}
    for match in counts or matches:
        if found.setdefault(str(_generation(match.string)), match.string) != match.string:
            raise InputError(
                f"{sheet.source} has two columns for generation {_generation(match.string)}, such "
                f"as {match.string!r}. Keep those of one population."
            )
    numbers = [int(re.sub(r"\D", "", label)) for label in found]
    if numbers != sorted(numbers) and all(map(str.isdigit, found.values())):
        return {}  # they are the first row of a table with no header
    numbers.sort()
    return found if len(found) > 1 and numbers[0] <= 1 and numbers[1] - numbers[0] <= 2 else {}


def from_time_columns(sheet: Sheet) -> Sheet | None:
    """From a row for each generation and a column for each time, beside any other roles."""
    times = {name: match[1] for name in sheet.names if (match := TIME.fullmatch(name))}
    if len(times) < 2:
        return None
    counts = np.column_stack([sheet.numbers(name) for name in times])
    row, column = np.nonzero(~np.isnan(counts))
    added = {"time": pa.array([*times.values()]).take(column), "count": counts[row, column]}
    return sheet.without(times).take(row).with_columns(added)


def from_generation_columns(
    sheet: Sheet, generations: dict[str, str], headers: Mapping[str, str | None]
) -> Lengthened:
    """From a row for each well. `headers` has those of the roles, as far as there are any."""

    def texts(header: str | None) -> list[str]:
        if header is None:
            return [""] * len(sheet)
        return sheet.labels(header).cast(pa.string()).fill_null("").to_pylist()

    counts = {label: sheet.numbers(name) for label, name in generations.items()}
    rows = np.flatnonzero(~np.isnan(list(counts.values())).all(axis=0)).tolist()
    condition, time, replicate = (texts(headers[r]) for r in ("condition", "time", "replicate"))
    others = [n for n in sheet.names if n not in headers.values() and not GENERATION.fullmatch(n)]
    sample = next((n for n in others if re.search("sample|file|unnamed|name", n, re.I)), None)
    repairs, names = [], texts(sample)
    rows = [row for row in rows if plain_name(names[row]) not in FOOTERS]
    if headers["time"] is None:
        time = _times_in(names, rows, sheet)
        repairs.append(
            f"Took each well's time from its name, as {time[rows[0]]} from {names[rows[0]]!r}"
        )
    if headers["condition"] is None and len(stems := {_stem(names[row]) for row in rows}) > 1:
        condition = [_stem(name) or "(none)" for name in names]
        repairs.append(f"Took the conditions {listed(sorted(stems))} from the samples' names")
    points = [(condition[row], time[row]) for row in rows]
    others = [name for name in others if name != sample and plain_name(name) not in TOTAL]
    for name in others if headers["replicate"] is None else ():
        labels = np.array(texts(name))[rows].tolist()
        is_label = len(set(labels)) <= len(rows) / 2 or sheet.is_text(name)
        if is_label and len(set(zip(points, labels, strict=True))) > len(set(points)):
            raise InputError(
                f"{sheet.source}: wells of one condition and time differ in {name!r}. Say what it "
                "is, with --column condition=HEADER or --column replicate=HEADER, or make it a "
                "part of the condition."
            )
    if sample and not headers["replicate"] and len(set(points)) < len(points):
        alike = Counter(points).most_common(1)[0][0]
        named = [names[row] for row, point in zip(rows, points, strict=True) if point == alike]
        repairs.append(f"Took samples such as {listed(named, 3)} as replicates")
    if "0" not in generations:
        repairs.append("There is no column for generation 0, so it was taken as not observed")
    if others:
        repairs.append(f"Left out {listed(others)}, and scaled no count by that")
    wells = [
        (
            row,
            condition[row],
            time[row],
            replicate[row],
            {g: str(c[row]) for g, c in counts.items()},
        )
        for row in rows
    ]
    return _lengthened(sheet, wells, repairs)


def _times_in(names: list[str], rows: list[int], sheet: Sheet) -> list[str]:
    """From names such as WT_48h_1.fcs. Days become hours if the names have both."""
    matches = [TIME_IN_NAME.search(name) for name in names]
    if not rows or not all(matches[row] for row in rows):
        raise InputError(
            f"{sheet.source} has a column for each generation, but none for the time, nor do all "
            "its samples have names such as WT_48h. Add a column `time`, or name it with --column "
            "time=HEADER."
        )
    per_day = 24 if any(match and match["hours"] for match in matches) else 1
    return [
        (m["hours"] or str(int(m["days"] or m["more_days"]) * per_day)) if m else ""
        for m in matches
    ]


def _stem(name: str) -> str:
    """A sample's name without its time, and without the replicate or well at its end."""
    before, *after = TIME_IN_NAME.sub("\0", name).split("\0")
    pieces = [re.findall(r"\d+\.\d+[^\s_.-]*|[^\s_.-]+", part) for part in (before, *after)]
    while pieces[-1] and OF_REPLICATE.fullmatch(pieces[-1][-1]):
        pieces[-1].pop()
    if pieces[-1] and pieces[-1][-1].isdigit():
        pieces[-1].pop()
    while pieces[-1] and OF_REPLICATE.fullmatch(pieces[-1][-1]):
        pieces[-1].pop()
    return "_".join(word for piece in pieces for word in piece)


def from_grid(grid: Grid, like: Sheet) -> Lengthened | None:
    """From either of the Cyton Solver's layouts, or else None."""
    width = max(map(len, grid), default=0)
    grid = [[*row, *[""] * (max(width, 8) - len(row))] for row in grid]
    if grid and grid[0][1] == SOLVER_TAG:
        return _lengthened(
            like, _with_beads(grid, like), ["Scaled each well's counts by its beads"]
        )
    wells = list(_in_blocks(grid, like))
    said = "Read each column as a well, with its time on top and its generations below, from 0"
    return _lengthened(like, wells, [said]) if wells else None


def _latest(last: str, field: str) -> str:
    return field or last


def _in_blocks(grid: Grid, like: Sheet) -> Iterator[tuple[int, str, str, str, dict[str, str]]]:
    """A block has its condition and the wells' times, and then a row for each generation."""

    def is_counts(row: list[str]) -> bool:
        filled = [field for field in row[1:] if field]
        numbers = sum(field[0].isdigit() for field in filled)
        return 2 * numbers > len(filled) and (not row[0] or _generation(row[0]) is not None)

    number, started = 0, False
    while number < len(grid):
        name, *times = grid[number]
        gap = len(list(takewhile(lambda row: not any(row), grid[number + 1 : number + 2])))
        block = list(takewhile(is_counts, grid[number + 1 + gap :]))
        # A condition such as a dose may look like a generation, but its own rows have no labels.
        if block and not block[0][0]:
            block = list(takewhile(lambda row: not row[0], block))
        # A time that is merged over its replicates stands only above the first.
        spread = enumerate(accumulate(times, _latest), 1)
        matches = {k: TIME.fullmatch(time) for k, time in spread if any(row[k] for row in block)}
        labels = [_generation(row[0]) or str(g) for g, row in enumerate(block)]
        is_block = len(set(labels)) == len(block) > 1 and labels[0] == "0" and name
        if not (is_block and matches and all(matches.values())):
            # Unlabelled rows of counts under a name and mostly times can only be this layout.
            timed = 2 * sum(map(bool, matches.values())) > len(matches)
            started |= bool(name and timed and len(block) > 1 and not block[0][0])
            if started and (block or is_counts(grid[number])) and any(grid[number]):
                raise LayoutError(
                    f"{like.place(number)}: a block of counts must begin with its condition and "
                    "each well's time, and go on with a row for each generation. Correct it."
                )
            if not name and is_counts(grid[number]):
                return  # counts with no times above them are in some other layout
            number += 1
            continue
        started = True
        condition = "" if plain_name(name) in ("generation", "gen", "division", "time") else name
        for k, match in matches.items():
            counts = {label: row[k] for label, row in zip(labels, block, strict=True)}
            yield number, condition, match[1] if match else "", "", counts
        number += 1 + gap + len(block)


def _with_beads(grid: Grid, like: Sheet) -> Iterator[tuple[int, str, str, str, dict[str, str]]]:
    """Settings are in column B, and the conditions to use below A12. From column D each well has
    its time, where that changes, its condition, its beads, and after one more column its events.
    """

    def number(row: int, column: int) -> float:
        try:
            value = float(grid[row][column].replace(",", "."))
        except (ValueError, IndexError):
            value = 0
        if not 0 < value < np.inf:
            raise LayoutError(
                f"{like.source}: {'ABCDEFGH'[column]}{row + 1} must be a number above zero, in the "
                f"Cyton Solver's layout {SOLVER_TAG}. Fill it in."
            )
        return value

    last, beads, time = int(number(3, 1)), number(6, 1) * number(7, 1), ""
    conditions = list(takewhile(bool, (row[0] for row in grid[11:])))
    for place, row in enumerate(grid[1:], 1):
        time = row[3] or time
        if row[4] in conditions:
            scale = beads / number(place, 5)
            counts = {
                str(g): str(float(text.replace(",", ".")) * scale)
                if re.fullmatch(r"\d+([.,]\d*)?", text := field or "0")
                else text
                for g, field in enumerate(row[7 : 8 + last])
            }
            yield place, row[4], time, "", counts
