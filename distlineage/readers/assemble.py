"""From rows of readings to checked lineages. Faults with one sensible reading are repaired."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distlineage.errors import InputError, listed
from distlineage.lineages.lineages import Lineages
from distlineage.lineages.notes import Notes
from distlineage.lineages.topology import depth_first, infer_births
from distlineage.readers import endings
from distlineage.readers.fates import Cells, FateColumns
from distlineage.readers.options import ReadOptions
from distlineage.readers.questions import FEWEST_TO_ASK, questions
from distlineage.tables.delimited import plain_name
from distlineage.tables.ids import number_ids

NO_PARENT = ("0", "-1")
ROOT_WORDS = ("", "root", "founder", "noparent", "nomother", "orphan", "unknown")  # "" is a dash


class Measured(NamedTuple):
    """What a table says of each row, whatever its links."""

    group: pa.DictionaryArray
    time: np.ndarray
    value: np.ndarray
    channels: list[str]
    notes: Notes
    end: np.ndarray | None = None
    fate: FateColumns | None = None
    condition: pa.DictionaryArray | None = None
    lifetime: np.ndarray | None = None
    # In a table of lives: the values at birth, those at the end, and the names of their channels.
    at_ends: tuple[np.ndarray | None, np.ndarray | None, list[str]] | None = None


@dataclass
class Rows:
    """A tidy table, whatever format it came from. Missing numbers are nan."""

    source: str
    place: Callable[[int], str]
    measured: Measured
    cell: pa.DictionaryArray
    parent: pa.DictionaryArray
    birth: np.ndarray | None
    repairs: list[str] = field(default_factory=list)
    linked: bool = False  # the parents come from links, so none of them is a marker
    parent_on_some_rows: bool = False  # as its format has it, and so no repair
    related: bool = True
    second_try: Callable[[], "Rows"] | None = None  # if its meaning was judged from a sample


def assemble(rows: Rows, options: ReadOptions) -> Lineages:
    try:
        return _Assembly(rows, options).build()
    except InputError:
        if rows.second_try is None:
            raise
    return _Assembly(rows.second_try(), options).build()


class _Assembly:
    """Until `build` orders them, cells are numbered by group and then by id."""

    def __init__(self, rows: Rows, options: ReadOptions) -> None:
        self.rows, self.measured, self.options = rows, rows.measured, options
        self.repairs = list(rows.repairs)
        self.groups, (group,) = number_ids([rows.measured.group])
        self.ids, (cell_id, parent_id) = number_ids([rows.cell, rows.parent])
        self.kept = self._rows_with_cells(cell_id, parent_id)
        self._check_groups(group)
        self.parent_id = parent_id[self.kept]
        row_keys = (group[self.kept] + 1) * len(self.ids) + cell_id[self.kept]
        coded = pc.dictionary_encode(pa.array(row_keys))
        keys = coded.dictionary.to_numpy()
        self.keys = np.sort(keys)
        self.row_cell = np.searchsorted(self.keys, keys)[coded.indices.to_numpy()]
        self.group, self.id = np.divmod(self.keys, len(self.ids))

    def build(self) -> Lineages:
        parent = self._parents()
        order = depth_first(parent)
        if len(order) < len(parent):
            self._refuse_cycle(parent, order)
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        parent = np.where(parent < 0, -1, position[parent])[order]
        offsets, time, value = self._readings(position)
        stated_birth, end, lifetime = (
            self._per_cell(values, what)[order]
            for values, what in (
                (self.rows.birth, "birth time"),
                (self.measured.end, "end"),
                (self.measured.lifetime, "lifetime"),
            )
        )
        offsets, time, value = endings.without_padding(
            self.repairs, parent, stated_birth, offsets, time, value
        )
        if self.measured.lifetime is not None:
            stated_birth, end = endings.from_lifetimes(
                partial(self._placed, order), parent, stated_birth, end, lifetime
            )
        if not len(time):
            endings.check_one_clock(
                self.rows.source, parent, stated_birth, end, self.measured.notes
            )
            if self.rows.birth is None:
                stated_birth[(parent < 0) & np.isnan(stated_birth)] = 0
        self._first_guesses(parent, stated_birth, end, offsets, time)
        birth = infer_births(parent, stated_birth, offsets, time)
        self._check_times(order, parent, birth, offsets, time)
        lineages = Lineages.from_arrays(
            group=pa.concat_arrays([pa.array([""]), self.groups]).take(self.group[order]),
            cell=self.ids.take(self.id[order]),
            parent=parent,
            birth=birth,
            offsets=offsets,
            time=time,
            value=value,
            channels=self.measured.channels,
        )
        if self.rows.birth is None and not self.rows.linked:
            endings.check_broods(self.rows.source, lineages, self.measured.notes)
        lineages = self._with_conditions(self._with_lives(lineages, order, end), order)
        notes = self._notes(lineages)
        if self.measured.at_ends:
            *both, channels = self.measured.at_ends
            at_birth, at_end = (
                None
                if values is None
                else np.column_stack([self._per_cell(v, "value")[order] for v in values.T])
                for values in both
            )
            lineages = endings.with_end_readings(lineages, at_birth, at_end, channels)
        return lineages.but(repairs=self.repairs, notes=notes)

    def _first_guesses(
        self,
        parent: np.ndarray,
        birth: np.ndarray,
        end: np.ndarray,
        offsets: np.ndarray,
        time: np.ndarray,
    ) -> None:
        """Fill in births that are known otherwise than as the mother's reading before."""
        seen, unknown = np.diff(offsets) > 0, np.isnan(birth) & (parent >= 0)
        unread = unknown & ~seen[parent]
        birth[unread] = end[parent[unread]]
        both = np.flatnonzero(unknown & seen & seen[parent])
        first, mothers = time[offsets[both]], parent[both]
        shared = (first == time[offsets[mothers + 1] - 1]) & (first > time[offsets[mothers]])
        if shared.sum() > max(len(both) / 2, 1):  # the tracker has both in the frame of division
            birth[both[shared]] = first[shared]
            self.measured.notes.links += (
                "; daughters are born at their mother's last reading, which is their first"
            )

    def _with_lives(self, lineages: Lineages, order: np.ndarray, end: np.ndarray) -> Lineages:
        measured, fate = self.measured, None
        if measured.lifetime is not None:
            end = endings.snapped(lineages, end)
        if measured.fate is not None:
            ended = np.where(np.isnan(end), lineages.end, end)
            of_row = np.full(len(measured.time), -1, np.int32)
            of_row[self.kept] = np.argsort(order).astype(np.int32)[self.row_cell]
            divides = lineages.last_daughters_birth >= ended
            outlives = endings.outliving(lineages, ended)
            fate = measured.fate.read(Cells(of_row, measured.time, divides, outlives))
        if fate is None and measured.end is None and measured.lifetime is None:
            return lineages
        return endings.with_fates(
            lineages,
            end,
            np.full(len(end), np.nan) if fate is None else fate,
            # Tracks beside an empty column of parents need not have been followed to division.
            not self.rows.related and not (len(lineages.time) and self.options.related),
            measured.notes,
            partial(self._placed, order),
        )

    def _with_conditions(self, lineages: Lineages, order: np.ndarray) -> Lineages:
        if self.measured.condition is None:
            return lineages
        names, (number,) = number_ids([self.measured.condition])
        condition, tree = number[self.kept], lineages.tree[np.argsort(order)[self.row_cell]]
        of_tree = np.full(len(lineages.roots), -1)
        of_tree[tree[condition >= 0]] = condition[condition >= 0]
        for row in np.flatnonzero((condition >= 0) & (condition != of_tree[tree]))[:1]:
            both = listed(names.take([condition[row], of_tree[tree[row]]]).to_pylist())
            problem = f"{lineages.tree_name(tree[row])} has two conditions, {both}"
            if self.options.named("condition") or (
                self.measured.notes.roles["condition"][0].lower() == "condition"
                and not len(lineages.time)
            ):
                raise InputError(
                    f"{self.rows.place(self.kept[row])}: {problem}. A tree has one. Give a change "
                    "of medium as a known `input`; if ids restart in each condition, name it as "
                    "`group`."
                )
            header = self.measured.notes.roles.pop("condition")[0]
            self.measured.notes.questions.append(
                f"{header!r} was not taken as the condition, as {problem}. Is that meant?"
            )
            return lineages
        return lineages.with_column(
            "condition",
            names.take(pa.array(of_tree[lineages.tree], mask=of_tree[lineages.tree] < 0)).fill_null(
                ""
            ),
        )

    def _notes(self, lineages: Lineages) -> Notes:
        notes = self.measured.notes
        used = {plain_name(name) for names in notes.roles.values() for name in names}
        notes.left_out = [name for name in notes.left_out if plain_name(name) not in used]
        if self.rows.birth is None and self.rows.related and len(lineages.time):
            lives_on = lineages.last_reading > lineages.last_daughters_birth
            notes.questions += questions(lineages.parent, np.diff(lineages.offsets), lives_on)
        return notes

    def _name(self, cell: int) -> str:
        name = f"cell {self.ids[self.id[cell]].as_py()!r}"
        group = self.group[cell] - 1
        return name if group < 0 else f"{name} of group {self.groups[group].as_py()!r}"

    def _placed(self, order: np.ndarray, cell: int) -> str:
        return f"{self.rows.source}: {self._name(order[cell])}"

    def _repaired(self, what: str, cells: np.ndarray) -> None:
        if len(cells):
            self.repairs.append(
                f"{what}, for {len(cells):,} of {len(self.keys):,} cells: "
                f"{', '.join(map(self._name, cells[:3]))}{', ...' if len(cells) > 3 else ''}"
            )

    def _ask_if_many(self, count: int, of: int, what: str) -> None:
        if count > max(of / 5, FEWEST_TO_ASK):
            self.measured.notes.questions.append(f"{count:,} of {of:,} {what}")

    def _strays(self, cell_id: np.ndarray, parent_id: np.ndarray) -> np.ndarray:
        """Rows with no time of any kind and no relative, such as a remark below the table."""
        measured = self.measured
        rows = np.flatnonzero(np.isnan(measured.time) & (cell_id >= 0))
        for values in (self.rows.birth, measured.end, measured.lifetime, *measured.value.T):
            rows = rows if values is None else rows[np.isnan(values[rows])]
        if not len(rows) or len(rows) == len(cell_id):
            return rows[:0]
        known = np.append(np.bincount(cell_id[cell_id >= 0], minlength=len(self.ids)), 0)
        alone = (known[cell_id[rows]] == 1) & (known[parent_id[rows]] == 0)
        rows = rows[alone & ~np.isin(cell_id[rows], parent_id)]
        if len(rows):
            self.repairs.append(
                f"Dropped {len(rows):,} of {len(cell_id):,} rows, which have no time and no "
                f"relative and so are no cells, from {self.rows.place(rows[0])}"
            )
        return rows

    def _rows_with_cells(self, cell_id: np.ndarray, parent_id: np.ndarray) -> np.ndarray:
        unnamed = cell_id < 0
        unnamed[self._strays(cell_id, parent_id)] = True
        if unnamed.all():
            raise InputError(f"{self.rows.source} has no cells. It needs a row per reading.")
        untracked = unnamed & ~np.isnan(self.measured.time)
        if untracked.any():
            first = self.rows.place(int(untracked.argmax()))
            self.repairs.append(
                f"Dropped {untracked.sum()} untracked rows of {len(untracked):,}, from {first}"
            )
        return np.flatnonzero(~unnamed)

    def _check_groups(self, group: np.ndarray) -> None:
        blank = group[self.kept] < 0
        if blank.any() and not blank.all():
            raise InputError(
                f"{self.rows.place(self.kept[blank.argmax()])}: the group is empty, but other "
                "rows have one. Fill in the group on every row."
            )

    def _one_per_cell(self, values: np.ndarray, stated: np.ndarray, what: str) -> np.ndarray:
        """The value that all of a cell's rows agree on, where they give one; else nan."""
        cells, agreed = self.row_cell[stated], np.full(len(self.keys), np.nan)
        agreed[cells] = values[stated]
        differs = np.flatnonzero(agreed[cells] != values[stated])
        if len(differs):
            merge = 'if tracks merge, set `data.merges` to "cut" or "first"'
            raise InputError(
                f"{self.rows.place(self.kept[stated][differs[0]])}: "
                f"{self._name(cells[differs[0]])} has more than one {what}. If ids restart in "
                "each movie or position, name that column as `group`; "
                f"{merge if what == 'parent' else 'otherwise correct the rows'}."
            )
        return agreed

    def _per_cell(self, values: np.ndarray | None, what: str) -> np.ndarray:
        if values is None:
            return np.full(len(self.keys), np.nan)
        return self._one_per_cell(values[self.kept], ~np.isnan(values[self.kept]), what)

    def _find(self, cells: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """The cells with these ids in the groups of `cells`, or -1."""
        keys = self.group[cells] * len(self.ids) + ids
        position = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[position] == keys, position, -1)

    def _parents(self) -> np.ndarray:
        named = (self.parent_id >= 0) & (self.parent_id != self.id[self.row_cell])
        if not self.rows.linked:
            self._unmark(named)
        if self.options.merges != "nearest":
            self._unmerge(named)
        parent_id = self._one_per_cell(self.parent_id, named, "parent")
        daughters = np.flatnonzero(~np.isnan(parent_id))
        parent = np.full(len(self.keys), -1)
        parent[daughters] = self._find(daughters, parent_id[daughters].astype(np.int64))
        absent = np.unique(parent_id[daughters[parent[daughters] < 0]])[:9].astype(np.int64)
        words = [n for n in absent if plain_name(self.ids[n].as_py()) in ROOT_WORDS]
        daughters = daughters[~np.isin(parent_id[daughters], words)]
        if (parent < 0).all() and (len(absent) - len(words) > 2 or len(daughters) > FEWEST_TO_ASK):
            raise InputError(
                f"{self.rows.source}: none of the mothers, such as "
                f"{self.ids[int(parent_id[daughters[0]])].as_py()!r}, is a cell in the file. Name "
                "the column that has their ids with --column cell=HEADER, or the right column of "
                "mothers with --column parent=HEADER. If no mother was followed, add --set "
                "data.related=false."
            )
        self._repaired(
            "Made a root, as the parent is not in the file", daughters[parent[daughters] < 0]
        )
        self._ask_if_many(
            int((parent[daughters] < 0).sum()),
            len(daughters),
            "daughters name a mother that is not in the file. Are the parents ids of "
            "another column?",
        )
        partly = np.unique(self.row_cell[~named & (parent[self.row_cell] >= 0)])
        self._repaired(
            "Took the parent from the rows that give one",
            partly[: 0 if self.rows.parent_on_some_rows else None],
        )
        return parent

    def _unmark(self, named: np.ndarray) -> None:
        """0 and -1 mean no parent, unless a cell has that id and could be the mother."""
        if self.options.no_parent is not None:
            named &= self.parent_id != self.ids.index(str(self.options.no_parent)).as_py()
        for marker in pc.index_in(pa.array(NO_PARENT), self.ids).drop_null().to_pylist():
            marked = np.flatnonzero((self.parent_id == marker) & named)
            mother = self._find(self.row_cell[marked], marker)
            named[marked[mother < 0]] = False
            marks_itself = ((self.parent_id == marker) & (self.id[self.row_cell] == marker)).any()
            if marks_itself and (mother >= 0).any():
                self._unmark_early(named, marked[mother >= 0], mother[mother >= 0])

    def _unmark_early(self, named: np.ndarray, rows: np.ndarray, mother: np.ndarray) -> None:
        """Where cell 0 has parent 0, that value may be doing both jobs, and only times can tell."""
        first, last = np.full(len(self.keys), np.inf), np.full(len(self.keys), -np.inf)
        np.fmin.at(first, self.row_cell, self.measured.time[self.kept])
        np.fmax.at(last, self.row_cell, self.measured.time[self.kept])
        cells = self.row_cell[rows]
        early, marker = first[cells] <= first[mother], self.ids[self.id[mother[0]]].as_py()
        unclear = np.unique(cells[~early & (first[cells] <= last[mother])])
        if early.any() and len(unclear):
            raise InputError(
                f"{self.rows.source}: {marker} marks some cells as having no parent, but is also a "
                f"cell, so {self._name(unclear[0])} may be her daughter or a root. Set "
                f"`data.no_parent` to {marker} if it never means a mother, or else empty the "
                "parent of the roots."
            )
        named[rows[early]] = False
        self._repaired(f"Made a root, as cell {marker!r} is no older", np.unique(cells[early]))

    def _unmerge(self, named: np.ndarray) -> None:
        lowest = np.full(len(self.keys), len(self.ids))
        np.minimum.at(lowest, self.row_cell[named], self.parent_id[named])
        others = named & (self.parent_id != lowest[self.row_cell])
        merged, cuts = np.unique(self.row_cell[others]), self.options.merges == "cut"
        self._ask_if_many(
            len(merged),
            len(self.keys),
            "cells have several mothers. Do ids restart in each movie or frame?",
        )
        self.parent_id[others] = lowest[self.row_cell[others]]
        named &= ~(np.isin(self.row_cell, merged) & cuts)
        self._repaired(
            f"{'Made a root' if cuts else 'Kept the first parent'}, as tracks merge", merged
        )

    def _refuse_cycle(self, parent: np.ndarray, reached: np.ndarray) -> None:
        cell, path = int(np.setdiff1d(np.arange(len(parent)), reached)[0]), {}
        while cell not in path:
            path[cell] = self.ids[self.id[cell]].as_py()
            cell = int(parent[cell])
        cycle = list(path.values())[list(path).index(cell) :]
        raise InputError(
            f"{self.rows.source}: {self._name(cell)} is its own ancestor, in a cycle of parents "
            f"through {listed(cycle)}. Correct one of these links."
        )

    def _readings(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        timed = ~np.isnan(self.measured.time[self.kept])
        untimed = self.kept[~timed]
        stray = untimed[~np.isnan(self.measured.value[untimed]).all(axis=1)]
        if len(stray):
            raise InputError(
                f"{self.rows.place(stray[0])}: the reading has no time. Give it one, or remove it."
            )
        rows, numbers = self.kept[timed], self.row_cell[timed]
        by = pa.table({"cell": position[numbers], "time": self.measured.time[rows]})
        order = pc.sort_indices(by, [("cell", "ascending"), ("time", "ascending")]).to_numpy()
        rows, numbers = self._without_duplicates(rows[order], numbers[order])
        per_cell = np.bincount(position[numbers], minlength=len(position))
        return (
            np.append(0, np.cumsum(per_cell)),
            self.measured.time[rows],
            self.measured.value[rows],
        )

    def _without_duplicates(
        self, rows: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        time = self.measured.time[rows]
        repeats = np.flatnonzero((cells[1:] == cells[:-1]) & (time[1:] == time[:-1])) + 1
        if not len(repeats):
            return rows, cells
        this, last = self.measured.value[rows[repeats]], self.measured.value[rows[repeats - 1]]
        clashes = repeats[((this != last) & ~(np.isnan(this) & np.isnan(last))).any(axis=1)]
        if len(clashes):
            raise InputError(
                f"{self.rows.place(rows[clashes[0]])}: {self._name(cells[clashes[0]])} has two "
                f"different readings at time {time[clashes[0]]:g}. If ids restart in each movie "
                "or position, name that column as `group`; if the id is a whole tree's, or "
                "daughters share it, name the columns of each spot's own id and parent."
            )
        self._ask_if_many(
            len(repeats),
            len(rows),
            "rows repeat a cell and a time, and were dropped. If ids restart in each movie, these "
            "are other cells: which column is the `group`?",
        )
        self._repaired(
            f"Dropped {len(repeats)} duplicate rows of {len(rows):,}", np.unique(cells[repeats])
        )
        return np.delete(rows, repeats), np.delete(cells, repeats)

    def _check_times(
        self,
        order: np.ndarray,
        parent: np.ndarray,
        birth: np.ndarray,
        offsets: np.ndarray,
        time: np.ndarray,
    ) -> None:
        seen = np.flatnonzero(np.diff(offsets))
        remedy = (
            "Times count from the start of the movie, not from each cell's birth: correct the "
            "times or the parent."
        )
        for cell in seen[time[offsets[seen]] < birth[seen]][:1]:
            raise InputError(
                f"{self.rows.source}: {self._name(order[cell])} has a reading at time "
                f"{time[offsets[cell]]:g}, but cannot be born before {birth[cell]:g}. {remedy}"
            )
        for cell in np.flatnonzero((parent >= 0) & (birth < birth[parent]))[:1]:
            raise InputError(
                f"{self.rows.source}: {self._name(order[cell])} is born at time {birth[cell]:g}, "
                f"before her mother's birth at {birth[parent[cell]]:g}. {remedy}"
            )
        together = seen[(parent[seen] >= 0) & (time[offsets[seen]] == birth[parent[seen]])]
        if self.rows.birth is not None or not len(together) == (parent[seen] >= 0).sum() > 2:
            return
        # Ages would end at different times, or else belong to cells that all divide in two.
        last = time[offsets[1:] - 1]
        beside = (last[together] == last[parent[together]]) & (last[together] > birth[together])
        if beside.mean() < 0.9 or (np.bincount(parent[together])[parent[together]] == 2).all():
            raise InputError(
                f"{self.rows.source}: every daughter is first read at her mother's birth, as "
                f"{self._name(order[together[0]])} is. {remedy}"
            )
        self.measured.notes.questions.append(
            f"All {len(together):,} daughters are read beside their mothers from the first frame "
            "to the last, and were taken as born in the first. If their births are known, add a "
            "column `birth`."
        )
