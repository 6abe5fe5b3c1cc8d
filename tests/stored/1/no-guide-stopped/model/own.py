"""A model of one's own: `fluctuating-level`, with a mean that drifts in time.

In a run file, name it as "drifting_level.py:model".
"""

import math

import distlineage as dl


def root(time, p, rng):
    return p.mean + p.drift * time + p.sd * rng.normal()


def advance(level, step, p, rng):
    left = math.exp(-p.rate * step.dt)
    deviation = level - p.mean - p.drift * step.time
    deviation = left * deviation + p.sd * math.sqrt(1 - left * left) * rng.normal()
    return p.mean + p.drift * (step.time + step.dt) + deviation


def divide(level, p, rng):
    excess = p.split * rng.normal()
    return level + excess, level - excess


def log_density(y, level, p):
    return -0.5 * ((y - level) / p.noise) ** 2 - math.log(p.noise * math.sqrt(2 * math.pi))


def observe(level, p, rng):
    return level + p.noise * rng.normal()


model = dl.Model(
    name="drifting-level",
    parameters={
        "mean": dl.Parameter(support="real"),
        "drift": dl.Parameter(0.0, "real"),
        **{name: dl.Parameter() for name in ("sd", "rate", "split", "noise")},
    },
    states=("level",),
    root=root,
    advance=advance,
    divide=divide,
    log_density=log_density,
    observe=observe,
)
