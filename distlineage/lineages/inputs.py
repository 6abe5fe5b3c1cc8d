"""Known inputs, such as an inducer: constant between the rows of a table, and perhaps by group."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distlineage.errors import InputError, listed
from distlineage.tables.delimited import plain_name
from distlineage.tables.ids import number_ids
from distlineage.tables.sheet import Sheet, as_sheet, read_sheet

GROUP_HEADERS = ("group", "tree", "movie", "position")
TIME_HEADERS = ("time", "t")


class Inputs(NamedTuple):
    """One schedule per group, or with no `groups` one for all. A row holds until the next."""

    groups: list[str]
    offsets: np.ndarray
    time: np.ndarray
    value: np.ndarray  # row, input

    def as_json(self) -> list[Any]:
        return [self.groups, *(array.tolist() for array in self[1:])]

    @classmethod
    def from_json(cls, stored: list[Any]) -> "Inputs":
        groups, offsets, time, value = stored
        inputs = cls(
            groups, np.array(offsets, np.int64), np.array(time, float), np.array(value, float)
        )
        rows = len(inputs.time)
        if inputs.value.ndim != 2 or len(inputs.value) != rows or inputs.offsets[-1] != rows:
            raise ValueError("its input is inconsistent")
        return inputs

    def schedule_of(self, groups: pa.Array) -> np.ndarray:
        """The schedule for each of these groups."""
        if not self.groups:
            return np.zeros(len(groups), np.int64)
        coded, known = groups.dictionary_encode(), {name: i for i, name in enumerate(self.groups)}
        names = coded.dictionary.to_pylist()
        if missing := [name for name in names if name not in known]:
            raise InputError(
                f"The input has no rows for group {listed(missing)}; it has {listed(known)}. Add "
                "them, or remove the group column to give all cells one input."
            )
        return np.array([known[name] for name in names])[coded.indices.to_numpy()]


NO_INPUTS = Inputs([], np.zeros(2, np.int64), np.zeros(0), np.zeros((0, 0)))


def read_inputs(source: Any) -> Inputs:
    """Columns: `time`, optionally `group`, and one for each input."""
    if isinstance(source, str | os.PathLike):
        sheet = read_sheet(Path(source), [*TIME_HEADERS, *GROUP_HEADERS, "value", "input"])
    else:
        sheet = as_sheet(source)
    times, groups = sheet.matching(TIME_HEADERS), sheet.matching(GROUP_HEADERS)
    names = [n for n in sheet.names if plain_name(n) and n not in (*times, *groups)]
    names = [name for name in names if not sheet.is_text(name)] or names
    if len(times) != 1 or not names:
        raise InputError(
            f"{sheet.source} has the columns {listed(sheet.names)}. An input needs `time`, a "
            "column of values, and optionally `group`."
        )
    table = np.column_stack([sheet.numbers(name) for name in [*times, *names]])
    labels, (group,) = number_ids([sheet.joined_labels(groups)])
    rows = np.flatnonzero(~np.isnan(table).all(axis=1))
    _check_complete(sheet, rows, np.isnan(table).any(axis=1) | ((group < 0) & bool(groups)))
    rows = rows[np.lexsort((table[rows, 0], group[rows]))]
    repeated = (np.diff(table[rows, 0]) == 0) & (np.diff(group[rows]) == 0)
    for row in rows[1:][repeated & np.diff(table[rows], axis=0).any(axis=1)][:1]:
        raise InputError(f"{sheet.place(row)}: time {table[row, 0]:g} has two inputs. Keep one.")
    rows = rows[np.append(True, ~repeated)]
    offsets = np.searchsorted(group[rows].clip(0), np.arange(max(len(labels), 1) + 1))
    return Inputs(labels.to_pylist(), offsets, table[rows, 0], table[rows, 1:])


def _check_complete(sheet: Sheet, rows: np.ndarray, has_gap: np.ndarray) -> None:
    if not len(rows):
        raise InputError(f"{sheet.source} has no rows. Give the input from the first birth on.")
    for row in rows[has_gap[rows]][:1]:
        raise InputError(f"{sheet.place(row)}: the row has an empty field. Fill it in.")
