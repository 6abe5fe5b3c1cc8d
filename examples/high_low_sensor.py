"""A sensor that is high or low, and may change at division: a user's model on real data.

python examples/high_low_sensor.py [DELTA_TABLE.csv [OUT]]

It is written for the DeLTA table of Kaczmarczyk et al. (a c-di-GMP sensor in Pseudomonas, a
frame every 5 minutes). With no file, it simulates data. docs/accuracy.md says how well it fits.
"""

import math
import sys

import numpy as np

import distlineage as dl

ROOT_SD = 0.3


def log_normal(miss, sd):
    return -0.5 * (miss / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))


def root(time, p, rng):
    high = rng.uniform() < 0.5
    return high, (p.high if high else p.low) + ROOT_SD * rng.normal()


def switch_and_relax(x, dt, p, rng):
    """The type switches now and then, and the log signal moves towards that type's level."""
    high, signal = x
    if rng.uniform() < 1 - math.exp(-(p.fall if high else p.rise) * dt):
        high = 1 - high
    level = p.high if high else p.low
    return high, level + math.exp(-p.response * dt) * (signal - level)


def advance(x, step, p, rng):
    """It also wanders, by Student's t with 4 degrees of freedom, as tracking errors make jumps."""
    high, expected = switch_and_relax(x, step.dt, p, rng)
    return high, expected + p.wander * math.sqrt(2 * step.dt / rng.gamma(2.0)) * rng.normal()


def divide(x, p, rng):
    """A high mother may leave one daughter low."""
    high, signal = x
    u = rng.uniform() / p.asymmetry
    return (high * (u >= 0.5), signal), (high * (not 0.5 <= u < 1), signal)


# A guide is optional. This one draws the signal around the reading, and weighs it by how likely the
# model is to go there. It beats the derived one, which must sample Student's density.


def guided_root(y, step, p, rng):
    if step.dt > 0 or math.isnan(y):
        return root(step.time, p, rng), 0.0
    high, signal = rng.uniform() < 0.5, y + p.noise * rng.normal()
    chance = log_normal(signal - (p.high if high else p.low), ROOT_SD)
    return (high, signal), chance - log_normal(y - signal, p.noise)


def guided_advance(x, y, step, p, rng):
    if step.dt == 0 or math.isnan(y):
        return advance(x, step, p, rng), 0.0
    high, expected = switch_and_relax(x, step.dt, p, rng)
    signal, scale = y + p.noise * rng.normal(), p.wander * math.sqrt(step.dt)
    chance = math.log(0.375 / scale) - 2.5 * math.log(1 + ((signal - expected) / scale) ** 2 / 4)
    return (high, signal), chance - log_normal(y - signal, p.noise)


model = dl.Model(
    name="high-low",
    parameters={
        "low": dl.Parameter(5.8, "real"),
        "high": dl.Parameter(6.9, "real"),
        "rise": dl.Parameter(0.005),
        "fall": dl.Parameter(0.005),
        "asymmetry": dl.Parameter(0.5, "probability"),
        "response": dl.Parameter(0.02),
        "wander": dl.Parameter(0.01),
        "noise": dl.Parameter(0.003),
    },
    states=("is_high", "log_signal"),
    root=root,
    advance=advance,
    divide=divide,
    log_density=lambda y, x, p: log_normal(y - x[1], p.noise),
    observe=lambda x, p, rng: x[1] + p.noise * rng.normal(),
    guide=dl.Guide(root=guided_root, advance=guided_advance),
)

PRIORS = {
    "low": "normal(5.8, 0.3)",
    "high": "normal(6.9, 0.3)",
    "rise": "lognormal(0.005, 1)",
    "fall": "lognormal(0.005, 1)",
    "asymmetry": "beta(1, 1)",
    "response": "lognormal(0.02, 0.7)",
    "wander": "lognormal(0.01, 0.7)",
}


def read(path):
    raw = dl.read_lineages(path, columns={"value": "fluo1"}, frame_interval=5)
    return raw.with_values(np.log(raw.value), ["log fluo1"])


def main(path=None, out=None, draws=None, generations=4):
    if path:
        data = read(path)
    else:
        data = dl.simulate(dl.Run(model=model, design=dl.Design(generations=generations)))
    method = dl.PMMH(draws=draws, temperatures=1)
    result = dl.fit(
        dl.Run(data=data, model=model, parameters=PRIORS, method=method), out, track=False
    )
    print(result)
    print(
        result.tables["checks"].to_pandas().drop(columns="channel").round(3).to_string(index=False)
    )
    return result


if __name__ == "__main__":
    main(*sys.argv[1:3])
