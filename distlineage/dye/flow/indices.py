"""The usual summaries of proliferation. Tools give the same names to different formulas."""

import numpy as np
import pyarrow as pa

from distlineage.dye.counts import Counts

# n[g] is the count in generation g, and p[g] = n[g] / 2^g the starting cells that it came from.
FORMULAS = {
    "fraction_diluted": "1 - n[0] / sum(n)",
    "precursor_frequency": "1 - p[0] / sum(p)",
    "division_index": "sum(g * p) / sum(p)",
    "proliferation_index": "sum(g * p) / sum(p[1:])",
    "expansion_index": "sum(n) / sum(p)",
    "replication_index": "sum(n[1:]) / sum(p[1:])",
}


def proliferation_indices(counts: Counts) -> pa.Table:
    """A row per well. An index is missing where its denominator is zero."""
    g, n, later = counts.generation, counts.count, counts.generation > 0
    p = n / 2.0**g
    ratios = [
        (n * later, n),
        (p * later, p),
        (g * p, p),
        (g * p, p * later),
        (n, p),
        (n * later, p * later),
    ]
    table = (
        counts.to_table()
        .take(np.unique(counts.well, return_index=True)[1])
        .select(["condition", "time", "replicate"])
    )
    for name, (top, bottom) in zip(FORMULAS, ratios, strict=True):
        with np.errstate(invalid="ignore"):
            values = np.bincount(counts.well, top) / np.bincount(counts.well, bottom)
        table = table.append_column(name, pa.array(values, from_pandas=True))
    return table
