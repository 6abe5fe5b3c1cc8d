"""Threads and Ray actors, on a cluster that is started on this machine."""

import math
import pickle
import time
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

import distlineage as dl
from benchmarks.measuring import LEVEL, Figure, at_least, at_most, in_turn, seconds, simulated
from distlineage.runners.actors import FAN_OUT
from distlineage.stochastic.likelihood.estimator import open_estimator
from distlineage.stochastic.likelihood.tuning import Allotment
from distlineage.stochastic.space import ParameterSpace

CHAINS, ACTORS = 4, (1, 2, 4, 8, 16)


@contextmanager
def stepper(data, particles, runner):
    """A function that does one step's work, and the estimator behind it."""
    model, keys = dl.built_in("fluctuating-level"), np.arange(CHAINS, dtype=np.uint64)[:, None]
    thetas = np.tile(ParameterSpace(model.parameters, LEVEL).typical, (CHAINS, 1))
    with open_estimator(
        data, model, dl.Likelihood("pairwise", particles), runner, thetas
    ) as estimator:
        step = partial(estimator.estimate, thetas, keys, Allotment.initial(estimator).effort)
        step()
        yield step, estimator


def two_workers():
    """One step is an estimate for each of four chains: `fluctuating-level`, pairwise, with 256
    particles. The runners take turns, and each time is the median of 120 steps."""
    dl.Ray("local", 3).size()  # room for both pools at once
    runners = [dl.Threads(1), dl.Threads(2), dl.Ray("local", 1), dl.Ray("local", 2)]
    designs = {"64 trees": {"trees": 64}, "One tree of 12 generations, cut": {"generations": 12}}
    for name, design in designs.items():
        data = simulated("fluctuating-level", LEVEL, **design)
        with ExitStack() as stack:
            steps = [stack.enter_context(stepper(data, 256, runner))[0] for runner in runners]
            thread, threads, actor, actors = in_turn(120, *(partial(seconds, s) for s in steps))
        note = f"{threads * 1e3:.0f} ms a step"
        yield at_least(f"{name}: two threads against one", thread / threads, 1.7, "x", note)
        yield at_least(f"{name}: two actors against one", actor / actors, 1.7, "x")
        yield at_most(f"{name}: time, two actors against two threads", actors / threads, 1.15, "x")


def _traffic(step, estimator):
    """The bytes of one step's calls and replies, and the seconds to make and pack the calls."""
    pool, seen = estimator._pool, {}
    run = pool.run

    def recording(calls):
        seen["calls"], seen["replies"] = calls, run(calls)
        return seen["replies"]

    pool.run = recording
    step()
    pool.run = lambda calls: pickle.dumps([c.arguments[0] for c in calls]) and seen["replies"]
    (packing,) = in_turn(50, partial(seconds, step))
    pool.run = run
    messages = [*(call.arguments[0] for call in seen["calls"]), *seen["replies"]]
    return sum(len(pickle.dumps(message)) for message in messages), packing


def fan_out():
    """A step with next to no work in it, so that what remains is the cost of calling. Bytes are
    the pickled parameters and replies, without Ray's own framing. Driver time is the processor
    time of the driver's process. The actors share two cores with it.

    The last rows are a **projection**, not a measurement. With `n` actors and work `W` for each,
    efficiency is `W / (W + 2 L + c (32 + n / 32) + p n)`. `L` is one call's round trip, `c` the
    driver time per call, and `p` the time to prepare one call and add its reply. Above 32 actors
    the driver calls relays, which each call 32. The model leaves out the network's latency and
    uneven work, so read it as an upper bound."""
    dl.Ray("local", max(ACTORS)).size()
    data, rows = simulated("fluctuating-level", LEVEL, trees=max(ACTORS), generations=1), []
    for count in ACTORS:
        with stepper(data, 1, dl.Ray("local", count)) as (step, estimator):
            size, packing = _traffic(step, estimator)
            started = time.process_time()
            (elapsed,) = in_turn(200, partial(seconds, step))
            rows.append(((time.process_time() - started) / 200, packing, elapsed))
        found = f"{size:,} bytes, {rows[-1][0] * 1e3:.1f} ms of driver time a step"
        yield Figure(f"{count} actor{'s' * (count > 1)}", found)
    (call, prepare, _), trip = np.polyfit(ACTORS, rows, 1)[0], rows[0][2]
    yield Figure("`L`, `c`, `p`", ", ".join(f"{t * 1e3:.2g} ms" for t in (trip, call, prepare)))
    for count in (100, 1000):
        overhead = 2 * trip + call * (FAN_OUT + math.ceil(count / FAN_OUT)) + prepare * count
        found = ", ".join(f"{w / (w + overhead):.0%} at W = {w:g} s" for w in (0.05, 0.25, 1))
        yield Figure(f"Projected efficiency on {count:,} cores", found)
