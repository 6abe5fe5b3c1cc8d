"""Users' models, with nothing written for them but their five functions."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

import distlineage as dl
from benchmarks.filters import timer, tuned
from benchmarks.measuring import (
    DATA,
    OUTSIDE,
    ROOT,
    Figure,
    Unavailable,
    at_most,
    baseline_seconds,
    in_turn,
    own_process,
    scratch,
    simulated,
    whole_command,
)
from benchmarks.samplers import least_ess

UNIT = partial(baseline_seconds, "branching", 1000)
LOG_LEVEL = {"median": 330, "sd": 0.3, "rate": 0.0015, "split": 0.06}
TWO_SCALES = {"mean": 330, "slow_sd": 55, "slow_rate": 0.001, "fast_sd": 4, "fast_rate": 0.1}
SENSOR = OUTSIDE / "data/trackers/delta-table.csv"
SENSOR_VALUES = {"fall": 0.05, "wander": 0.015, "asymmetry": 0.2}
FIRST_USE = """
import sys, time, distlineage as dl
sys.path.append(sys.argv[1])
import small_models
for model in (small_models.reporter, small_models.smooth, small_models.switch):
    data, started = dl.simulate(dl.Run(model=model, design=dl.Design(generations=3))), time.time()
    dl.loglik(dl.Run(model=model, data=data))
    print(time.time() - started)
"""


def cost(data, model, parameters, repeats=100):
    """In units, with the log of the estimates' mean and a note."""
    with tuned(data, model, parameters, dl.Likelihood()) as estimates:
        spent, unit = in_turn(5, timer(estimates, 4), UNIT)
        logliks = np.array(estimates(repeats))
    note = f"{spent * 1e3:.2g} ms" + (f", sd {logliks.std():.2g}" if np.ptp(logliks) else ", exact")
    return spent / unit * max(logliks.var(), 1), logsumexp(logliks) - np.log(repeats), note


def derived_guides():
    """One estimate on one thread, from default settings. A unit is the time of one baseline
    estimate on `branching.csv` with 1,000 particles. A cost is that time, times the variance
    if that is over 1. The small models are in `examples/small_models.py`, each on a simulated tree
    of 127 cells with six precise readings a cell. Compiling is timed with tuning, in a process that
    starts from an empty cache."""
    import small_models

    for name, limit in {"linear": 0.5, "smooth": 1, "switch": 5}.items():
        model = getattr(small_models, name)
        units, _, note = cost(simulated(model, {}, generations=7), model, {})
        yield at_most(f"A small model, `{name}`: cost", units, limit, "", note)
    data = dl.read_lineages(DATA / "switching.csv")
    (plain, _, note), written = (
        cost(data, m, {}) for m in (small_models.reporter, "switching-reporter")
    )
    yield at_most(
        "`switching-reporter` without its guide, against with", plain / written[0], 10, "x", note
    )
    if (OUTSIDE / "runs/log-level.toml").exists():
        yield from _on_real_trees()
    if SENSOR.exists():
        import high_low_sensor as sensor

        models = replace(sensor.model, guide=None), sensor.model
        (plain, _, note), written = (
            cost(sensor.read(SENSOR), m, SENSOR_VALUES, 40) for m in models
        )
        yield Figure(
            "The sensor without its guide, against with", f"{plain / written[0]:.2g}x ({note})"
        )
    with scratch():
        output = own_process("-c", FIRST_USE, ROOT / "examples", NUMBA_CACHE_DIR="empty")[2]
    first, *later = map(float, output.split())
    yield at_most("First use of a model", max(later), 20, " s")
    yield Figure("First use of any, which also compiles the filter", f"{first:.0f} s")


def _on_real_trees():
    cases = [
        ("two_scales.py:model", {**TWO_SCALES, "split": 12, "noise": 3}, -41219.402, 1e-4, 1),
        ("log_level.py:gaussian", {**LOG_LEVEL, "noise": 3.4}, -41317.97, 0.5, 5),
        ("log_level.py:robust", {**LOG_LEVEL, "noise": 2.5}, -40617.43, 0.7, 30),
    ]
    for name, parameters, reference, allowed, limit in cases:
        overrides = {"model.name": f"../models/{name}", "parameters": parameters}
        run = dl.read_run(OUTSIDE / "runs/log-level.toml", overrides)
        units, mean, note = cost(run.data, run.model, parameters)
        yield at_most(f"`{name}` on the RpoS trees: cost", units, limit, "", note)
        yield at_most("Its error", abs(mean - reference), allowed)


def log_level_fit():
    """A user's nonlinear model with five free parameters, on the RpoS trees, from default settings
    on two threads. Memory is the peak of the whole `fit` command, with its report."""
    if not (path := OUTSIDE / "runs/log-level.toml").exists():
        raise Unavailable("the RpoS data are absent")
    dl.loglik(dl.read_run(path))
    before, (_, memory, result) = UNIT(), whole_command(path)
    unit = (before + UNIT()) / 2
    spent = result.summary["seconds"]["fit"]
    yield at_most("Time", spent / unit, 6000, " units", f"{spent:.0f} s")
    yield Figure(
        "Converged",
        f"{result.converged}, with an ESS of {least_ess(result):,.0f}",
        "True",
        result.converged,
    )
    yield at_most("Memory", memory, 1, " GB")


def zoo():
    """The `fit` command on models that were written as a new user would write them, with their own
    run files, on two threads. Where the data are simulated, the truth is the model's defaults.
    Two are left out: `kin_chain`, which `state-fits` has, and `three_stage`, which takes about an
    hour of CPU."""
    if not (folder := OUTSIDE / "models" / "zoo").exists():
        raise Unavailable("it needs the realistic models")
    yield "Model", "Converged", "Time", "Memory", "Intervals that hold the truth"
    for path in sorted(folder.glob("*/run.toml")):
        if path.parent.name in ("kin_chain", "three_stage"):
            continue
        spent, memory, result = whole_command(path)
        truths = dl.read_run(path).model.parameters if path.with_name("data.csv").exists() else {}
        held = [
            estimate["lower"] <= truths[name].default <= estimate["upper"]
            for name, estimate in result.parameters.items()
            if name in truths and truths[name].default is not None
        ]
        shown = f"{sum(held)} of {len(held)}" if held else ""
        yield path.parent.name, str(result.converged), f"{spent:.0f} s", f"{memory:.1f} GB", shown
