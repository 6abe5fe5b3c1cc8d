"""The guide that makes `switching-reporter` tractable.

Blind particles fail twice over: few draw a strength z that fits readings precise to 1%, and
fewer still switch at the right moment.

- The protein is linear in z: (dark, mature) + z (unit_dark, unit_mature). So z is left undrawn,
  and a particle is weighed by an approximate integral over it. Before division z is drawn from
  near its posterior, and the approximate weights are exchanged for exact ones.
- Switches are proposed more often than they happen. The weight that this costs is lent back,
  and repaid as the switch becomes visible, which for a late one is only in the daughters.
"""

import math
from typing import Any

from distlineage.compiled.streams import Random
from distlineage.models.protocol import Guide, Step
from distlineage.models.reporter import (
    decays,
    likely_mature,
    production,
    reading_density,
    relax,
    steady_state,
)

UNDRAWN = -1.0
BOOST = 0.6  # the least rate at which switches are proposed, in units of delta + m
WIDENING = 1.1  # of the proposal for log z, so that its tails cover the posterior's

# on, dark, mature, z, then the working states. The readings so far say
# exp(pull z - precision z² / 2) about z, and `credit` is the weight given for that.
State = tuple[float, float, float, float, float, float, float, float, float, float]
WORKING = ("unit_dark", "unit_mature", "precision", "pull", "credit", "loan")


def root(y: float, step: Step, p: Any, rng: Random) -> tuple[State, float]:
    on = rng.uniform() < 0.5
    unit_dark, unit_mature = steady_state(production(on, p), p)
    state = on, 0.0, 0.0, UNDRAWN, unit_dark, unit_mature, 0.0, 0.0, 0.0, 0.0
    return state, math.log(2 * (p.p_on if on else 1 - p.p_on))


def born(x: State, p: Any, rng: Random) -> State:
    return x[0], x[1], x[2], UNDRAWN, 0.0, 0.0, 0.0, 0.0, 0.0, x[9]


def _proposed_rate(rate: float, p: Any) -> float:
    return max(rate, BOOST * (p.delta + p.m)) if rate > 0 else 0.0


def advance(x: State, y: float, step: Step, p: Any, rng: Random) -> tuple[State, float]:
    on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, old_loan = x
    up, down = _proposed_rate(p.q1, p), _proposed_rate(p.q2, p)
    boost_up, boost_down = math.log(up / p.q1), math.log(down / p.q2)
    decay = decays(step.dt, p)
    dark, mature = relax(dark, mature, 0.0, decay, p)
    unit_dark, unit_mature = relax(unit_dark, unit_mature, production(on, p), decay, p)
    loan = old_loan * decay[0] * decay[0]
    excess_up, excess_down = up - p.q1, down - p.q2
    weight = (excess_down if on else excess_up) * step.dt
    stays_off, stays_on = math.exp(-up * step.dt), math.exp(-down * step.dt)
    u = rng.uniform()
    if u > (stays_on if on else stays_off):
        remaining = step.dt + math.log(u) / (down if on else up)
        while remaining > 0:
            # By linearity, a switch adds the response to a step in production.
            sign, boost = (-1.0, boost_down) if on else (1.0, boost_up)
            decay = decays(remaining, p)
            added = relax(0.0, 0.0, sign * (p.alpha_on - p.alpha_off), decay, p)
            unit_dark, unit_mature = unit_dark + added[0], unit_mature + added[1]
            weight += sign * (excess_down - excess_up) * remaining - boost
            loan += boost * decay[0] * decay[0]
            on = 1 - on
            remaining -= rng.exponential() / (down if on else up)
    state = on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, loan
    return state, weight + loan - old_loan


def _rough_precision(y: float, p: Any) -> float:
    """Of a reading, judged from the reading itself rather than from the unknown protein."""
    return 1 / (p.sigma2 * likely_mature(y, p))


def _likely_strength(precision: float, pull: float, p: Any) -> float:
    variance = p.sigma_ext * p.sigma_ext
    return max((pull * variance + 1) / (precision * variance + 1), 0.02)


def weigh(x: State, y: float, p: Any) -> tuple[State, float]:
    on, dark, mature, z, unit_dark, unit_mature, precision, pull, old_credit, loan = x
    rough, miss, slope = _rough_precision(y, p), y - p.c * mature, p.c * unit_mature
    precision, pull = precision + rough * slope * slope, pull + rough * slope * miss
    likely = _likely_strength(precision, pull, p)
    log_likely, variance = math.log(likely), p.sigma_ext * p.sigma_ext
    prior = log_likely * log_likely * (0.5 / max(variance, 1e-200))
    volume = 0.5 * math.log(1 + precision * variance * likely * likely)
    guess, cost = (likely, prior + volume) if z < 0 else (z, 0.0)
    credit = guess * (pull - 0.5 * precision * guess) - cost
    state = on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, loan
    return state, credit - old_credit - 0.5 * rough * miss * miss


def _newton_step(z: float, precision: float, pull: float, variance: float) -> float:
    """Towards the mode of log z, as a Gauss-Newton step that cannot overshoot zero."""
    slope = z * (pull - precision * z) * variance - math.log(z)
    return z * max(1 + slope / (precision * z * z * variance + 1), 0.3)


def settle(x: State, p: Any, rng: Random) -> tuple[State, float]:
    on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, loan = x
    variance = p.sigma_ext * p.sigma_ext
    mode = _newton_step(_likely_strength(precision, pull, p), precision, pull, variance)
    mode = _newton_step(mode, precision, pull, variance)
    narrowing = WIDENING / math.sqrt(precision * mode * mode * variance + 1)
    noise = rng.normal()
    standard = math.log(mode) / max(p.sigma_ext, 1e-100) + narrowing * noise
    weight = 0.5 * (noise * noise - standard * standard) + math.log(narrowing)
    z, weight = (math.exp(p.sigma_ext * standard), weight) if z < 0 else (z, 0.0)
    state = on, dark + z * unit_dark, mature + z * unit_mature, z, 0.0, 0.0, 0.0, 0.0, 0.0, loan
    return state, weight - credit


def revisit(x: State, past: tuple[float, float], y: float, p: Any) -> float:
    mature, unit_mature = past
    miss = y - p.c * mature
    exact = reading_density(y, mature + x[3] * unit_mature, p)
    return exact + 0.5 * _rough_precision(y, p) * miss * miss


GUIDE = Guide(
    states=WORKING,
    root=root,
    born=born,
    advance=advance,
    weigh=weigh,
    settle=settle,
    revisit=revisit,
    remembered=("mature", "unit_mature"),
    loan="loan",
)
