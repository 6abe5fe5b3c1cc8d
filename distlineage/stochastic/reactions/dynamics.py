"""Templates of a network's model functions. `model.py` fills in the names in capitals."""

import math
from typing import Any

from numba.cpython.unsafe.tuple import tuple_setitem

from distlineage.compiled.streams import Random
from distlineage.compiled.tuples import as_tuple, plus_scaled
from distlineage.stochastic.model import Step

PROPENSITIES: Any = None
SIGNALS: Any = None  # what each channel measures
NOISES: Any = None
CHANGES: Any = None  # per reaction and species
INITIAL: Any = None
COPIED: Any = None
MOST_EVENTS = 0
LEAPS = False

TURNOVER = 0.05  # the share of a species that one leap may make or use
WORTH_LEAPING = 8.0  # events in a leap, per reaction


def root(time: float, p: Any, rng: Random) -> Any:
    return INITIAL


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


def observe(state: Any, p: Any, rng: Random) -> Any:
    x = as_tuple(state)
    readings, noises = SIGNALS(x, p, 0.0), NOISES(x, p, 0.0)
    for channel in range(len(readings)):
        readings = tuple_setitem(
            readings, channel, readings[channel] + noises[channel] * rng.normal()
        )
    return readings
