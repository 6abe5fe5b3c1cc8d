"""Thirty movies that differ: how often the interval of the common translation rate covers it.

Each movie has three small trees, and its median `k_p` lies about 40% from the common value. A
pooled fit takes that for variation between cells, and is too sure of itself.

python examples/inheritance_movies.py [DATA_SETS]
"""

import sys

import numpy as np
from marguet_setup import TRUTH, pulses

import distlineage as dl

VARY, BETWEEN = {"median.k_p": "group"}, 0.4
FITS = {'median.k_p = "group"': VARY, "pooled": {}}


def movies(seed):
    design = dl.Design(trees=3, groups=30, generations=2, lifetime=90, interval=3)
    shape, truth = design.lineages().with_input(pulses(180)), {"median.k_p.between": BETWEEN}
    run = dl.Run(
        model="gene-expression", data=shape, parameters=TRUTH | truth, vary=VARY, seed=seed
    )
    return dl.simulate(run)


def main(data_sets=30):
    data, truth = [movies(seed) for seed in range(data_sets)], TRUTH["median"][1]
    print(f"{'':<22}{'converged':>10}{'covered':>9}{'mean width':>12}")
    for name, vary in FITS.items():
        runs = [
            dl.Run(data=data_set, model="gene-expression", vary=vary, method=dl.SAEM(chains=1))
            for data_set in data
        ]
        fits = [dl.fit(run, progress=False, checks=False) for run in runs]
        lower, upper = np.array(
            [
                [result.parameters["median.k_p"][end] for result in fits]
                for end in ("lower", "upper")
            ]
        )
        converged, covered = (
            sum(result.converged for result in fits),
            (lower < truth) & (truth < upper),
        )
        print(f"{name:<22}{converged:>10}{covered.mean():>9.0%}{np.mean(upper - lower):>12.3f}")
        if vary:
            spreads = [result.parameters["median.k_p.between"] for result in fits]
            covered = np.mean([entry["lower"] < BETWEEN < entry["upper"] for entry in spreads])
            mean = np.mean([entry["estimate"] for entry in spreads])
            print(f"  its spread of {BETWEEN} is found as {mean:.2f}, and covered {covered:.0%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
