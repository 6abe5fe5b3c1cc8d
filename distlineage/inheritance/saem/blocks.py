"""A data set's trees in blocks, which different workers can sample.

The blocks depend on the data alone, never on the workers, so that sums come out to the same bits.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from distlineage.inheritance.problem import Problem
from distlineage.inheritance.saem.worker import Worker
from distlineage.lineages.lineages import Lineages
from distlineage.runners.base import Call, Pool, Runner

# Each block costs a little in every round, so their number grows as the root of the cells over
# this.
CELLS = 100


class Blocks(NamedTuple):
    pool: Pool
    rows: list[slice]  # of each block's cells

    def call(self, block: int, lane: int, method: str, *arguments: Any) -> Call:
        return Call(block, lane % self.pool.lanes(block), method, arguments)


@contextmanager
def open_blocks(data: Lineages, problem: Problem, runner: Runner) -> Iterator[Blocks]:
    cells, starts = len(data.parent), np.append(data.roots, len(data.parent))
    count = 2 ** max(int(math.log2(cells / CELLS) / 2), 0)
    shares = np.linspace(0, cells, count + 1)
    edges = np.unique(np.searchsorted((starts[1:] + starts[:-1]) / 2, shares))
    parts = (
        [problem]
        if len(edges) == 2
        else [problem.for_trees(data.select(np.arange(*own))) for own in pairwise(edges)]
    )
    builders = [partial(Worker, part, number) for number, part in enumerate(parts)]
    with runner.host(builders, len(parts) * problem.population.settings.chains) as pool:
        yield Blocks(pool, [slice(*own) for own in pairwise(starts[edges])])
