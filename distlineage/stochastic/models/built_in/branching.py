"""`branching-reporter`: a cell's type, OFF or ON, changes only at division."""

import math
from typing import Any

from distlineage.compiled.streams import Random
from distlineage.stochastic.models.built_in import reporter
from distlineage.stochastic.models.built_in.branching_exact import exact
from distlineage.stochastic.models.built_in.reporter import decays, production, relax, steady_state
from distlineage.stochastic.models.protocol import Guide, Model, Parameter, Step

OUTCOMES = ("both_off", "mixed", "both_on")
EVEN_SHARE = 0.5  # of proposed divisions, so that rare outcomes are always tried

State = tuple[float, float, float]


def root(time: float, p: Any, rng: Random) -> State:
    on = rng.uniform() < p.p_on
    dark, mature = steady_state(production(on, p), p)
    return on, dark, mature


def advance(x: State, step: Step, p: Any, rng: Random) -> State:
    on, dark, mature = x
    dark, mature = relax(dark, mature, production(on, p), decays(step.dt, p), p)
    return on, dark, mature


def _daughters(x: State, both_off: float, mixed: float, u: float) -> tuple[State, State]:
    """(0, 1) is cut into OFF-OFF, OFF-ON, ON-OFF and ON-ON."""
    first_on = u >= both_off + mixed / 2
    second_on = u >= (both_off + mixed if first_on else both_off)
    return (first_on, x[1], x[2]), (second_on, x[1], x[2])


def divide(x: State, p: Any, rng: Random) -> tuple[State, State]:
    both_off, mixed, _ = p.from_on if x[0] else p.from_off
    return _daughters(x, both_off, mixed, rng.uniform())


def _evened(chance: float, even: float) -> float:
    return (1 - EVEN_SHARE) * chance + EVEN_SHARE * even


def guided_root(y: float, step: Step, p: Any, rng: Random) -> tuple[State, float]:
    on = rng.uniform() < 0.5
    dark, mature = steady_state(production(on, p), p)
    return (on, dark, mature), math.log(2 * (p.p_on if on else 1 - p.p_on))


def guided_divide(x: State, p: Any, rng: Random) -> tuple[State, State, float]:
    both_off, mixed, both_on = p.from_on if x[0] else p.from_off
    first, second = _daughters(x, _evened(both_off, 0.25), _evened(mixed, 0.5), rng.uniform())
    alike = first[0] == second[0]
    chance = (both_on if first[0] else both_off) if alike else mixed / 2
    return first, second, math.log(chance / _evened(chance, 0.25))


BRANCHING_REPORTER = Model(
    name="branching-reporter",
    description=(
        "Each cell is on or off for life, and her daughters' types depend on hers. Her type sets "
        "how fast she makes a fluorescent reporter, which matures slowly and is read with noise."
    ),
    parameters={
        "from_off": Parameter(
            (0.6, 0.2, 0.2),
            parts=OUTCOMES,
            description="The chance of each pair of daughters, for an off mother",
        ),
        "from_on": Parameter(
            (0.1, 0.1, 0.8),
            parts=OUTCOMES,
            description="The chance of each pair of daughters, for an on mother",
        ),
        **reporter.reporter_parameters(alpha_off=0.2, alpha_on=1.0, delta=0.0261),
    },
    states=("on", "dark", "mature"),
    root=root,
    advance=advance,
    divide=divide,
    log_density=reporter.log_density,
    observe=reporter.observe,
    restart=reporter.restart,
    exact=exact,
    guide=Guide(root=guided_root, divide=guided_divide),
)
