"""What the two reporter models share: a protein that is made dark, matures, and is read.

dark' = production - (delta + m) dark,   mature' = m dark - delta mature
"""

import math
from typing import Any

from distlineage.compiled.streams import Random
from distlineage.stochastic.models.protocol import Parameter

RESTART_LOG_SD = 0.5

Protein = tuple[float, float]  # dark, mature


def reporter_parameters(alpha_off: float, alpha_on: float, delta: float) -> dict[str, Parameter]:
    return {
        "alpha_off": Parameter(
            alpha_off, description="How fast an off cell makes reporter", unit="1/time"
        ),
        "alpha_on": Parameter(
            alpha_on, description="How fast an on cell makes reporter", unit="1/time"
        ),
        "delta": Parameter(
            delta, description="The rate at which reporter is lost or diluted", unit="1/time"
        ),
        "m": Parameter(0.0462, description="The rate at which it matures", unit="1/time"),
        "c": Parameter(100.0, description="The reading per unit of mature reporter", unit="value"),
        "sigma2": Parameter(
            500.0, description="The variance of a reading, per unit of mature reporter"
        ),
        "p_on": Parameter(0.5, "probability", description="The chance that a root is on"),
    }


def production(on: float, p: Any) -> float:
    return p.alpha_on if on else p.alpha_off


def steady_state(rate: float, p: Any) -> Protein:
    dark = rate * (1 / (p.delta + p.m))
    return dark, dark * (p.m / p.delta)


def decays(dt: float, p: Any) -> Protein:
    return math.exp(-(p.delta + p.m) * dt), math.exp(-p.delta * dt)


def relax(dark: float, mature: float, rate: float, decay: Protein, p: Any) -> Protein:
    """The protein after a time over which `decay` is left, at a constant production rate."""
    steady_dark, steady_mature = steady_state(rate, p)
    excess = dark - steady_dark
    return (
        steady_dark + excess * decay[0],
        steady_mature + (mature - steady_mature) * decay[1] + excess * (decay[1] - decay[0]),
    )


def reading_density(y: float, mature: float, p: Any) -> float:
    variance, miss = p.sigma2 * mature, y - p.c * mature
    return -0.5 * (miss * miss / variance + math.log(2 * math.pi * variance))


def likely_mature(y: float, p: Any) -> float:
    """About y / c, but positive even when noise has made the reading negative."""
    floor = p.sigma2 / (p.c * p.c)
    return math.sqrt((y / p.c) * (y / p.c) + floor * floor)


def log_density(y: float, x: Any, p: Any) -> float:
    return reading_density(y, x[2], p)


def observe(x: Any, p: Any, rng: Random) -> float:
    return p.c * x[2] + math.sqrt(p.sigma2 * x[2]) * rng.normal()


def restart(y: float, p: Any, rng: Random) -> tuple[bool, float, float]:
    """The conventional start from a first reading (Kuzmanovska et al., preprint, section 4.2).

    The mature protein is y / c, the dark is its steady-state value times lognormal noise, and
    either type has chance one half. The bias of `independent-cells` depends on this law.
    """
    mature = y / p.c if y > 0 else likely_mature(0.0, p)
    dark = mature * (p.delta / p.m) * math.exp(RESTART_LOG_SD * rng.normal())
    return rng.uniform() < 0.5, dark, mature
