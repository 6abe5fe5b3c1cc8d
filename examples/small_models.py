"""Small models as users write them, with no guide and no exact likelihood: one of each kind."""

import math
from dataclasses import replace

import distlineage as dl


def log_normal(miss, sd):
    return -0.5 * (miss / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))


def relax(x, level, rate, sd, dt, rng):
    left = math.exp(-rate * dt)
    return level + left * (x - level) + sd * math.sqrt(1 - left * left) * rng.normal()


def with_defaults(**defaults):
    return {name: dl.Parameter(value) for name, value in defaults.items()}


def split_second(x, p, rng):
    excess = p.split * rng.normal()
    return (x[0], x[1] + excess), (x[0], x[1] - excess)


def make_protein(x, step, p, rng):
    rate = relax(x[0], p.mean, p.memory, p.sd, step.dt, rng)
    return rate, rate / p.decay + math.exp(-p.decay * step.dt) * (x[1] - rate / p.decay)


linear = dl.Model(
    name="fluctuating-production",
    parameters=with_defaults(mean=2.0, sd=0.5, memory=0.02, decay=0.03, split=2.0, noise=0.5),
    states=("production", "protein"),
    root=lambda time, p, rng: (p.mean + p.sd * rng.normal(), p.mean / p.decay + 10 * rng.normal()),
    advance=make_protein,
    divide=split_second,
    log_density=lambda y, x, p: log_normal(y - x[1], p.noise),
    observe=lambda x, p, rng: x[1] + p.noise * rng.normal(),
)


def grow(x, step, p, rng):
    log_rate = relax(x[0], math.log(p.rate), p.memory, p.sd, step.dt, rng)
    return log_rate, x[1] * math.exp(math.exp(log_rate) * step.dt * p.limit / (p.limit + x[1]))


def halve(x, p, rng):
    share = 1 / (1 + math.exp(-p.split * rng.normal()))
    return (x[0], share * x[1]), (x[0], (1 - share) * x[1])


smooth = dl.Model(
    name="limited-growth",
    parameters=with_defaults(rate=0.03, sd=0.25, memory=0.02, limit=10.0, split=0.15, noise=0.01),
    states=("log_rate", "size"),
    root=lambda time, p, rng: (
        math.log(p.rate) + p.sd * rng.normal(),
        2 * math.exp(0.2 * rng.normal()),
    ),
    advance=grow,
    divide=halve,
    log_density=lambda y, x, p: log_normal(y - x[1], p.noise * x[1]),
    observe=lambda x, p, rng: x[1] * (1 + p.noise * rng.normal()),
)


def switch_and_relax(x, step, p, rng):
    on, level = x
    if rng.uniform() < 1 - math.exp(-(p.fall if on else p.rise) * step.dt):
        on = 1 - on
    return on, relax(level, p.high if on else p.low, p.response, p.sd, step.dt, rng)


def either_type(time, p, rng):
    on = rng.uniform() < 0.5
    return on, (p.high if on else p.low) + p.sd * rng.normal()


switch = dl.Model(
    name="two-levels",
    parameters=with_defaults(
        low=10.0, high=20.0, rise=0.01, fall=0.01, response=0.03, sd=2.0, split=1.0, noise=0.2
    ),
    states=("on", "level"),
    root=either_type,
    advance=switch_and_relax,
    divide=split_second,
    log_density=lambda y, x, p: log_normal(y - x[1], p.noise),
    observe=lambda x, p, rng: x[1] + p.noise * rng.normal(),
)

# The second example of Kuzmanovska et al., without the guide that was written for it.
reporter = replace(dl.built_in("switching-reporter"), name="plain-reporter", guide=None)
