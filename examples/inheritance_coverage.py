"""How often SAEM's 95% intervals cover the truth, over simulated trees of seven generations.

python examples/inheritance_coverage.py [DATA_SETS]
"""

import sys

import numpy as np
from marguet_setup import RATES, TRUTH, colony, fit

OMEGA = np.array([[0.1, 0.0707, 0.0577], [0.0707, 0.1, 0.0816], [0.0577, 0.0816, 0.1]])


def true_value(name):
    kind, *rates = name.split(".")
    where = tuple(RATES.index(rate) for rate in rates)
    matrices = {"omega": OMEGA, "sigma": OMEGA / (1 - TRUTH["inheritance"] ** 2)}
    return (
        matrices[kind][where] if kind in matrices else np.broadcast_to(TRUTH[kind], 3)[where or 0]
    )


def main(data_sets=400):
    truth = {**TRUTH, "omega": OMEGA.tolist()}
    results = [fit(colony(seed, truth), covariance="full").summary for seed in range(data_sets)]
    print(f"{sum(result['converged'] for result in results)} of {data_sets} fits converged")
    print(f"{'parameter':<18}{'truth':>8}{'mean':>8}{'sd':>8}{'mean se':>9}{'covered':>9}")
    for name in results[0]["parameters"]:
        entries, value = [result["parameters"][name] for result in results], true_value(name)
        estimates, errors = np.array([(entry["estimate"], entry["sd"]) for entry in entries]).T
        covered = np.mean([entry["lower"] <= value <= entry["upper"] for entry in entries])
        figures = (
            f"{value:>8.3f}{estimates.mean():>8.3f}{estimates.std():>8.3f}{errors.mean():>9.3f}"
        )
        print(f"{name:<18}{figures}{covered:>9.1%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
