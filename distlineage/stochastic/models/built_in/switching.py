"""`switching-reporter`: the type switches at random times, and each cell has her own strength."""

import math
from typing import Any

from distlineage.compiled.streams import Random
from distlineage.stochastic.models.built_in import reporter
from distlineage.stochastic.models.built_in.reporter import decays, production, relax, steady_state
from distlineage.stochastic.models.built_in.switching_guide import GUIDE
from distlineage.stochastic.models.protocol import Model, Parameter, Step

State = tuple[float, float, float, float]


def _strength(p: Any, rng: Random) -> float:
    return math.exp(p.sigma_ext * rng.normal())


def root(time: float, p: Any, rng: Random) -> State:
    on, z = rng.uniform() < p.p_on, _strength(p, rng)
    dark, mature = steady_state(z * production(on, p), p)
    return on, dark, mature, z


def born(x: State, p: Any, rng: Random) -> State:
    return x[0], x[1], x[2], _strength(p, rng)


def advance(x: State, step: Step, p: Any, rng: Random) -> State:
    on, dark, mature, z = x
    remaining = step.dt
    while True:
        wait = min(rng.exponential() / (p.q2 if on else p.q1), remaining)
        dark, mature = relax(dark, mature, z * production(on, p), decays(wait, p), p)
        if not wait < remaining:
            return on, dark, mature, z
        on, remaining = 1 - on, remaining - wait


def divide(x: State, p: Any, rng: Random) -> tuple[State, State]:
    return x, x


def restart(y: float, p: Any, rng: Random) -> State:
    on, dark, mature = reporter.restart(y, p, rng)
    return on, dark, mature, 1.0


SWITCHING_REPORTER = Model(
    name="switching-reporter",
    description=(
        "Each cell switches between on and off at random times. Her state sets how fast she makes "
        "a fluorescent reporter, which matures slowly and is read with noise."
    ),
    parameters={
        "q1": Parameter(0.005, "non-negative", (), "The rate of switching on", "1/time"),
        "q2": Parameter(0.01, "non-negative", (), "The rate of switching off", "1/time"),
        "sigma_ext": Parameter(
            0.3, "non-negative", (), "The sd of the log of a cell's own factor on production"
        ),
        **reporter.reporter_parameters(alpha_off=0.05, alpha_on=20.0, delta=0.0231),
    },
    states=("on", "dark", "mature", "z"),
    root=root,
    born=born,
    advance=advance,
    divide=divide,
    log_density=reporter.log_density,
    observe=reporter.observe,
    restart=restart,
    guide=GUIDE,
)
