"""Recover known rates from budding-yeast families of the size in Marguet et al. (2019), figure 5.

The real lineage is not public, so the families are simulated, with unknown root states.

python examples/budding_yeast.py [DATA_SETS]
"""

import sys

import numpy as np
from marguet_setup import RATES, YEAST, fit, yeast_families

import distlineage as dl

TRUTH = {
    **{f"inheritance.{rate}": YEAST["inheritance"] for rate in RATES},
    **{f"median.{rate}": value for rate, value in zip(RATES, YEAST["median"], strict=True)},
    **{f"omega.{rate}.{rate}": YEAST["omega"] for rate in RATES},
    "noise": YEAST["noise"],
}


def main(data_sets=8):
    model = dl.built_in("osmotic-response", root_state="estimate")
    results = [fit(yeast_families(seed), model, max_iterations=6000) for seed in range(data_sets)]
    print(f"{results[0].data}; {sum(r.converged for r in results)} of {data_sets} fits converged")
    print(f"{'parameter':<18}{'truth':>9}{'median fit':>12}{'intervals that cover':>22}")
    for name, truth in TRUTH.items():
        entries = [result.parameters[name] for result in results]
        covered = sum(entry["lower"] <= truth <= entry["upper"] for entry in entries)
        middle = np.median([entry["estimate"] for entry in entries])
        print(f"{name:<18}{truth:>9.4g}{middle:>12.4g}{covered:>17} of {data_sets}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
