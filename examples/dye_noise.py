"""Yates et al. (2007), figure 3: estimates from one time point, as noise on the counts grows.

python examples/dye_noise.py [DATA_SETS]
"""

import logging
import sys

import numpy as np

import distlineage as dl

TRUTH = {"divide.0": 0.1, "divide.1": 0.6, "die.0": 0.05, "die.1": 0.2}
MODEL = dl.built_in("dye-dilution", timestep=1, initial=1e6)


def estimate(noise, seed):
    design = dl.Design(times=[6], generations=6)
    counts = dl.simulate(dl.Run(model=MODEL, parameters=TRUTH | noise, design=design, seed=seed))
    parameters = dl.fit(dl.Run(model=MODEL, data=counts), progress=False).parameters
    return [parameters[name]["estimate"] for name in TRUTH]


def main(data_sets=100):
    print(
        f"{'mean ± sd':<22}"
        + "".join(f"{f'{name} ({value})':>18}" for name, value in TRUTH.items())
    )
    spreads = {}
    for where, term in (("each count", "noise.ratio"), ("the total", "noise.total")):
        for sigma in (0.02, 0.05, 0.1):
            estimates = np.array([estimate({term: sigma}, seed) for seed in range(data_sets)])
            spreads[where, sigma] = estimates.std(axis=0)
            cells = (f"{column.mean():.3f} ± {column.std():.3f}" for column in estimates.T)
            print(f"{f'{sigma:.0%} on {where}':<22}" + "".join(f"{cell:>18}" for cell in cells))
    return spreads


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # each fit rightly warns that the counts are noisy
    main(*map(int, sys.argv[1:]))
