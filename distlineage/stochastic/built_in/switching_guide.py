"""The guide that makes `switching-reporter` tractable.

Blind particles fail twice over: few draw a strength z that fits readings precise to 1%, and
fewer still switch at the right moment.

- The protein is linear in z: (dark, mature) + z (unit_dark, unit_mature). So z is left undrawn,
  and a particle is weighed by an approximate integral over it. Before division z is drawn from
  near its posterior, and the approximate weights are exchanged for exact ones.
- Switches are proposed more often than they happen, above all where tuning found them. The
  weight that this costs is lent back, and repaid as the switch becomes visible, which for a
  late one is only in the daughters.
"""

import math
from typing import Any

from distlineage.compiled.streams import Random
from distlineage.compiled.vector import rough_log
from distlineage.stochastic.built_in.reporter import (
    decays,
    likely_mature,
    production,
    reading_density,
    relax,
    steady_state,
)
from distlineage.stochastic.model import Guide, Step

UNDRAWN = -1.0
BOOST = 0.6  # the rate at which switches are proposed blind, in units of delta + m
FLOOR = 0.3  # of that, where tuning found no switch
LEARNED_SHARE, MOST_SWITCHES = 0.8, 2.0  # of the learned hazard, and its limit over one step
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


def _proposed_rate(rate: float, before: float, after: float, dt: float, p: Any) -> float:
    """For leaving a type whose learned share goes from `before` to `after` over the step."""
    blind = BOOST * (p.delta + p.m)
    learned = min(math.log((before + 0.05) / (after + 0.05)), MOST_SWITCHES) / dt
    proposed = blind if math.isnan(learned) else max(LEARNED_SHARE * learned, 0.0) + FLOOR * blind
    return max(rate, proposed) if rate > 0 and dt > 0 else rate


def advance(x: State, y: float, step: Step, p: Any, rng: Random) -> tuple[State, float]:
    on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, old_loan = x
    before, after = step.hint
    up = _proposed_rate(p.q1, 1 - before, 1 - after, step.dt, p)
    down = _proposed_rate(p.q2, before, after, step.dt, p)
    boost_up, boost_down = math.log(up / p.q1), math.log(down / p.q2)
    decay = decays(step.dt, p)
    dark, mature = relax(dark, mature, 0.0, decay, p)
    unit_dark, unit_mature = relax(unit_dark, unit_mature, production(on, p), decay, p)
    excess_up, excess_down = up - p.q1, down - p.q2
    weight = (excess_down if on else excess_up) * step.dt
    stays_off, stays_on = math.exp(-up * step.dt), math.exp(-down * step.dt)
    u = rng.uniform()
    if u > (stays_on if on else stays_off):
        remaining = step.dt + math.log(u) / (down if on else up)
        while remaining > 0:
            # By linearity, a switch adds the response to a step in production.
            sign, boost = (-1.0, boost_down) if on else (1.0, boost_up)
            added = relax(0.0, 0.0, sign * (p.alpha_on - p.alpha_off), decays(remaining, p), p)
            unit_dark, unit_mature = unit_dark + added[0], unit_mature + added[1]
            weight += sign * (excess_down - excess_up) * remaining - boost
            on = 1 - on
            rate, u = down if on else up, rng.uniform()
            # exp(-r t) is above 1 - r t, so most particles need no logarithm to know they stay.
            remaining = remaining + math.log(u) / rate if u > 1 - rate * remaining else 0.0
    loan = old_loan * decay[0] - weight
    state = on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, loan
    return state, old_loan * (decay[0] - 1)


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
    log_likely, variance = rough_log(likely), p.sigma_ext * p.sigma_ext
    prior = log_likely * log_likely * (0.5 / max(variance, 1e-200))
    volume = 0.5 * rough_log(1 + precision * variance * likely * likely)
    guess, cost = (likely, prior + volume) if z < 0 else (z, 0.0)
    credit = guess * (pull - 0.5 * precision * guess) - cost
    state = on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, loan
    return state, credit - old_credit - 0.5 * rough * miss * miss


def _newton_step(z: float, precision: float, pull: float, variance: float) -> float:
    """Towards the mode of log z, as a Gauss-Newton step that cannot overshoot zero."""
    slope = z * (pull - precision * z) * variance - rough_log(z)
    return z * max(1 + slope / (precision * z * z * variance + 1), 0.3)


def settle(x: State, p: Any, rng: Random) -> tuple[State, float]:
    on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, loan = x
    variance = p.sigma_ext * p.sigma_ext
    mode = _newton_step(_likely_strength(precision, pull, p), precision, pull, variance)
    mode = _newton_step(mode, precision, pull, variance)
    narrowing = WIDENING / math.sqrt(precision * mode * mode * variance + 1)
    noise = rng.normal()
    standard = rough_log(mode) * (1 / max(p.sigma_ext, 1e-100)) + narrowing * noise
    weight = 0.5 * (noise * noise - standard * standard) + math.log(narrowing)
    z, weight = (math.exp(p.sigma_ext * standard), weight) if z < 0 else (z, 0.0)
    state = on, dark + z * unit_dark, mature + z * unit_mature, z, 0.0, 0.0, 0.0, 0.0, 0.0, loan
    return state, weight - credit


def revisit(x: State, past: tuple[float, float], y: float, p: Any) -> float:
    mature, unit_mature = past
    miss = y - p.c * mature
    exact = reading_density(y, mature + x[3] * unit_mature, p)
    return exact + 0.5 * _rough_precision(y, p) * miss * miss


def reveal(past: Any, settled: Any) -> tuple[Any, ...]:
    z = settled[3]
    return past[0], past[1] + z * past[4], past[2] + z * past[5], z


GUIDE = Guide(
    states=WORKING,
    root=root,
    born=born,
    advance=advance,
    weigh=weigh,
    settle=settle,
    revisit=revisit,
    remembered=("mature", "unit_mature"),
    reveal=reveal,
    loan="loan",
    learns="on",
)
