"""From flow files to the question of what a treatment changes.

python examples/dye_two_conditions.py [SAMPLES.csv CHANNEL]

With no files it first makes its own, of cells in which a drug brings the destiny forward: they stop
dividing sooner, and are otherwise unchanged.
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import distlineage as dl

TRUTH = {
    "first": [36, 0.2],  # the median in hours, and the spread
    "control.destiny": [66, 0.15],
    "drug.destiny": [56, 0.15],
    "death": [110, 0.4],
    "cycle": 11,
    "noise.total": 0.08,
}
PARTS = ("first", "destiny", "death", "cycle")
EVENTS, DEBRIS = 4000, 600


def write_flow_files(folder):
    """A table of events for each well, with some debris, and the list of wells."""
    design = dl.Design(
        times=[1, 36, 48, 60, 72, 96, 120, 144],
        replicates=3,
        generations=8,
        conditions=["control", "drug"],
    )
    model = dl.built_in("cyton", initial=10_000)
    counts = dl.simulate(dl.Run(model=model, parameters=TRUTH, design=design))
    wells, rng, listed = counts.to_table().to_pandas(), np.random.default_rng(0), []
    for (condition, time, replicate), well in wells.groupby(["condition", "time", "replicate"]):
        total, file = well["count"].sum(), f"{condition}-{time:g}h-{replicate}.csv"
        generation = rng.choice(well["generation"], EVENTS, p=well["count"] / total)
        dye = np.append(80_000 / 2.0**generation * rng.lognormal(0, 0.15, EVENTS), [0] * DEBRIS)
        size = np.repeat([90_000, 20_000], [EVENTS, DEBRIS]) * rng.lognormal(0, 0.2, len(dye))
        events = pd.DataFrame({"CTV-A": dye + rng.normal(30, 40, len(dye)), "FSC-A": size})
        events.round().to_csv(folder / file, index=False)
        listed.append((file, condition, time, replicate, total))
    columns = ["file", "condition", "time", "replicate", "total_cells"]
    pd.DataFrame(listed, columns=columns).to_csv(folder / "samples.csv", index=False)
    return folder / "samples.csv"


def fit(counts, *shared):
    model = dl.built_in("cyton", shared=shared, last_generation="pooled")
    return dl.fit(dl.Run(model=model, data=counts), progress=False)


def main(samples=None, channel="CTV-A"):
    with tempfile.TemporaryDirectory() as folder:
        peak_fit = dl.peaks(samples or write_flow_files(Path(folder)), channel)
    print(*peak_fit.warnings, sep="\n")
    apart = fit(peak_fit.counts)
    print(f"\nEach condition by itself\n{apart}", *apart.warnings, sep="\n")
    print("\nIs the fit worse if the conditions have this in common?")
    p_values = {}
    for part in PARTS:
        rows = dl.compare(apart, fit(peak_fit.counts, part)).to_pylist()
        p_values[part] = next(row["p_if_nested"] for row in rows if row["fit"] == "fit 2")
        print(f"{part:<10} p = {p_values[part]:.2g}")
    return apart, p_values


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # the warnings are printed in their places
    main(*sys.argv[1:])
