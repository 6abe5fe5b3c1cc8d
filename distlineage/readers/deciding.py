"""Decide from a table's content which columns hold its ids, parents and groups, and what they mean.

Headers only suggest candidates. Each plausible meaning is tried, and the one that makes most sense
is kept. If two make sense and give different trees, reading stops and shows both. If none does, the
headers' word stands, so that the error which follows names a row.
"""

import itertools
import shlex
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa

from distlineage.errors import InputError
from distlineage.readers import headers, roles
from distlineage.readers.meanings import CELLS, FAULT, FRAMES, READINGS, Sense, Table
from distlineage.readers.names import SCHEMES, mothers_by_name
from distlineage.readers.options import ReadOptions
from distlineage.tables.delimited import plain_name
from distlineage.tables.ids import as_numbers
from distlineage.tables.sheet import Sheet

ROW_NUMBERS = {"(row number)": 1, "(row number from 0)": 0}
SAMPLE, FEWEST_LINKS = 40_000, 200  # the earliest rows that are tried, and the links that they need
SOUND, CLOSE = 0.02, 0.05  # a share of faults, and a difference in cost
UNSUGGESTED, MOST_UNSUGGESTED = 0.1, 0.6  # costs
MOST_CANDIDATES, SLIPS = 10, 2
DESCRIPTIONS = {
    CELLS: "each id is a cell",
    READINGS: "each id is one reading, and its parent the reading before",
    FRAMES: "ids restart in each frame, and a parent is an id of the frame before",
}


@dataclass(frozen=True)
class Meaning:
    cell: str
    parent: str  # a header, or one of the schemes of names
    groups: tuple[str, ...]
    kind: str = CELLS
    doubt: float = 0.0  # a cost, for going against the headers

    def flags(self) -> str:
        columns = {"cell": [self.cell], "parent": [self.parent], "group": self.groups}
        named = [
            f"--column {shlex.quote(f'{role}={name}')}"
            for role, names in columns.items()
            for name in names
        ]
        return " ".join([*named, f"--set data.ids={self.kind}"])


def labels_of(sheet: Sheet, name: str, cell: str = "") -> pa.DictionaryArray:
    """A column, or what stands for one: row numbers, or the mothers in the names of `cell`."""
    if name in ROW_NUMBERS:
        numbers = pa.array(np.arange(len(sheet)) + ROW_NUMBERS[name]).cast(pa.string())
        return pa.DictionaryArray.from_arrays(np.arange(len(sheet)), numbers)
    return mothers_by_name(labels_of(sheet, cell), name) if name in SCHEMES else sheet.labels(name)


def decide(
    sheet: Sheet, time: np.ndarray, taken: list[str], options: ReadOptions, *, whole: bool = False
) -> tuple[Meaning, Sense | None]:
    """`taken` are the columns that have other roles. Unless `whole`, a large table is sampled."""
    size = len(sheet) if whole else SAMPLE
    while True:
        rows = _earliest(time, size)
        choice = _Trial(sheet, rows, time, taken, options).best()
        if rows is None or (choice[1] and choice[1].cells - choice[1].trees >= FEWEST_LINKS):
            return choice
        size *= 5


def _earliest(time: np.ndarray, size: int) -> np.ndarray | None:
    """About `size` of the earliest rows, which hold their own ancestors. None stands for all."""
    if len(time) < 2 * size:
        return None
    return np.flatnonzero(time <= np.nanquantile(time[:: len(time) // 5000 | 1], size / len(time)))


class _Trial:
    def __init__(
        self,
        sheet: Sheet,
        rows: np.ndarray | None,
        time: np.ndarray,
        taken: list[str],
        options: ReadOptions,
    ) -> None:
        self._whole, self._options, self._rows = sheet, options, rows
        self._sheet = sheet if rows is None else sheet.take(rows)
        self._time: np.ndarray = time if rows is None else time[rows]
        self._has_lives = any(
            headers.suggests(role, header) or options.named(role)
            for header in taken
            for role in ("birth", "end")
        )
        self._free = [
            name
            for name in roles.unclaimed(sheet.names, options)
            if name not in taken and sheet.names.count(name) == 1
        ]
        self._numbers, self._group = cache(self._column), cache(self._joined)

    def _column(self, name: str, cell: str = "") -> np.ndarray:
        if name in ROW_NUMBERS and self._rows is not None:
            return self._rows + float(ROW_NUMBERS[name])
        return as_numbers(labels_of(self._sheet, name, cell))

    def _joined(self, groups: tuple[str, ...]) -> np.ndarray:
        group = np.zeros(len(self._sheet), np.int64)
        for name in groups:
            group = np.unique(
                group + 1j * np.nan_to_num(self._numbers(name), nan=-0.5), return_inverse=True
            )[1]
        return group

    def _is_labels(self, name: str) -> bool:
        try:
            labels = as_numbers(self._sheet.spread(500).labels(name))
        except InputError:
            return False
        return bool((labels[~np.isnan(labels)] % 1 == 0).all())

    def _senses(self, meaning: Meaning) -> list[tuple[Meaning, Sense]]:
        parents = self._numbers(meaning.parent, meaning.cell if meaning.parent in SCHEMES else "")
        table = Table(self._group(meaning.groups), self._time, self._numbers(meaning.cell), parents)
        asked = self._options.ids
        if len(table.rows) < max(len(self._time) / 50, 1):
            return []
        if asked == CELLS or (meaning.parent in SCHEMES):
            senses = {CELLS: table.as_cells(self._has_lives)}
        elif asked == FRAMES:
            senses = {FRAMES: table.as_frames()}
        elif asked == READINGS:
            senses = {READINGS: table.as_single_rows(False)[1]._replace(unclear=False)}
        elif not table.has_single_rows():
            senses = {CELLS: table.as_cells(self._has_lives), FRAMES: table.as_frames()}
        elif self._has_lives:
            senses = {CELLS: table.as_cells()}
        else:
            senses = dict([table.as_single_rows("cell" in plain_name(meaning.cell))])
        return [
            (replace(meaning, kind=kind, doubt=meaning.doubt + 0.06 * (kind == FRAMES)), sense)
            for kind, sense in senses.items()
        ]

    def _regrouped(self, meaning: Meaning, others: list[str]) -> list[tuple[Meaning, Sense]]:
        """Try without each group, and with each other column as one, for as long as that helps."""
        candidates = self._senses(meaning)
        while (
            candidates
            and self._options.named("group") is None
            and _cost(best := min(candidates, key=_cost)) > meaning.doubt + 0.02
        ):
            groups, doubt = best[0].groups, meaning.doubt + 0.02
            changed = [tuple(group for group in groups if group != name) for name in groups]
            changed += [
                (*groups, name)
                for name in others
                if name not in (*groups, meaning.cell, meaning.parent)
            ]
            tried = [
                pair
                for regrouped in changed
                for pair in self._senses(replace(meaning, groups=regrouped, doubt=doubt))
            ]
            if not (better := [pair for pair in tried if _cost(pair) < _cost(best) - 2 * CLOSE]):
                break
            candidates = better
        return candidates

    def _candidates(self, role: str, suggested: list[str]) -> dict[str, float]:
        if named := self._options.named(role):
            return {named[0]: 0.0}
        usual = len(headers.SPELLINGS[role])
        ordered = sorted(suggested, key=lambda name: headers.rank(role, name))
        return {
            name: UNSUGGESTED * (headers.rank(role, name) == usual)
            for name in ordered[:MOST_CANDIDATES]
            if headers.rank(role, name) < usual or role == "cell" or self._is_labels(name)
        }

    def best(self) -> tuple[Meaning, Sense | None]:
        groups = tuple(roles.group_headers(self._whole, self._options))
        free = [name for name in self._free if name not in groups]
        ids = self._candidates("cell", [name for name in free if headers.is_id(name)])
        parents = self._candidates("parent", [name for name in free if headers.is_parent(name)])

        def pairs(cells: dict[str, float], mothers: dict[str, float]) -> list[Meaning]:
            both = itertools.product(cells.items(), mothers.items())
            return [Meaning(a, b, groups, doubt=x + y) for (a, x), (b, y) in both if a != b]

        suggested = pairs(ids, parents or dict.fromkeys(SCHEMES, UNSUGGESTED))
        candidates = [pair for meaning in suggested for pair in self._senses(meaning)]
        if not (parents and candidates and min(map(_cost, candidates)) < 0.02):
            labels = [
                name for name in free if not headers.is_intensity(name) and self._is_labels(name)
            ]
            few = [
                name
                for name in labels
                if 1 < len(np.unique(self._numbers(name))) <= len(self._time) / 3
            ]
            few.sort(key=lambda name: len(np.unique(self._numbers(name))))
            leading = [pair[0] for pair in sorted(candidates, key=_cost)[:1]]
            for meaning in dict.fromkeys(
                replace(candidate, kind=CELLS, doubt=0) for candidate in [*suggested[:3], *leading]
            ):
                doubt = next(
                    candidate.doubt
                    for candidate in suggested
                    if (candidate.cell, candidate.parent) == (meaning.cell, meaning.parent)
                )
                candidates += self._regrouped(replace(meaning, doubt=doubt), few[:MOST_CANDIDATES])
            if (
                not (sound := _sound(candidates, bool(parents)))
                or _cost(sound[0]) > MOST_UNSUGGESTED / 2
            ):
                anything = dict.fromkeys(labels[:MOST_CANDIDATES], 1.5 * UNSUGGESTED)
                cells = (
                    ids
                    if self._options.named("cell")
                    else anything | dict.fromkeys(ROW_NUMBERS, 2.1 * UNSUGGESTED) | ids
                )
                wider = [
                    candidate
                    for candidate in pairs(cells, parents or anything)
                    if candidate not in suggested
                ]
                tried = [pair for candidate in wider for pair in self._senses(candidate)]
                for candidate in wider[:MOST_CANDIDATES] if not _sound(tried, False) else ():
                    tried += self._regrouped(candidate, few[:3])
                # A few bad links are faults to name, and no reason to read the table another way.
                standing = sound or (candidates if parents and ids else [])
                limit = min(map(_forgiving_cost, standing), default=np.inf) / 2
                candidates += [pair for pair in _sound(tried, False) if _cost(pair) < limit]
        if sound := _sound(candidates, bool(parents)):
            ungrouped = replace(sound[0][0], groups=groups, doubt=0)
            plain = [
                (meaning, sense)
                for meaning, sense in candidates
                if not meaning.doubt and meaning != ungrouped and sense.faults > SOUND
            ]
            if plain and sound[0][0].doubt and min(map(_forgiving_cost, plain)) < _cost(sound[0]):
                return min(plain, key=_forgiving_cost)
            self._refuse_rivals(sound)
            return sound[0]
        if not (parents and ids):
            raise roles.undecided(
                self._whole, "cell" if parents else "parent", "is not among its headers"
            )
        if (
            candidates
            and (best := min(candidates, key=_cost))[1].faults < 0.2 * candidates[0][1].faults
        ):
            return best
        asked = self._options.ids
        return (
            candidates[0]
            if candidates
            else (replace(suggested[0], kind=CELLS if asked == "auto" else asked), None)
        )

    def _refuse_rivals(self, sound: list[tuple[Meaning, Sense]]) -> None:
        meaning, sense = best = sound[0]
        rivals = [
            pair
            for pair in sound
            if _cost(pair) <= _cost(best) + CLOSE and pair[1][3:5] != sense[3:5]
        ]
        if sense.unclear:
            rivals = [(replace(meaning, kind=CELLS), sense._replace(cells=len(self._time)))]
        if rivals:
            shown = (
                f"with {candidate.flags()} ({DESCRIPTIONS[candidate.kind]}) it has "
                f"{outcome.cells:,} cells in {outcome.trees:,} trees"
                for candidate, outcome in (best, rivals[0])
            )
            raise InputError(
                f"{self._whole.source} makes sense in two ways: {'; and '.join(shown)}. Give the "
                "flags of the right one, or the same under [data] in the run file."
            )


def _cost(pair: tuple[Meaning, Sense]) -> float:
    return pair[0].doubt + pair[1].cost


def _forgiving_cost(pair: tuple[Meaning, Sense]) -> float:
    """In a small table even one bad link is a large share."""
    return _cost(pair) - FAULT * min(pair[1].faults, SLIPS / max(pair[1].cells, 1))


def _sound(candidates: list[tuple[Meaning, Sense]], suggested: bool) -> list[tuple[Meaning, Sense]]:
    """The cheapest first. What no header suggested must also have links, and little that is odd."""
    return sorted(
        (
            pair
            for pair in candidates
            if pair[1].faults <= SOUND
            and (pair[0].parent not in SCHEMES or pair[1].abutting > 0.95)
            and (
                suggested or (_cost(pair) < MOST_UNSUGGESTED and pair[1].cells > pair[1].trees + 1)
            )
        ),
        key=lambda pair: round(_cost(pair) / CLOSE * 2),
    )
