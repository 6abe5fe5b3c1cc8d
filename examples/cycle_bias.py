"""Where a hidden state sets the cell cycle, a fit that takes the tree as given is biased.

python examples/cycle_bias.py [REPLICATES]

Cells with a high level divide sooner, so they fill the tree, and the level seems higher than it is.
The same model with its `division_rate` knows that.
"""

import math
import sys
from dataclasses import replace

import numpy as np
from small_models import log_normal, relax, with_defaults

import distlineage as dl


def division_rate(x, age, p):
    return p.pace * math.exp(p.effect * x) * (age / 30) ** 2


as_given = dl.Model(
    name="level",
    parameters=with_defaults(sd=1.0, rate=0.01, noise=2.0, pace=0.07, death=0.002)
    | {"mean": dl.Parameter(0.0, "real"), "effect": dl.Parameter(1.0, "real")},
    states=("level",),
    root=lambda time, p, rng: p.mean + p.sd * rng.normal(),
    advance=lambda x, step, p, rng: relax(x, p.mean, p.rate, p.sd, step.dt, rng),
    divide=lambda x, p, rng: (x, x),
    log_density=lambda y, x, p: log_normal(y - x, p.noise),
    observe=lambda x, p, rng: x + p.noise * rng.normal(),
)
with_rates = replace(
    as_given,
    name="level-and-cycle",
    division_rate=division_rate,
    death_rate=lambda x, age, p: p.death,
    roots="newborn",
)


def main(replicates=10, trees=12, draws=300):
    design, outcomes = dl.Design(trees=trees, interval=10, until=130), {}
    method = dl.PMMH(chains=2, temperatures=1, draws=draws)
    for seed in range(replicates):
        data = dl.simulate(dl.Run(model=with_rates, design=design, seed=seed))
        for model in (as_given, with_rates):
            run = dl.Run(data=data, model=model, parameters={"mean": "normal(0, 2)"}, method=method)
            entry = dl.fit(run, progress=False, checks=False).parameters["mean"]
            outcomes.setdefault(model.name, []).append(
                [entry["estimate"], entry["lower"] < 0 < entry["upper"]]
            )
    print("The true mean level is 0.")
    for name, rows in outcomes.items():
        estimate, covered = np.mean(rows, axis=0)
        print(f"{name:<16} estimates {estimate:+.2f} on average; its interval covers {covered:.0%}")
    return {name: np.mean(rows, axis=0)[0] for name, rows in outcomes.items()}


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
