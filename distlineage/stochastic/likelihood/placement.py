"""Divide a forest among workers: whole trees where possible, subtrees where a tree is too large."""

import heapq
from dataclasses import dataclass

import numpy as np

from distlineage.lineages.forest import Forest, extract, readings_per_division, subtree_totals
from distlineage.stochastic.likelihood.plan import INLET, INSIDE, OUTLET

SMALLEST_CUT_TREE = 128  # divisions; below this, spreading chains over the workers is better
PIECES_PER_WORKER = 4  # finer pieces balance better, and lengthen the trunk that all wait for
LARGEST_TRUNK = 0.25  # of its tree's cost; a single long branch gains nothing from cuts


@dataclass(frozen=True)
class Piece:
    """Some divisions of a forest, with their own readings only."""

    forest: Forest
    divisions: np.ndarray  # their numbers in the whole forest
    readings: np.ndarray | slice
    role: np.ndarray
    tree: np.ndarray  # per division: an index into `trees`
    trees: np.ndarray
    taker: np.ndarray  # per division: for an outlet, the piece that has its inlet


@dataclass(frozen=True)
class Placement:
    """A piece per worker. The first worker also runs the trunk, the tops of the cut trees."""

    pieces: list[Piece]
    trunk: Piece | None
    imbalance: float  # the largest piece's cost over an even share among all workers


def division_costs(forest: Forest) -> np.ndarray:
    return readings_per_division(forest) + 2.0


def tree_numbers(forest: Forest) -> np.ndarray:
    return np.cumsum(forest.mother < 0) - 1


def place(forest: Forest, workers: int, *, can_cut: bool) -> Placement:
    cost, tree = division_costs(forest), tree_numbers(forest)
    below = subtree_totals(forest.mother, cost)
    in_trunk = np.zeros(len(cost), bool)
    if can_cut and workers > 1:
        in_trunk = _trunk(cost, below, tree, cost.sum() / workers)
    heads = np.flatnonzero(~in_trunk & ((forest.mother < 0) | in_trunk[forest.mother // 2]))
    head_owner, loads = _balance(below[heads], workers, cost[in_trunk].sum())
    # Depth-first order puts each head's subtree directly after it.
    owner = head_owner[np.searchsorted(heads, np.arange(len(cost)), side="right") - 1]
    at_cut = np.zeros(len(cost), bool)
    at_cut[heads] = forest.mother[heads] >= 0

    def piece(chosen: np.ndarray, cut_role: int) -> Piece:
        divisions = np.flatnonzero(chosen)
        role = np.where(at_cut[divisions], cut_role, INSIDE)
        trees, local = np.unique(tree[divisions], return_inverse=True)
        part, readings = (forest, slice(None)) if chosen.all() else extract(forest, divisions)
        return Piece(part, divisions, readings, role, local, trees, owner[divisions])

    pieces = [piece(~in_trunk & (owner == number), INLET) for number in range(len(loads))]
    trunk = piece(in_trunk | at_cut, OUTLET) if in_trunk.any() else None
    return Placement(pieces, trunk, max(loads) * workers / cost.sum())


def _trunk(cost: np.ndarray, below: np.ndarray, tree: np.ndarray, share: float) -> np.ndarray:
    tree_cost = np.bincount(tree, cost)
    too_large = (tree_cost > share / 2) & (np.bincount(tree) >= SMALLEST_CUT_TREE)
    finest = max(share / PIECES_PER_WORKER, cost.mean() * 8, cost.max())
    in_trunk = too_large[tree] & (below > finest)
    worthwhile = np.bincount(tree, cost * in_trunk) < LARGEST_TRUNK * tree_cost
    return in_trunk & worthwhile[tree]


def _balance(costs: np.ndarray, workers: int, head_start: float) -> tuple[np.ndarray, list[float]]:
    """Largest first, each to the least loaded worker."""
    owner = np.empty(len(costs), np.int64)
    loads = [(0.0, worker) for worker in range(min(workers, len(costs)))]
    for item in np.argsort(-costs, kind="stable"):
        load, owner[item] = loads[0]
        heapq.heapreplace(loads, (load + costs[item], int(owner[item])))
    return owner, [load + head_start for load, _ in loads]
