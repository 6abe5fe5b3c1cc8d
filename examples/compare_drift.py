"""Does the level drift? Fit a model without a drift and one with, check both, and compare them.

python examples/compare_drift.py [LINEAGES]

With no file, it simulates drifting data.
"""

import sys

from drifting_level import model as drifting

import distlineage as dl

PRIORS = {
    "mean": "lognormal(150, 1)",
    "sd": "lognormal(50, 1)",
    "rate": "lognormal(0.005, 2)",
    "split": "lognormal(3, 1)",
    "noise": "lognormal(3, 1)",
}
TRUTH = {"mean": 90, "drift": 0.4, "sd": 20, "rate": 0.01, "split": 8, "noise": 3}


def main(path=None):
    simulation = dl.Run(model=drifting, parameters=TRUTH, design=dl.Design(trees=3, lifetime=50))
    data = dl.read_lineages(path) if path else dl.simulate(simulation)
    runs = [
        dl.Run(data=data, model="fluctuating-level", parameters=PRIORS),
        dl.Run(data=data, model=drifting, parameters={**PRIORS, "drift": "normal(0, 1)"}),
    ]
    results = [dl.fit(run, progress=False) for run in runs]
    for result in results:
        print(f"\n{result.summary['model']}\n{result}")
        print(
            result.tables["checks"]
            .to_pandas()
            .drop(columns="channel")
            .round(3)
            .to_string(index=False)
        )
    ranking = dl.compare(*results)
    print(f"\n{ranking.to_pandas().round(2).to_string(index=False)}")
    return results, ranking


if __name__ == "__main__":
    main(*sys.argv[1:])
