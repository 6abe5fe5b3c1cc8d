"""The guide that makes `switching-reporter` tractable.

A bootstrap filter fails twice over: few of its particles draw a strength z that fits readings
precise to 1%, and fewer still switch at the right moment.

- The protein is linear in z: (dark, mature) + z (unit_dark, unit_mature). So the draw of z is
  delayed, and a particle is weighed by a Laplace approximation to the integral over it. Before
  division z is drawn from near its posterior, and the approximate weights are exchanged for exact
  ones.
- Switches are proposed more often than they happen, above all where tuning found them. Such a
  particle has a low weight, and would be resampled away before the reporter could show that it is
  right. So a twist makes up its weight, and fades as the switch becomes visible, which for a late
  one is only in the daughters. A switch that tuning did not find to last is often undone within the
  step, since a brief pulse is then all that can fit.
"""

import math
from typing import Any

from distlineage.compiled.streams import Random
from distlineage.compiled.vector import rough_log
from distlineage.stochastic.models.built_in.reporter import (
    decays,
    likely_mature,
    production,
    reading_density,
    relax,
    steady_state,
)
from distlineage.stochastic.models.protocol import Guide, Step

UNDRAWN = -1.0
BOOST = 0.6  # the rate at which switches are proposed with no hint, in units of delta + m
FLOOR = 0.3  # of that, where tuning found no switch
LEARNED_SHARE, MOST_SWITCHES = 0.8, 2.0  # of the learned hazard, and its limit over one step
LEAST_SHARE = 0.5  # of the true rate. Above it, correlated estimates keep the same switches.
RETURNS = 1.0  # switches back within a step, where tuning found that the first did not last
UNHINTED_RETURNS = 0.2  # of that, where there is no hint
SHARE_FLOOR = 0.05  # added to learned shares, so that those near zero imply no great hazard
WIDTH = 0.6  # the scale of the logistic proposal for log z, in sds of its posterior
LEAST_STRENGTH = 0.02  # of a guess at z, whose logarithm is needed
LEAST_NEWTON_FACTOR = 0.3  # by which one step may multiply that guess

# on, dark, mature, z, then the working states. The readings so far say
# exp(pull z - precision z² / 2) about z, and `credit` is the weight given for that. The last
# is the twist, under the name that `Guide` has for it.
State = tuple[float, float, float, float, float, float, float, float, float, float]
Rates = tuple[float, float]
WORKING = ("unit_dark", "unit_mature", "precision", "pull", "credit", "loan")


def root(y: float, step: Step, p: Any, rng: Random) -> tuple[State, float]:
    on = rng.uniform() < 0.5
    unit_dark, unit_mature = steady_state(production(on, p), p)
    state = on, 0.0, 0.0, UNDRAWN, unit_dark, unit_mature, 0.0, 0.0, 0.0, 0.0
    return state, math.log(2 * (p.p_on if on else 1 - p.p_on))


def born(x: State, p: Any, rng: Random) -> State:
    return x[0], x[1], x[2], UNDRAWN, 0.0, 0.0, 0.0, 0.0, 0.0, x[9]


def _proposed_rates(rate: float, before: float, after: float, dt: float, p: Any) -> Rates:
    """For leaving a type whose learned share goes from `before` to `after` over the step: if the
    cell began the step in it, and if she has only just come."""
    unhinted = BOOST * (p.delta + p.m)
    before = 1 - after if math.isnan(before) else before  # a root's start is not learned
    learned = min(math.log((before + SHARE_FLOOR) / (after + SHARE_FLOOR)), MOST_SWITCHES) / dt
    first = unhinted if math.isnan(after) else max(LEARNED_SHARE * learned, 0.0) + FLOOR * unhinted
    back = first + RETURNS * (UNHINTED_RETURNS if math.isnan(after) else 1 - after) / dt
    least = LEAST_SHARE * rate
    return (max(least, first), max(least, back)) if rate > 0 and dt > 0 else (rate, rate)


def advance(x: State, y: float, step: Step, p: Any, rng: Random) -> tuple[State, float]:
    on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, old_twist = x
    before, after = step.hint
    ups = _proposed_rates(p.q1, 1 - before, 1 - after, step.dt, p)
    downs = _proposed_rates(p.q2, before, after, step.dt, p)
    up, down = (ups[1], downs[0]) if on else (ups[0], downs[1])
    decay = decays(step.dt, p)
    dark, mature = relax(dark, mature, 0.0, decay, p)
    unit_dark, unit_mature = relax(unit_dark, unit_mature, production(on, p), decay, p)
    excess_up, excess_down = up - p.q1, down - p.q2
    weight = (excess_down if on else excess_up) * step.dt
    stays_off, stays_on = math.exp(-ups[0] * step.dt), math.exp(-downs[0] * step.dt)
    u = rng.uniform()
    if u > (stays_on if on else stays_off):
        remaining = step.dt + math.log(u) / (down if on else up)
        while remaining > 0:
            # By linearity, a switch adds the response to a step in production.
            sign, boost = (-1.0, down / p.q2) if on else (1.0, up / p.q1)
            added = relax(0.0, 0.0, sign * (p.alpha_on - p.alpha_off), decays(remaining, p), p)
            unit_dark, unit_mature = unit_dark + added[0], unit_mature + added[1]
            weight += sign * (excess_down - excess_up) * remaining - math.log(boost)
            on = 1 - on
            rate, u = down if on else up, rng.uniform()
            # exp(-r t) is above 1 - r t, so most particles need no logarithm to know they stay.
            remaining = remaining + math.log(u) / rate if u > 1 - rate * remaining else 0.0
    twist = old_twist * decay[0] - weight
    state = on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, twist
    return state, old_twist * (decay[0] - 1)


def _surrogate_precision(y: float, p: Any) -> float:
    """Of a reading, at the level of an off cell or as near to that as the reading allows.

    Judged from the reading alone, low ones would count for too much.
    """
    likely = likely_mature(y, p)
    reach = 1 + min(2 * math.sqrt(p.sigma2 / likely) / p.c, 1.0)
    level = min(max(steady_state(p.alpha_off, p)[1], likely / reach), likely * reach)
    return 1 / (p.sigma2 * level)


def _likely_strength(precision: float, pull: float, p: Any) -> float:
    variance = p.sigma_ext * p.sigma_ext
    return max((pull * variance + 1) / (precision * variance + 1), LEAST_STRENGTH)


def weigh(x: State, y: float, p: Any) -> tuple[State, float]:
    on, dark, mature, z, unit_dark, unit_mature, precision, pull, old_credit, twist = x
    surrogate, miss, slope = _surrogate_precision(y, p), y - p.c * mature, p.c * unit_mature
    precision, pull = precision + surrogate * slope * slope, pull + surrogate * slope * miss
    likely = _likely_strength(precision, pull, p)
    log_likely, variance = rough_log(likely), p.sigma_ext * p.sigma_ext
    prior = log_likely * log_likely * (0.5 / max(variance, 1e-200))
    volume = 0.5 * rough_log(1 + precision * variance * likely * likely)
    guess, cost = (likely, prior + volume) if z < 0 else (z, 0.0)
    credit = guess * (pull - 0.5 * precision * guess) - cost
    state = on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, twist
    return state, credit - old_credit - 0.5 * surrogate * miss * miss


def _newton_step(z: float, precision: float, pull: float, variance: float) -> float:
    """Towards the mode of log z, as a Gauss-Newton step that cannot overshoot zero."""
    slope = z * (pull - precision * z) * variance - rough_log(z)
    return z * max(1 + slope / (precision * z * z * variance + 1), LEAST_NEWTON_FACTOR)


def settle(x: State, p: Any, rng: Random) -> tuple[State, float]:
    on, dark, mature, z, unit_dark, unit_mature, precision, pull, credit, twist = x
    variance = p.sigma_ext * p.sigma_ext
    mode = _newton_step(_likely_strength(precision, pull, p), precision, pull, variance)
    mode = _newton_step(mode, precision, pull, variance)
    narrowing = WIDTH / math.sqrt(precision * mode * mode * variance + 1)
    u = rng.uniform()  # for a logistic draw, as uniforms are spread evenly over the particles
    noise = math.log(u / (1 - u))
    standard = rough_log(mode) * (1 / max(p.sigma_ext, 1e-100)) + narrowing * noise
    weight = (
        math.log(narrowing / (u * (1 - u) * math.sqrt(2 * math.pi))) - 0.5 * standard * standard
    )
    z, weight = (math.exp(p.sigma_ext * standard), weight) if z < 0 else (z, 0.0)
    state = on, dark + z * unit_dark, mature + z * unit_mature, z, 0.0, 0.0, 0.0, 0.0, 0.0, twist
    return state, weight - credit


def revisit(x: State, past: tuple[float, float], y: float, p: Any) -> float:
    mature, unit_mature = past
    miss = y - p.c * mature
    exact = reading_density(y, mature + x[3] * unit_mature, p)
    return exact + 0.5 * _surrogate_precision(y, p) * miss * miss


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
