"""Divide a forest among workers: whole trees where possible, subtrees where a tree is too large.

Under `pairwise` a division needs only the particles of those above it, and its draws are keyed by
its number. So each worker filters the few divisions above its subtrees for itself, and gets the
same particles as any other would. Nothing passes between workers.
"""

import heapq
from dataclasses import dataclass
from typing import Any

import numpy as np

from distlineage.lineages.forest import (
    Forest,
    extract,
    readings_of,
    readings_per_division,
    subtree_totals,
)
from distlineage.tables.mapped import release_mapped

# A worker with part of a tree also has the divisions above it, which others count, and a stub for
# each one that hangs from those: a cell moves on to her division only if she has daughters.
COUNTED, REPEATED, STUB = 0, 1, 2
SMALLEST_CUT_TREE = 128  # divisions; below this, spreading chains over the workers is better
PIECES_PER_WORKER = 4  # finer subtrees balance better, and lengthen the trunk that is repeated
LARGEST_TRUNK = 0.25  # of its tree's cost; a single long branch gains nothing from cuts
LARGEST_PIECE = 1.5e6  # in cost, so that the driver can send one without much memory


@dataclass(frozen=True)
class Piece:
    """Some divisions of a forest. Their readings are copied out only where it is used or sent."""

    source: Forest
    divisions: np.ndarray  # their numbers in the whole forest
    role: np.ndarray
    trees: np.ndarray

    @property
    def is_whole(self) -> bool:
        return len(self.divisions) == len(self.source.mother)

    def forest(self) -> Forest:
        forest = self.source if self.is_whole else extract(self.source, self.divisions)[0]
        release_mapped()
        return forest

    def readings(self) -> np.ndarray | slice:
        return slice(None) if self.is_whole else readings_of(self.source, self.divisions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Piece, (self.forest(), self.divisions, self.role, self.trees)


@dataclass(frozen=True)
class Placement:
    pieces: list[Piece]
    imbalance: float  # the largest piece's cost over an even share among all workers
    shares: list[float]  # of the whole cost, by piece


def division_costs(forest: Forest) -> np.ndarray:
    return readings_per_division(forest) + 2.0


def tree_numbers(forest: Forest) -> np.ndarray:
    return np.cumsum(forest.mother < 0) - 1


def seal(divisions: np.ndarray) -> int:
    """A sum of hashes. Pieces' seals add up to the whole's only if each division is in one."""
    words = (divisions.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return int(
        ((words ^ (words >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(34)).sum()
    )


def whole(forest: Forest) -> Piece:
    count, trees = len(forest.mother), int((forest.mother < 0).sum())
    return Piece(forest, np.arange(count), np.full(count, COUNTED, np.int8), np.arange(trees))


def place(forest: Forest, workers: int, *, can_cut: bool) -> Placement:
    cost, tree = division_costs(forest), tree_numbers(forest)
    total = cost.sum()
    count = workers * int(np.ceil(total / workers / LARGEST_PIECE))
    if count == 1:
        return Placement([whole(forest)], 1.0, [1.0])
    below, in_trunk = subtree_totals(forest.mother, cost), np.zeros(len(cost), bool)
    if can_cut and workers > 1:
        in_trunk = _trunk(cost, below, tree, total / workers)
    heads = np.flatnonzero(~in_trunk & ((forest.mother < 0) | in_trunk[forest.mother // 2]))
    head_owner, loads = _balance(below[heads], count)
    # Depth-first order puts each head's subtree directly after it, and a trunk's first head too.
    places = np.searchsorted(heads, np.arange(len(cost)), side="right") - ~in_trunk
    owner = head_owner.astype(np.int32)[places]
    del places, below
    order = np.argsort(owner, kind="stable")
    shares = np.split(order, np.searchsorted(owner[order], np.arange(1, len(loads))))
    hanging = np.flatnonzero((forest.mother >= 0) & in_trunk[forest.mother // 2])
    pieces = [_piece(forest, tree, divisions, hanging) for divisions in shares]
    fractions = [cost[divisions].sum() / total for divisions in shares]
    return Placement(pieces, max(loads) * count / total, fractions)


def _piece(forest: Forest, tree: np.ndarray, counted: np.ndarray, hanging: np.ndarray) -> Piece:
    """`hanging` are all divisions whose mothers are in a trunk."""
    needed, last = counted, np.intersect1d(counted, hanging, assume_unique=True)
    while len(last := np.setdiff1d(forest.mother[last] // 2, np.append(needed, -1))):
        needed = np.union1d(needed, last)
    stubs = np.setdiff1d(hanging[np.isin(forest.mother[hanging] // 2, needed)], needed)
    divisions = np.union1d(needed, stubs)
    role = np.select(
        [np.isin(divisions, counted), np.isin(divisions, stubs)], [COUNTED, STUB], REPEATED
    )
    return Piece(forest, divisions, role.astype(np.int8), np.unique(tree[divisions]))


def _trunk(cost: np.ndarray, below: np.ndarray, tree: np.ndarray, share: float) -> np.ndarray:
    tree_cost = np.bincount(tree, cost)
    too_large = (tree_cost > share / 2) & (np.bincount(tree) >= SMALLEST_CUT_TREE)
    finest = max(share / PIECES_PER_WORKER, cost.mean() * 8, cost.max())
    in_trunk = too_large[tree] & (below > finest)
    worthwhile = np.bincount(tree, cost * in_trunk) < LARGEST_TRUNK * tree_cost
    return in_trunk & worthwhile[tree]


def _balance(costs: np.ndarray, workers: int) -> tuple[np.ndarray, list[float]]:
    """Largest first, each to the least loaded worker."""
    owner = np.empty(len(costs), np.int64)
    loads = [(0.0, worker) for worker in range(min(workers, len(costs)))]
    for item in np.argsort(-costs, kind="stable"):
        load, owner[item] = loads[0]
        heapq.heapreplace(loads, (load + costs[item], int(owner[item])))
    return owner, [load for load, _ in loads]
