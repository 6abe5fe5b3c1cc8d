"""A sensor that is high or low, and may change at division: a user's model on real data.

python examples/high_low_sensor.py [DELTA_TABLE.csv]

It is written for the DeLTA table of Kaczmarczyk et al. (a c-di-GMP sensor in Pseudomonas, a
frame every 5 minutes). With no file, it simulates data. docs/models.md says how well it fits.
"""

import math
import sys

import numpy as np

import distlineage as dl


def root(time, p, rng):
    high = rng.uniform() < 0.5
    return high, (p.high if high else p.low) + 0.5 * rng.normal()


def advance(x, step, p, rng):
    """The log signal relaxes towards the level of the cell's type, which switches now and then."""
    high, signal = x
    if rng.uniform() < 1 - math.exp(-(p.fall if high else p.rise) * step.dt):
        high = 1 - high
    target, left = p.high if high else p.low, math.exp(-p.response * step.dt)
    return high, target + left * (signal - target) + p.wander * math.sqrt(step.dt) * rng.normal()


def divide(x, p, rng):
    """A high mother may leave one daughter low."""
    high, signal = x
    u, excess = rng.uniform() / p.asymmetry, p.split * rng.normal()
    return (high * (u >= 0.5), signal + excess), (high * (not 0.5 <= u < 1), signal - excess)


def log_density(y, x, p):
    """Student's t with 4 degrees of freedom, as segmentation errors make outliers."""
    return math.log(0.375 / p.noise) - 2.5 * math.log(1 + ((y - x[1]) / p.noise) ** 2 / 4)


def observe(x, p, rng):
    return x[1] + p.noise * rng.normal() / math.sqrt(rng.gamma(2.0) / 2)


model = dl.Model(
    name="high-low",
    parameters={
        "low": dl.Parameter(6.0, "real"),
        "high": dl.Parameter(7.0, "real"),
        "rise": dl.Parameter(0.005),
        "fall": dl.Parameter(0.005),
        "asymmetry": dl.Parameter(0.5, "probability"),
        "response": dl.Parameter(0.03),
        "wander": dl.Parameter(0.02),
        "split": dl.Parameter(0.05),
        "noise": dl.Parameter(0.03),
    },
    states=("is_high", "log_signal"),
    root=root,
    advance=advance,
    divide=divide,
    log_density=log_density,
    observe=observe,
)

PRIORS = {
    "low": "normal(5.8, 0.4)",
    "high": "normal(7.2, 0.4)",
    "rise": "lognormal(0.005, 1)",
    "fall": "lognormal(0.005, 1)",
    "asymmetry": "beta(1, 1)",
    "response": "lognormal(0.03, 0.7)",
    "wander": "lognormal(0.02, 0.7)",
    "split": "lognormal(0.05, 0.7)",
    "noise": "lognormal(0.03, 0.7)",
}


def main(path=None, out=None, draws=1000, generations=4):
    if path:
        raw = dl.read_lineages(path, columns={"value": "fluo1"}, frame_interval=5)
        data = raw.with_values(np.log(raw.value), ["log fluo1"])
    else:
        data = dl.simulate(dl.Run(model=model, design=dl.Design(generations=generations)))
    method = dl.PMMH(draws=int(draws), temperatures=1)
    result = dl.fit(
        dl.Run(data=data, model=model, parameters=PRIORS, method=method), out, track=False
    )
    print(result)
    print(
        result.tables["checks"].to_pandas().drop(columns="channel").round(3).to_string(index=False)
    )
    return result


if __name__ == "__main__":
    main(*sys.argv[1:])
