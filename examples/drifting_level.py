"""A model of one's own: `fluctuating-level`, with a mean that drifts in time.

In a run file, name it as "drifting_level.py:model".
"""

import math

import numpy as np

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


# The rest is optional. It gives the exact likelihood, by passing Gaussian messages up the tree.
# A message (c, h, j) stands for exp(c + h x - j x² / 2), where x is the deviation from the mean.


def blurred(c, h, j, left, variance):
    """The message about x, given one about left * x + N(0, variance)."""
    widening = 1 + j * variance
    c += 0.5 * (h * h * variance / widening - math.log(widening))
    return c, left * h / widening, left * left * j / widening


def at_birth(tree, segment, below, p):
    (c, h, j), now = below[segment], tree.end[segment]
    for row in range(tree.stop[segment] - 1, tree.first[segment] - 2, -1):
        is_reading = row >= tree.first[segment]
        then = tree.time[row] if is_reading else tree.start[segment]
        left, now = math.exp(-p.rate * (now - then)), then
        c, h, j = blurred(c, h, j, left, p.sd**2 * (1 - left * left))
        if is_reading:
            y = tree.value[row, 0] - p.mean - p.drift * then
            c, h, j = c + log_density(y, 0.0, p), h + y / p.noise**2, j + 1 / p.noise**2
    return c, h, j


def exact(tree, p):
    below = np.zeros((len(tree.cell), 3))
    for division in range(len(tree.mother) - 1, 0, -1):
        ca, ha, ja = at_birth(tree, 2 * division, below, p)
        cb, hb, jb = at_birth(tree, 2 * division + 1, below, p)
        spread, mother = p.split**2 / (1 + p.split**2 * (ja + jb)), tree.mother[division]
        below[mother, 0] += (
            ca + cb + 0.5 * (spread * (ha - hb) ** 2 + math.log(spread / p.split**2))
        )
        below[mother, 1] += ha + hb - spread * (ha - hb) * (ja - jb)
        below[mother, 2] += ja + jb - spread * (ja - jb) ** 2
    c, h, j = at_birth(tree, 0, below, p)
    return blurred(c, h, j, 0.0, p.sd**2)[0]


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
    exact=exact,
)
