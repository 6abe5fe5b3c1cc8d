"""Templates of a network's model functions. `model.py` fills in the names in capitals."""

import math
from typing import Any

from numba.cpython.unsafe.tuple import tuple_setitem

from distlineage.compiled.streams import Random
from distlineage.compiled.tuples import as_tuple, plus_scaled
from distlineage.stochastic.models.protocol import Step

PROPENSITIES: Any = None
SIGNALS: Any = None  # what each channel measures
NOISES: Any = None
CHANGES: Any = None  # per reaction and species
INITIAL: Any = None
COPIED: Any = None
START: Any = None  # in place of INITIAL, if parameters decide it
ADVANCE: Any = None  # this network's own, like the next two
DIVIDE: Any = None
GAUSSIAN: Any = None
BURN_IN = 0
ANY_AGE = False
MOST_EVENTS = 0
LEAPS = False

SAME_COUNT = 1e-6  # relative, between a reading with no noise and its signal
TURNOVER = 0.05  # the share of a species that one leap may make or use
WORTH_LEAPING = 8.0  # events in a leap, per reaction


def root(time: float, p: Any, rng: Random) -> Any:
    return INITIAL


def root_by_law(time: float, p: Any, rng: Random) -> Any:
    return START((0.0,), p, 0.0)


def steady_root(time: float, p: Any, rng: Random) -> Any:
    """Follow one line of descent for some generations, with any input at zero."""
    x, hint = START((0.0,), p, 0.0), (math.nan, math.nan)
    for _ in range(BURN_IN):
        x = DIVIDE(ADVANCE(x, Step(time, p.cycle, 0.0, hint), p, rng), p, rng)[0]
    return ADVANCE(x, Step(time, p.cycle * rng.uniform(), 0.0, hint), p, rng) if ANY_AGE else x


def _leap_length(x: Any, rates: Any, changes: Any) -> float:
    length = math.inf
    for species in range(len(x)):
        made = used = 0.0
        for reaction in range(len(rates)):
            flow = rates[reaction] * changes[reaction][species]
            made, used = made + max(flow, 0.0), used + max(-flow, 0.0)
        length = min(length, TURNOVER * max(x[species], 1.0) / max(made, used))
    return length


def _leaped(x: Any, rates: Any, length: float, changes: Any, rng: Any) -> Any:
    """Without `rng`, by the mean number of events."""
    for reaction in range(len(rates)):
        mean = max(rates[reaction], 0.0) * length
        x = plus_scaled(x, mean if rng is None else rng.poisson(mean), (1.0,), (changes[reaction],))
    return x


def advance(state: Any, step: Step, p: Any, rng: Random) -> Any:
    """Gillespie's direct method, with midpoint tau-leaps where those are allowed and pay."""
    x, remaining = as_tuple(state), step.dt
    for _ in range(MOST_EVENTS):
        rates = PROPENSITIES(x, p, step.input)
        total = sum(rates)
        if not (total < math.inf and min(rates) >= 0 and x[0] >= 0):
            break
        if LEAPS:
            length = min(_leap_length(x, rates, CHANGES), remaining)
            if length * total > WORTH_LEAPING * len(rates):
                midway = PROPENSITIES(_leaped(x, rates, length / 2, CHANGES, None), p, step.input)
                after = _leaped(x, midway, length, CHANGES, rng)
                if min(after) >= 0:
                    x, remaining = after, remaining - length
                    continue
        remaining -= rng.exponential() / total
        if not remaining > 0:
            return x
        target, chosen = rng.uniform() * total, 0
        for reaction in range(len(rates) - 1):
            target -= rates[reaction]
            chosen += target > 0
        x = plus_scaled(x, 1.0, (1.0,), (CHANGES[chosen],))
    return plus_scaled(x, math.nan, (1.0,), (x,))


def divide(state: Any, p: Any, rng: Random) -> tuple[Any, Any]:
    first = second = x = as_tuple(state)
    for species in range(len(x)):
        if not COPIED[species]:
            share = rng.binomial(x[species], 0.5)
            first = tuple_setitem(first, species, share)
            second = tuple_setitem(second, species, x[species] - share)
    return first, second


def log_density(y: Any, state: Any, p: Any) -> float:
    x, readings, total = as_tuple(state), as_tuple(y), 0.0
    signals, noises = SIGNALS(x, p, 0.0), NOISES(x, p, 0.0)
    for channel in range(len(readings)):
        miss = (readings[channel] - signals[channel]) / noises[channel]
        density = -0.5 * (miss * miss + math.log(2 * math.pi)) - math.log(noises[channel])
        total += 0.0 if math.isnan(readings[channel]) else density
    return total


def log_density_or_chance(y: Any, state: Any, p: Any) -> float:
    """A channel with no noise is a count: it has chance 1 if it is right, and else 0."""
    x, readings, total = as_tuple(state), as_tuple(y), 0.0
    signals, noises = SIGNALS(x, p, 0.0), NOISES(x, p, 0.0)
    for channel in range(len(readings)):
        if noises[channel] == 0:
            miss = abs(readings[channel] - signals[channel])
            total -= math.inf if miss > SAME_COUNT * abs(signals[channel]) else 0.0
            readings = tuple_setitem(readings, channel, math.nan)
    return total + GAUSSIAN(readings, x, p) + 0 * x[0]


def observe(state: Any, p: Any, rng: Random) -> Any:
    x = as_tuple(state)
    readings, noises = SIGNALS(x, p, 0.0), NOISES(x, p, 0.0)
    for channel in range(len(readings)):
        readings = tuple_setitem(
            readings, channel, readings[channel] + noises[channel] * rng.normal()
        )
    return readings
