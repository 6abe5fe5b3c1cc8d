"""A network's states as a table: a column for each count of one species, and a row for the rest.

The plentiful species runs along the rows, so that a reaction moves a whole stretch of neighbouring
numbers at once. The other species' combinations are listed from the fewest molecules up, so that
those in use at any time are the first few.
"""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from distlineage.stochastic.models.reactions.system import ReactionSystem

MOST_ROWS, MOST_SPLITS = 256, 100_000


class Lattice(NamedTuple):
    axis: int  # the plentiful species
    axis_copied: bool
    rows: np.ndarray  # row, species: counts, with 0 for the axis
    target: np.ndarray  # row, reaction: the row that it leads to, or MOST_ROWS if none is listed
    shift: np.ndarray  # per reaction, along the axis
    splits: np.ndarray  # the rows of a mother and her two daughters, by mother
    chances: np.ndarray  # of each split
    burn_in: int  # generations before a root
    any_age: bool  # whether a root may be anywhere in her cycle


class Window(NamedTuple):
    """A rectangle of states: the first `rows` rows, and counts along the axis from `low`."""

    rows: int
    low: int
    high: int  # the first count beyond it


def build_lattice(system: ReactionSystem, axis: int, start: np.ndarray) -> Lattice:
    """`start` is a root's counts."""
    network, others = system.network, np.arange(len(system.copied)) != axis
    changes = np.array(network.changes, np.int64)
    needs = [[r.reactants.get(name, 0) for name in network.initial] for r in network.reactions]
    steps, needed = changes * others, np.array(needs) * others
    shared = np.flatnonzero(others & ~np.array(system.copied))
    losses = -np.eye(len(others), dtype=np.int64)[shared]  # by way of which division is reached
    first = tuple((start * others).astype(np.int64).tolist())
    waiting, seen = [(sum(first), first)], {first}
    rows: list[tuple[int, ...]] = []
    while waiting and len(rows) < MOST_ROWS:
        rows.append(row := heapq.heappop(waiting)[1])
        for after in row + np.vstack([steps[(needed <= row).all(axis=1)], losses]):
            if (after >= 0).all() and (counts := tuple(after.tolist())) not in seen:
                seen.add(counts)
                heapq.heappush(waiting, (sum(counts), counts))
    rows.sort(key=sum)
    number, chances = {row: i for i, row in enumerate(rows)}, []
    splits: list[tuple[int, int, int]] = []
    for i, row in enumerate(rows):
        ranges = [range(n + 1) if s in shared else [n] for s, n in enumerate(row)]
        if len(splits) + math.prod(map(len, ranges)) > MOST_SPLITS:
            break
        for one in itertools.product(*ranges):
            other = tuple(n - one[s] if s in shared else n for s, n in enumerate(row))
            splits.append((i, number.get(one, MOST_ROWS), number.get(other, MOST_ROWS)))
            chances.append(math.prod(math.comb(row[s], one[s]) / 2 ** row[s] for s in shared))
    table = np.array(splits, np.int64).reshape(-1, 3)
    # Rows stop short of the first whose daughters are not all listed.
    count = min([table[:, 0].max(initial=-1) + 1, *table[table.max(axis=1) == MOST_ROWS, 0]])
    kept = table[:, 0] < count
    target = [
        [number.get(tuple(after), MOST_ROWS) for after in (row + steps).tolist()] for row in rows
    ]
    return Lattice(
        axis,
        system.copied[axis],
        np.array(rows, float)[:count],
        np.array(target, np.int64)[:count],
        np.ascontiguousarray(changes[:, axis]),
        table[kept],
        np.array(chances, float)[kept],
        system.burn_in,
        system.any_age,
    )
