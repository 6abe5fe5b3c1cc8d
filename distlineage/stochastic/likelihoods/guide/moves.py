"""A tree as a table of moves, in the order in which the filter makes them.

Each division opens with a row for either daughter's state at birth, and one for their mother, in
case she has further daughters to wait for. The rows of the first daughter's life follow, and then
the second's. The table is laid out afresh for each tree, so it needs room for one only.
"""

from typing import NamedTuple

import numpy as np

from distlineage.compiled.borrowing import borrow
from distlineage.compiled.jit import kernel, lean, lean_kernel
from distlineage.compiled.tiles import call_routine, copy
from distlineage.lineages.forest import Forest
from distlineage.stochastic.likelihoods.guide import board
from distlineage.stochastic.models.steps import describe_input, step_size

OPENING = 3  # rows


class Moves(NamedTuple):
    """Rows are counted through the whole forest."""

    first: np.ndarray  # per division, and last their total
    life: np.ndarray  # per segment: the first row after her birth
    last: np.ndarray  # per segment
    heads: np.ndarray  # the divisions of roots, and last their total
    with_born: bool
    described: int  # the columns that describe a step

    @property
    def per_tree(self) -> np.ndarray:
        return np.diff(self.first[self.heads])

    def of(self, divisions: np.ndarray) -> np.ndarray:
        """The rows of these divisions."""
        counts = np.diff(self.first)[divisions]
        return np.arange(counts.sum()) + np.repeat(
            self.first[divisions + 1] - counts.cumsum(), counts
        )


class Board(NamedTuple):
    """Where a worker prepares the messages of the tree in hand."""

    prepare: int  # the routine's address, or 0 if there is no derived guide
    tables: np.ndarray  # lane, row, column
    options: np.ndarray


def count_moves(forest: Forest, with_born: bool) -> Moves:
    described = step_size(forest, forest.value.shape[1])
    born = forest.newborn & ~np.repeat(forest.mother < 0, 2) & with_born
    counts = (_count_steps(forest, np.zeros(described)) + born).reshape(-1, 2)
    first = np.append(0, np.cumsum(counts.sum(axis=1) + OPENING))
    life = first[:-1, None] + OPENING + counts[:, :1] * [0, 1]
    at_birth = first[:-1, None] + np.column_stack([~forest.newborn[::2], np.ones(len(counts), int)])
    last = np.where(counts > 0, life + counts - 1, at_birth)
    heads = np.append(np.flatnonzero(forest.mother < 0), len(counts))
    return Moves(first, life.ravel(), last.ravel(), heads, with_born, described)


_NONE = np.zeros(0, np.int64)
NO_MOVES = Moves(_NONE, _NONE, _NONE, _NONE, False, 0)
NO_BOARD = Board(0, np.zeros((0, 0, 0)), np.zeros(0))


@kernel
def _count_steps(forest: Forest, info: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(forest.cell), np.int64)
    for segment in range(len(counts)):
        now, stop = forest.start[segment], forest.stop[segment]
        for reading in range(forest.first[segment], stop + 1):
            seen = reading < stop
            then = forest.time[reading] if seen else forest.end[segment]
            while seen or now < then:
                now = describe_input(info, forest, segment, now, then)
                seen = seen and now < then
                counts[segment] += 1
    return counts


@lean
def _describe(
    table: np.ndarray, row: int, size: int, kind: int, source: int, options: np.ndarray
) -> None:
    table[row, board.KIND], table[row, board.SOURCE] = kind, source
    table[row, size + board.IS_READ] = 0
    table[row, size + board.TAILS] = options[board.OWN_TAILS]
    table[row, size + board.TRUST] = options[board.OWN_TRUST]


@lean
def lay_out(
    forest: Forest,
    moves: Moves,
    tree: int,
    hints: np.ndarray,
    options: np.ndarray,
    table: np.ndarray,
) -> int:
    """Describe one tree's moves, and copy in their hints. Returns how many there are."""
    begin, end, size = moves.heads[tree], moves.heads[tree + 1], moves.described
    base = moves.first[begin]
    for division in range(begin, end):
        start, mother = moves.first[division] - base, forest.mother[division]
        kind = board.ROOT if mother < 0 else board.DIVIDE
        table[start, board.TIME] = forest.start[2 * division]
        _describe(
            table, start, size, kind, moves.last[mother] - base if mother >= 0 else -1, options
        )
        for row in range(start + 1, start + OPENING):
            _describe(table, row, size, board.IDLE, -1, options)
        for segment in range(2 * division, 2 * division + 2):
            # A mother that lives on always takes the second state.
            source = start + (segment % 2 or not forest.newborn[segment])
            row, now, stop = moves.life[segment] - base, forest.start[segment], forest.stop[segment]
            if moves.with_born and kind == board.DIVIDE and forest.newborn[segment]:
                _describe(table, row, size, board.BORN, source, options)
                source, row = row, row + 1
            for reading in range(forest.first[segment], stop + 1):
                seen = reading < stop
                then = forest.time[reading] if seen else forest.end[segment]
                while seen or now < then:
                    now = describe_input(table[row, :size], forest, segment, now, then)
                    _describe(table, row, size, board.ADVANCE, source, options)
                    if seen and now == then:
                        table[row, size + board.IS_READ], seen = 1, False
                        for channel in range(forest.value.shape[1]):
                            table[row, board.READING + channel] = forest.value[reading, channel]
                    source, row = row, row + 1
    count = moves.first[end] - base
    for row in range(count if len(hints) else 0):
        for column in range(hints.shape[1]):
            table[row, size + board.HINTS + column] = hints[base + row, column]
    return count


@lean_kernel
def pass_messages(
    own: Board,
    forest: Forest,
    moves: Moves,
    hints: np.ndarray,
    thetas: np.ndarray,
    keys: np.ndarray,
    afterwards: int,
    scratch: np.ndarray,
    kept: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill `found` with each tree's value and error, for each row of `thetas`.

    `afterwards` is a second routine to run, or 0. If `kept` has rows, it gets the tables.
    """
    trees, counted, table, options = borrow(forest), borrow(moves), own.tables[0], own.options
    for tree in range(len(moves.heads) - 1):
        for row in range(len(thetas)):
            count, key = lay_out(trees, counted, tree, hints, options, table), keys[row]
            theta = thetas[row][forest.values_at[moves.heads[tree]] :]
            call_routine(own.prepare, table, options, scratch, count, theta, scratch, key)
            found[row, tree, 0], found[row, tree, 1] = options[board.VALUE], options[board.ERROR]
            if afterwards:
                call_routine(afterwards, table, options, scratch, count, theta, scratch, key)
            if len(kept):
                copy(table, kept[moves.first[moves.heads[tree]] :], count * table.shape[1])
