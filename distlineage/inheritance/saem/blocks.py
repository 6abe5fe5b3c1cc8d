"""A data set's trees in blocks, which different workers can sample.

A block's trees are of one kind, so they share their parameters. The blocks depend on the data
alone, never on the workers, so that sums come out to the same bits.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from distlineage.inheritance.populations import Populations
from distlineage.inheritance.problem import Problem
from distlineage.inheritance.saem.worker import Worker
from distlineage.lineages.lineages import Lineages
from distlineage.runners.base import Call, Pool, Runner

# Each block costs a little in every round, so their number grows as the root of the cells over
# this.
CELLS = 100


class Blocks(NamedTuple):
    """A chain holds its cells block by block."""

    pool: Pool
    problems: list[Problem]
    kinds: list[int]
    rows: list[slice]  # of each block's cells
    row_of_cell: np.ndarray  # for the cells in the order of the data

    def call(self, block: int, lane: int, method: str, *arguments: Any) -> Call:
        return Call(block, lane % self.pool.lanes(block), method, arguments)

    def by_kind(self, replies: list[Any]) -> list[list[Any]]:
        by_kind: list[list[Any]] = [[] for _ in range(self.kinds[-1] + 1)]
        for kind, reply in zip(self.kinds, replies, strict=True):
            by_kind[kind].append(reply)
        return by_kind


def _split(trees: np.ndarray, sizes: np.ndarray, cells: int) -> list[np.ndarray]:
    """One kind's trees, in its share of the blocks that `cells` in all call for."""
    starts = np.append(0, np.cumsum(sizes[trees]))
    count = 2 ** max(int(math.log2(cells / CELLS) / 2), 0) * starts[-1] / cells
    shares = np.linspace(0, starts[-1], max(round(count), 1) + 1)
    edges = np.unique(np.searchsorted((starts[1:] + starts[:-1]) / 2, shares))
    return [trees[first:stop] for first, stop in pairwise(edges)]


@contextmanager
def open_blocks(
    data: Lineages, problem: Problem, populations: Populations, runner: Runner
) -> Iterator[Blocks]:
    sizes, kind_of_tree = np.bincount(data.tree), populations.kind_of_tree
    parts, kinds, edges = [], [], [0]
    for kind, condition in enumerate(populations.condition_of_kind):
        for trees in _split(np.flatnonzero(kind_of_tree == kind), sizes, len(data.parent)):
            whole, member = len(trees) == len(sizes), populations.members[condition]
            parts.append(problem if whole else problem.for_trees(data.select(trees), member))
            kinds.append(kind)
            edges.append(edges[-1] + int(sizes[trees].sum()))
    row_of_cell = np.argsort(np.argsort(kind_of_tree[data.tree], kind="stable"))
    builders = [partial(Worker, part, number) for number, part in enumerate(parts)]
    with runner.host(builders, len(parts) * problem.population.settings.chains) as pool:
        yield Blocks(pool, parts, kinds, [slice(*ends) for ends in pairwise(edges)], row_of_cell)
