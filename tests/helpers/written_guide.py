"""`fluctuating-level` with a `Guide` that sees one reading ahead, and so leaves some noise."""

import math
from dataclasses import replace

import distlineage as dl
from distlineage.stochastic.models.built_in.level import transition


def _steered_normal(miss, slope, variance, rng):
    """Draw z ~ N(0, 1) given miss = slope z + N(0, variance). Returns z and its log weight."""
    informed = not math.isnan(miss)
    shrink = variance / (variance + slope * slope)
    centre = miss * (shrink * slope / variance) if informed else 0.0
    noise = rng.normal()
    z = centre + (math.sqrt(shrink) if informed else 1.0) * noise
    return z, 0.5 * (noise * noise - z * z + (math.log(shrink) if informed else 0.0))


def guided_root(y, step, p, rng):
    left, variance = transition(step.dt, p)
    z, weight = _steered_normal(y - p.mean, left * p.sd, variance + p.noise * p.noise, rng)
    return p.mean + p.sd * z, weight


def guided_advance(x, y, step, p, rng):
    left, variance = transition(step.dt, p)
    expected, spread = p.mean + left * (x - p.mean), math.sqrt(variance)
    z, weight = _steered_normal(y - expected, spread, p.noise * p.noise, rng)
    return expected + spread * z, weight


guide = dl.Guide(root=guided_root, advance=guided_advance)
GUIDED_LEVEL = replace(dl.built_in("fluctuating-level"), guide=guide)
