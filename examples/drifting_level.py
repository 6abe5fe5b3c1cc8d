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


# The rest shows how to write an exact likelihood. This model is linear and Gaussian, so one would
# be derived without it. It passes Gaussian messages up the tree.
# A message (c, m, j) stands for exp(c - j (x - m)² / 2), where x is the deviation from the mean.
# Expanding that square is shorter, but a sampler would find its rounding errors at tiny noise.


def product(a, b):
    j = a[2] + b[2]
    share, gap = b[2] / j if j > 0 else 0.0, b[1] - a[1]
    centre = (a[2] * a[1] + b[2] * b[1]) / j if j > 0 else 0.0
    return a[0] + b[0] - 0.5 * a[2] * share * gap * gap, centre, j


def blurred(message, left, variance):
    """The message about x, given one about left * x + N(0, variance)."""
    (c, m, j), left = message, max(left, 1e-30)
    widening = 1 + j * variance
    return c - 0.5 * math.log(widening), m / left, left * left * j / widening


def at_birth(tree, segment, below, p):
    message, now = (below[segment, 0], below[segment, 1], below[segment, 2]), tree.end[segment]
    for row in range(tree.stop[segment] - 1, tree.first[segment] - 2, -1):
        is_reading = row >= tree.first[segment]
        then = tree.time[row] if is_reading else tree.start[segment]
        left, now = math.exp(-p.rate * (now - then)), then
        message = blurred(message, left, p.sd**2 * (1 - left * left))
        if is_reading:
            y = tree.value[row, 0] - p.mean - p.drift * then
            message = product(message, (log_density(0.0, 0.0, p), y, 1 / p.noise**2))
    return message


def exact(tree, p):
    below = np.zeros((len(tree.cell), 3))
    for division in range(len(tree.mother) - 1, 0, -1):
        ca, ma, ja = at_birth(tree, 2 * division, below, p)
        cb, mb, jb = at_birth(tree, 2 * division + 1, below, p)
        # Integrating out the split leaves a message from each sister, and one from their mean.
        widening, mother = 1 + p.split**2 * (ja + jb), tree.mother[division]
        both = -0.5 * math.log(widening), (ma + mb) / 2, 4 * p.split**2 * ja * jb / widening
        message = product(product((ca, ma, ja / widening), (cb, mb, jb / widening)), both)
        so_far = below[mother, 0], below[mother, 1], below[mother, 2]
        below[mother, 0], below[mother, 1], below[mother, 2] = product(so_far, message)
    c, m, j = blurred(at_birth(tree, 0, below, p), 1.0, p.sd**2)
    return c - 0.5 * j * m * m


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
