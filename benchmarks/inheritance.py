"""Whole fits by SAEM."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import distlineage as dl
from benchmarks.measuring import (
    OUTSIDE,
    Figure,
    at_most,
    baseline_seconds,
    in_turn,
    own_process,
    quiet_fit,
    scratch,
)

RUN = 'data.path = "cells.arrow"\nmodel.name = "gene-expression"\nmethod.covariance = "full"'
RATES = (1, 30, 1000)  # of a signal, per minute
SHAPES = {
    "tree": {127: {"generations": 7}, 2047: {"generations": 11}},
    "branch": {cells: {"shape": "branch", "generations": cells} for cells in (127, 1270)},
}


def _fit_seconds(data):
    run = dl.Run(data=data, model="gene-expression", method=dl.SAEM("full"), seed=1)
    return quiet_fit(run, 1).summary["seconds"]["fit"]


def _as_command(data):
    """Seconds per cell and iteration, seconds, and peak memory."""
    with scratch():
        dl.write_data(data, "cells.arrow")
        Path("run.toml").write_text(RUN)
        flags = "--out", "out", "--workers", 1, "--no-tracking"
        memory = own_process("-m", "distlineage", "fit", "run.toml", *flags)[1]
        summary = json.loads(Path("out/summary.json").read_text())
    spent = summary["seconds"]["fit"]
    return spent / summary["diagnostics"]["sweeps"] / len(data.parent), spent, memory


def saem():
    """`gene-expression` with a full covariance, on one thread: two chains, standard errors, the
    log-likelihood and the indirect estimate. Cells have 90 readings each. The unit of time is one
    baseline estimate on `branching.csv` with 1,000 particles. Memory is the peak of the whole
    `fit` command, with its report."""
    from marguet_setup import colony

    folder = OUTSIDE / "data/arme"
    sets = {"Five simulated trees of 127 cells": [colony(seed) for seed in range(5)]}
    if files := sorted(folder.glob("tree-?.csv")):
        sets["The five trees of Marguet et al."] = [
            dl.read_lineages(file).with_input(folder / "input.csv") for file in files
        ]
    for name, trees in sets.items():
        unit, *times = in_turn(
            3,
            partial(baseline_seconds, "branching", 1000),
            *(partial(_fit_seconds, data) for data in trees),
        )
        note = f"{min(times):.1f} to {max(times):.1f} s"
        yield at_most(f"{name}: median", np.median(times) / unit, 200, " estimates", note)
        yield at_most(f"{name}: slowest", max(times) / unit, 200, " estimates")
    for shape, designs in SHAPES.items():
        small, large = (_as_command(colony(0, **design)) for design in designs.values())
        name = f"A {shape} of {max(designs):,} cells"
        what = f"{name}: time per cell and iteration, against 127"
        yield at_most(what, large[0] / small[0], 1.5, "x", f"{large[1]:.0f} s in all")
        yield at_most(f"{name}: memory", large[2], 1, " GB")


def _signalling_seconds(model, data, rate):
    constants = {"g_h": rate, "k_h": 0.43 * rate}
    result = quiet_fit(dl.Run(data=data[rate], model=model, parameters=constants, seed=1), 1)
    return result.summary["seconds"]["fit"]


def _saturating(x, time, u, p):
    signal, rna, protein = x
    active = 0.5 * signal**2 / (0.04 + signal**2)
    return p.k_h * u - p.g_h * signal, p.k_m * active - p.g_m * rna, p.k_p * rna - p.g_p * protein


def stiff_saem():
    """A whole fit of a user's ODE, in which a signal drives a gene, to 63 cells read every 3
    minutes, on one thread. The signal's rates go from 1 a minute to 1,000, and are timed against
    the first. The signal acts in proportion, or through a Hill function."""
    from marguet_setup import OSMOTIC_BY_HAND, TRUTH, pulses

    shape = dl.Design(generations=6, lifetime=90, interval=3).lineages().with_input(pulses(540))
    linear = replace(OSMOTIC_BY_HAND, rates=dl.built_in("gene-expression").rates)
    for name, model in (("Linear", linear), ("Hill", replace(linear, derivatives=_saturating))):
        truths = {rate: TRUTH | {"g_h": rate, "k_h": 0.43 * rate, "noise": 8} for rate in RATES}
        data = {
            rate: dl.simulate(dl.Run(model=model, data=shape, parameters=truth))
            for rate, truth in truths.items()
        }
        easy, *others = (_signalling_seconds(model, data, rate) for rate in RATES)
        for rate, spent in zip(RATES[1:], others, strict=True):
            note = f"{spent:.1f} s against {easy:.1f} s"
            yield at_most(f"{name}: a rate of {rate:,} against 1", spent / easy, 5, "x", note)


def saem_conditions():
    """`gene-expression` with the median and the inheritance of `k_p` by condition, on one thread.
    Each condition has a tree of 63 cells with 30 readings each, and the medians span a factor of
    four. Each fit runs until it has converged."""
    from marguet_setup import TRUTH, pulses

    vary, seconds = {"median.k_p": "condition", "inheritance.k_p": "condition"}, {}
    for count in (5, 50):
        doses = {f"dose {n}": 0.5 * 4 ** (n / count) for n in range(count)}
        design = dl.Design(generations=6, lifetime=90, interval=3, conditions=list(doses))
        truth = TRUTH | {f"{name}.median.k_p": median for name, median in doses.items()}
        shape = design.lineages().with_input(pulses(540))
        data = dl.simulate(dl.Run(model="gene-expression", data=shape, parameters=truth, vary=vary))
        result = quiet_fit(dl.Run(model="gene-expression", data=data, vary=vary), 1)
        seconds[count] = result.summary["seconds"]["fit"]
        medians = [result.parameters[f"{name}.median.k_p"] for name in doses]
        pairs = zip(medians, doses.values(), strict=True)
        covered = sum(entry["lower"] < median < entry["upper"] for entry, median in pairs)
        said = f"{'yes' if result.converged else 'no'}; {covered} of the medians are covered"
        yield Figure(f"{count} conditions converge", said, "yes", result.converged)
    note = f"{seconds[50]:.0f} s against {seconds[5]:.1f} s"
    yield at_most("50 conditions against 5", seconds[50] / seconds[5], 15, "x", note)
