"""Kuzmanovska et al. (2017), figure 5: inference on trees against inference on independent cells.

python examples/trees_or_cells.py [GENERATIONS] [DRAWS]
"""

import sys

import distlineage as dl

TRUTH = {"q1": 0.005, "q2": 0.01, "alpha_on": 20, "delta": 0.0231, "sigma_ext": 0.3, "sigma2": 500}
PRIORS = {
    "q1": "lognormal(0.01, 1.5)",
    "q2": "lognormal(0.01, 1.5)",
    "alpha_on": "lognormal(15, 0.5)",
    "delta": "lognormal(0.02, 0.5)",
    "sigma_ext": "lognormal(0.25, 0.5)",
    "sigma2": "lognormal(700, 0.7)",
}


def main(generations=6, draws=1500):
    model, design = "switching-reporter", dl.Design(generations=generations)
    data = dl.simulate(dl.Run(model=model, parameters=TRUTH, design=design, seed=1))
    results = {}
    for method in ("pairwise", "independent-cells"):
        settings = {
            "likelihood": dl.Likelihood(method),
            "method": dl.PMMH(temperatures=1, draws=draws),
        }
        results[method] = dl.fit(
            dl.Run(data=data, model=model, parameters=PRIORS, **settings), checks=False
        )
    print(f"{'95% intervals':<14}{'truth':>8}" + "".join(f"{method:>28}" for method in results))
    for name, truth in TRUTH.items():
        entries = [result.parameters[name] for result in results.values()]
        spans = [
            f"{p['lower']:.4g} to {p['upper']:.4g}{' ' if p['lower'] < truth < p['upper'] else '*'}"
            for p in entries
        ]
        print(f"{name:<14}{truth:>8}" + "".join(f"{span:>28}" for span in spans))
    print("* misses the truth")
    return results


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
