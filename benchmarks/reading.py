"""Reading, converting and evaluating large data sets."""

from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import distlineage as dl
from benchmarks.measuring import LEVEL, at_most, in_turn, own_process, scratch, seconds, simulated

RUN = """
data.path = "cells.arrow"
model.name = "fluctuating-level"
likelihood = { method = "pairwise", particles = 64 }
[parameters]
""" + "\n".join(f"{name} = {value}" for name, value in LEVEL.items())


def _write_table(trees):
    """Rows in order of time, as trackers write them."""
    table = simulated(
        "fluctuating-level", LEVEL, trees=trees, generations=7, lifetime=40
    ).to_table()
    columns = {name: table[name].cast(pa.int64()) for name in ("group", "cell", "parent")}
    columns |= {"time": table["time"], "value": np.round(table["value"].to_numpy(), 3)}
    pyarrow.csv.write_csv(pa.table(columns).sort_by("time"), "cells.csv")


def _parse_and_sort():
    keys = [(name, "ascending") for name in ("group", "cell", "time")]
    pyarrow.csv.read_csv("cells.csv").sort_by(keys)


def reading():
    """Simulated trees of 127 cells with eight readings each, so 10,000 trees are 10 million rows
    of CSV. `convert` and then `loglik` (pairwise, 64 particles) run as commands, and the times
    include starting them."""
    costs = []
    for trees in (1000, 10_000):
        with scratch():
            _write_table(trees)
            Path("run.toml").write_text(RUN)
            spent, bare = in_turn(
                3,
                partial(seconds, partial(dl.read_lineages, "cells.csv")),
                partial(seconds, _parse_and_sort),
            )
            what = f"Reading {trees:,} trees, against pyarrow's parse and sort"
            yield at_most(what, spent / bare, 3, "x", f"{spent:.1f} s")
            steps = [
                own_process("-m", "distlineage", "convert", "cells.csv", "--out", "cells.arrow"),
                own_process("-m", "distlineage", "loglik", "run.toml", "--repeats", 1),
            ]
            costs.append((sum(step[0] for step in steps), max(step[1] for step in steps)))
    (small, _), (large, memory) = costs
    what = "Convert, load and evaluate 10,000 trees"
    yield at_most(f"{what}: time against 1,000", large / small, 10, "x", f"{large:.0f} s")
    yield at_most(f"{what}: memory", memory, 4, " GB")
