"""Templates for a network with events, which are tested after every reaction.

The state ends with one flag per event: whether its trigger held when last tested. An event fires
when its trigger turns true. Time enters a trigger only by comparison, so the simulation also stops
at each such deadline. Events that fire together all read the state from before any of them.
"""

import math
from typing import Any

from numba.cpython.unsafe.tuple import tuple_setitem

from distlineage.compiled.streams import Random
from distlineage.compiled.tuples import plus_scaled
from distlineage.stochastic.models.protocol import Step
from distlineage.stochastic.models.reactions.laws import COMPARISONS, ONE, ZERO, Law, leaves
from distlineage.stochastic.models.reactions.network import Network

PROPENSITIES: Any = None
CHANGES: Any = None
START: Any = None
TRIGGERS: Any = None
DEADLINES: Any = None
OUTCOMES: Any = None  # per event and species: its value afterwards, or nan if it is left alone
FIRE: Any = None
MOST_EVENTS = 0

LONGEST_CASCADE = 100


def deadlines(trigger: Law) -> list[Law]:
    """What the time is compared with."""
    if trigger[0] in COMPARISONS.values() and ("input",) in trigger[1:]:
        return [side for side in trigger[1:] if not leaves(side, "input")]
    return [law for part in trigger[1:] if isinstance(part, tuple) for law in deadlines(part)]


def event_laws(network: Network) -> dict[str, list[Law]]:
    def outcome(name: str, law: Law | None) -> Law:
        if law is None or name in network.variables:
            return law or ("number", math.nan)
        return "floor", ("fadd", law, ("number", 0.5))

    events = network.events
    return {
        "START": [*network.start, *(ONE if event.true_before_start else ZERO for event in events)],
        "TRIGGERS": [event.trigger for event in events],
        "DEADLINES": [
            ("number", math.inf),
            *(at for event in events for at in deadlines(event.trigger)),
        ],
        "OUTCOMES": [
            outcome(n, event.assignments.get(n)) for event in events for n in network.initial
        ],
    }


def fire(x: Any, p: Any, time: float) -> Any:
    for _ in range(LONGEST_CASCADE):
        holds, before, fired = TRIGGERS(x, p, time), x, False
        species = len(x) - len(holds)
        for event in range(len(holds)):
            x = tuple_setitem(x, species + event, 1.0 * (holds[event] != 0))
            if holds[event] and not before[species + event]:
                outcomes, fired = OUTCOMES(before, p, time), True
                for i in range(species):
                    if not math.isnan(outcomes[event * species + i]):
                        x = tuple_setitem(x, i, outcomes[event * species + i])
        if not fired:
            return x
    return plus_scaled(x, math.nan, (1.0,), (x,))


def root(time: float, p: Any, rng: Random) -> Any:
    return FIRE(START((0.0,), p, 0.0), p, time)


def advance(x: Any, step: Step, p: Any, rng: Random) -> Any:
    now, end = step.time, step.time + step.dt
    for _ in range(MOST_EVENTS):
        x = FIRE(x, p, now)
        if not now < end:
            return x
        x = FIRE(x, p, now + 1e-12 * max(abs(now), 1e-3))  # for a trigger such as time > 25
        rates, until = PROPENSITIES(x, p, step.input), end
        total = sum(rates)
        if not (total < math.inf and min(rates) >= 0) or math.isnan(x[0]):
            break
        for deadline in DEADLINES(x, p, now):
            until = min(until, deadline) if deadline > now else until
        now = min(now + rng.exponential() / total, until)
        if now < until:
            target, chosen = rng.uniform() * total, 0
            for reaction in range(len(rates) - 1):
                target -= rates[reaction]
                chosen += target > 0
            x = plus_scaled(x, 1.0, (1.0,), (CHANGES[chosen],))
    return plus_scaled(x, math.nan, (1.0,), (x,))
