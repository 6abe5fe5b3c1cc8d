"""How much sense a table makes if its ids mean one thing or another.

An id may name a cell, one reading, or an object within its frame. Each meaning gives a forest, and
wrong ones give nonsense: a cell in two places at once, two mothers, a daughter older than her
mother, or parents that are nowhere. Those are faults. Other things are merely odd, such as long
gaps in a life, or many daughters at once. Both are counted as shares, and summed into a cost.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

CELLS, READINGS, FRAMES = "cells", "readings", "frames"
FAULT = 5.0  # the cost of a share of faults, where that of an oddity is about 1
FEWEST_LINKS = 5  # to go against a header
LONG_GAP = 6  # usual steps in time


class Sense(NamedTuple):
    faults: float
    oddities: float
    cells: int
    trees: int
    divisions: int  # a digest of them, the same for meanings that give the same trees
    unclear: bool = False  # whether only its owner can say if each id is a cell or a reading
    abutting: float = 0.0  # the share of daughters who appear just as their mothers end
    crowded: float = 0.0  # the share of daughters who have several sisters
    absent: float = 0.0  # the share of the mothers named who are not there
    serial: bool = False  # whether the ids merely count the cells as they appear

    @property
    def cost(self) -> float:
        return FAULT * self.faults + self.oddities


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if len(flags) else 0.0


def _frame(times: np.ndarray, lives: np.ndarray) -> float:
    """By how much a daughter's birth may miss her mother's end: a frame, which is a short time."""
    steps, lives = np.diff(np.unique(times[np.isfinite(times)])), lives[np.isfinite(lives)]
    if not (len(steps) and len(lives)):
        return 0.0
    return min(max(1.01 * steps.min(), 0.01 * np.median(lives)), 0.3 * np.median(lives))


class Table:
    """Rows with a group, a time, an id and a parent's id, all as numbers. Missing ones are nan.

    If each row is a life, its time is the birth, and `end` is given too.
    """

    def __init__(
        self,
        group: np.ndarray,
        time: np.ndarray,
        ids: np.ndarray,
        parents: np.ndarray,
        end: np.ndarray | None = None,
    ) -> None:
        self.rows = np.flatnonzero(~np.isnan(ids + time) & (ids != -1))
        self.group, self.time, ids, parents = (
            column[self.rows] for column in (group, time, ids, parents)
        )
        self.end, self.number = None if end is None else end[self.rows], ids
        names, coded = np.unique(
            np.append(ids, np.nan_to_num(parents, nan=-1)), return_inverse=True
        )
        self.id, self.parent = np.split(coded, 2)
        self.size, self.is_marker = len(names), np.isin(names[self.parent], (0, -1))

    def _row_of(self, keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The row of each wanted key, or -1."""
        order = np.argsort(keys, kind="stable")
        rows = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        return np.where(keys[rows] == wanted, rows, -1)

    def has_single_rows(self) -> bool:
        keys = self.group * self.size + self.id
        return _share(self.time[self._row_of(keys, keys)] != self.time) < 0.02

    def _divisions(self, daughters: np.ndarray, mothers: np.ndarray) -> int:
        """A digest of the divisions, from the daughters' first rows and their mothers' last."""
        return int((self.rows[daughters] + 1) @ np.square(self.rows[mothers] + 1))

    def as_cells(self, births_given: bool = False) -> Sense:
        """If `births_given`, a mother may be first read after her daughter, though born before."""
        keys = self.group * self.size + self.id
        order = np.lexsort((self.time, keys))
        same, steps = np.diff(keys[order]) == 0, np.diff(self.time[order])
        cell = np.empty(len(keys), int)
        cell[order] = np.cumsum(np.append(0, ~same))
        first, last = order[np.append(True, ~same)], order[np.append(~same, True)]
        step = np.median(steps[same & (steps > 0)]) if (same & (steps > 0)).any() else np.inf
        row = self._row_of(keys, self.group * self.size + self.parent)
        mother = np.where(row < 0, -1, cell[row])
        no_younger = self.time[first[cell]] <= self.time[first[mother]]
        named = (self.parent != self.id) & ~(self.is_marker & ((row < 0) | no_younger))
        of, named_parent = np.full(len(first), -1), np.full(len(first), -1)
        of[cell[named]], named_parent[cell[named]] = mother[named], self.parent[named]
        torn = np.bincount(cell, named & (named_parent[cell] != self.parent), len(first)) > 0
        daughters = np.flatnonzero(of >= 0)
        mothers, born = of[daughters], self.time[first[daughters]]
        at_once = np.unique(mothers + 1j * born, return_inverse=True, return_counts=True)
        sisters = at_once[2][at_once[1]]
        older = _share(born < self.time[first[mothers]])
        timed = np.ptp(self.time) > 0  # a table of lifetimes may have no clock
        excused = births_given and same.any()
        of_lives = self.end is not None  # then a cell has one row, and that is nothing odd
        faults = _share(same & (of_lives | (steps == 0))) + _share(torn) + older * (not excused)
        oddities = older * excused + (
            1.5 * _share((named_parent >= 0) & (of < 0))
            + 1.5 * _share(np.bincount(cell[order[1:]], same & (steps > LONG_GAP * step)) > 0)
            + _share(born - self.time[last[mothers]] > LONG_GAP * step)
            + timed * _share(born == self.time[first[mothers]])
            + _share(sisters > 2)
            + 0.3 * _share(first == last) * (not of_lives)
            + 0.3 * _share(of[self.time[first] > self.time.min()] < 0)
            + 0.3 * _share((self.parent == self.id)[of[cell] >= 0])
            + 0.1 * _share(born < self.time[last[mothers]])
        )
        paired = np.bincount(mothers, minlength=1)[mothers] > 1
        digest = self._divisions(first[daughters[paired]], last[mothers[paired]])
        pause, slack = born - self.time[last[mothers]], LONG_GAP / 2 * step
        abuts = (pause >= 0) & (pause <= slack) & (born > self.time[first[mothers]])
        if self.end is not None and timed:
            pause = np.abs(born - self.end[last[mothers]])
            abuts &= ~(pause > _frame(np.append(self.time, self.end), self.end - self.time))
        return Sense(
            faults,
            oddities,
            len(first),
            len(first) - len(daughters),
            digest,
            abutting=_share(abuts | ~timed),
            crowded=_share(np.bincount(mothers, minlength=1)[mothers] > 2),
            absent=_share(of[named_parent >= 0] < 0),
            serial=self._is_serial(first),
        )

    def _is_serial(self, first: np.ndarray) -> bool:
        """`first` has each cell's first row, in order of group and id."""
        same = np.diff(self.group[first]) == 0
        steps, waits = np.diff(self.number[first])[same], np.diff(self.time[first])[same]
        return 0 < steps.sum() < 1.25 * len(steps) and _share(waits < 0) < 0.05

    def _as_spots(self, keys: np.ndarray, wanted: np.ndarray) -> tuple[Sense, np.ndarray]:
        before = self._row_of(keys, wanted)
        before[before == np.arange(len(keys))] = -1
        before[self.is_marker & (self.time[before] >= self.time)] = -1
        linked = np.flatnonzero(before >= 0)
        after = np.bincount(before[linked], minlength=len(keys))
        steps, sisters = self.time[linked] - self.time[before[linked]], after[before[linked]]
        faults = _share(self._row_of(keys, keys) != np.arange(len(keys))) + _share(steps == 0)
        oddities = (
            3 * _share((before < 0) & ~self.is_marker & (self.parent != self.id))
            + _share(steps < 0)
            + _share(sisters > 2)
            + _share(before[self.time > self.time.min()] < 0)
            + 0.5 * _share(after[self.time < self.time.max()] == 0)
        )
        daughters, roots = linked[sisters > 1], len(keys) - len(linked)
        digest = self._divisions(daughters, before[daughters])
        frames = self._frames
        sense = Sense(
            faults,
            oddities,
            roots + len(daughters),
            roots,
            digest,
            abutting=_share(np.abs(frames[linked] - frames[before[linked]] - 2) <= 1),
            crowded=_share(sisters[sisters > 1] > 2),
        )
        return sense, before

    @cached_property
    def _frames(self) -> np.ndarray:
        """Each row's place among the times of its group. Groups are set apart by one."""
        return np.unique(self.group + 1j * self.time, return_inverse=True)[1] + self.group

    def as_frames(self) -> Sense:
        start = self._frames * self.size
        sense, before = self._as_spots(start + self.id, start - self.size + self.parent)
        astray = (before < 0) & ~self.is_marker & (self.parent != self.id)
        # Most objects go on into the next frame. Where most divide, the parent is a cell's mother.
        linked = before[before >= 0]
        dividing = _share(np.bincount(linked, minlength=1)[linked] > 1)
        faults = _share(astray[self.time > self.time.min()]) + dividing * (dividing > 0.6)
        return sense._replace(faults=sense.faults + faults)

    def as_single_rows(self, of_cells: bool) -> tuple[str, Sense]:
        """Each id has one row. Readings come in even runs from frame to frame, and lives do not.

        Where most rows have two successors or none, the two meanings nearly agree, and `of_cells`,
        the header's word, decides.
        """
        start = self.group * self.size
        sense, before = self._as_spots(start + self.id, start + self.parent)
        linked = np.flatnonzero(before >= 0)
        after, frames = np.bincount(before[linked], minlength=1), self._frames
        steps = np.abs(self.time[linked] - self.time[before[linked]])
        if _share(after[after > 0] == 1) > 0.5 and len(linked) >= FEWEST_LINKS:
            even = _share(np.abs(steps / (np.median(steps) or 1) - 1) < 0.1) > 0.7
            next_frame = _share(np.abs(frames[linked] - frames[before[linked]]) == 1) > 0.7
            one_line = len(np.unique(frames)) > 0.9 * len(frames) > 8 and after.max() == 1
            if even or next_frame:
                return READINGS, sense._replace(unclear=one_line and not even)
            of_cells = of_cells or after.max() == 1
        return (CELLS, self.as_cells()) if of_cells else (READINGS, sense)
