"""Dye dilution: fits to counts, and peak fits."""

import logging
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import ndtr, ndtri

import distlineage as dl
from benchmarks import yates
from benchmarks.measuring import (
    OUTSIDE,
    ROOT,
    Figure,
    Unavailable,
    at_least,
    at_most,
    in_turn,
    own_process,
    quiet_fit,
    scratch,
    seconds,
)
from distlineage.dye.scoring import multistart
from distlineage.dye.scoring.measuring import simulate_counts

DATA_SETS = 10_000
REAL = OUTSIDE / "data" / "dye"

sys.path.append(str(ROOT / "tests" / "helpers"))


def _against_twin():
    (free, fixed), rng = yates.layouts(1), np.random.default_rng(0)
    counts = free.summed(simulate_counts(fixed, rng).count)
    seen, starts = free.observations._replace(counted=counts), rng.uniform(0.05, 0.45, (8, 4))

    def compiled_fit():
        betas = multistart.score(free, seen, starts)[0]
        multistart.covariance(free, seen, multistart.Fit(betas[0], np.zeros(4), 0, 0, True, 0))

    def twin():
        return [yates.twin_fit(counts, start) for start in starts]

    compiled_fit()
    return in_turn(15, partial(seconds, compiled_fit), partial(seconds, twin))


def _study(number, processes):
    first, second = processes.map(partial(yates.study, number, DATA_SETS // 2), (0, 1))
    first.estimates = np.vstack([first.estimates, second.estimates])
    first.errors = np.vstack([first.errors, second.errors])
    return first


def table_1():
    """Table 1 of Yates et al.: 10,000 simulated data sets for each of three models, fitted from
    the default number of starts in two processes. A fit on a bound counts like any other, with its
    interval from the information matrix. The twin is Fisher scoring in plain NumPy, on model 1,
    from the same eight starts and on one thread."""
    per_fit, twin = _against_twin()
    yield at_least(
        "Speed against the twin", twin / per_fit, 20, "x", f"{per_fit * 1e3:.2f} ms a fit"
    )
    started = time.perf_counter()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        studies = {number: _study(number, processes) for number in yates.MODELS}
    spent = time.perf_counter() - started
    yield Figure("All 30,000 fits, with simulation", f"{spent:.0f} s", "about a minute", spent < 90)
    for number, study in studies.items():
        bias = np.abs(study.estimates.mean(axis=0) - study.truth).max()
        yield at_most(f"Model {number}: largest error of a mean", round(bias, 5), 0.015)
        for level in (0.95, 0.99):
            covered = study.coverage(ndtri(0.5 + level / 2))
            yield Figure(
                f"Model {number}: coverage of {level:.0%} intervals",
                f"{covered.min():.3f} to {covered.max():.3f}",
                "within 0.02",
                bool(np.abs(covered - level).max() <= 0.02),
            )


def peak_fitting():
    """The whole `peaks` command on one simulated FCS file of five generations."""
    from flow import fcs_bytes, stained

    runs = []
    for events in (10**5, 10**6, 10**7):  # the first only warms the caches
        with scratch():
            drawn = stained([3, 3, 4, 3, 2], 30_000, np.random.default_rng(0), events)
            Path("well.fcs").write_bytes(fcs_bytes(drawn))
            flags = "--channel", "dye", "--out", "counts.csv"
            runs.append(own_process("-m", "distlineage", "peaks", "well.fcs", *flags))
    (_, small, large), memory = [run[0] for run in runs], runs[-1][1]
    yield at_most("Time for 10 million events against 1", large / small, 10, "x", f"{large:.1f} s")
    yield at_most("Memory for 10 million events", memory, 2, " GB")


def _real(name):
    if not REAL.exists():
        raise Unavailable("the published dye data are absent")
    logging.disable(logging.WARNING)
    return REAL / name


def peak_accuracy():
    """The largest error of a generation's share, in percentage points. Each fault is put into 25
    simulated wells of random brightness, spread and shares, each with an undivided control. The
    real course is mr92, against its authors' shares. Its files at 48 hours hold 1% of undivided
    cells where the authors count 12%, so no split of their events can match."""
    from flow import FAULTS, gaps, write_faulty

    logging.disable(logging.WARNING)
    for fault in FAULTS:
        errors = []
        for seed in range(25):
            with scratch(), suppress(dl.InputError):
                truth = write_faulty(fault, seed)
                count = dl.peaks("sample.fcs", "dye", control="control.fcs").counts.count
                errors.append(100 * np.abs(count / count.sum() - truth).max())
        refused = f"{25 - len(errors)} refused, asking for the scale" if len(errors) < 25 else ""
        yield at_most(f"Fault: {fault.replace('_', ' ')}", max(errors), 5, note=refused)
    peak_fit = dl.peaks(_real("mr92/samples.csv"), "Comp-CTV-A")
    for hours, misses in gaps(peak_fit.counts, dl.read_counts(REAL / "mr92/counts.csv")).groupby(
        "time"
    ):
        worst, together = misses.abs().max(), misses.groupby("generation").mean().abs().max()
        flagged = hours == 144 and any("time 144" in warning for warning in peak_fit.warnings)
        yield Figure(
            f"Real course at {hours:g} hours: the worst well",
            f"{worst:.1f} (the wells' mean: {together:.1f})" + (", flagged" if flagged else ""),
            "at most 10, or flagged" if hours == 144 else "at most 5",
            bool(flagged or worst <= (10 if hours == 144 else 5)),
        )


def _cyton_twin(counts, rng):
    """One least-squares fit of the lognormal model from a random start, on a half-hour grid."""
    grid, g = np.arange(0, counts.time.max() + 0.5, 0.5), np.arange(40)[:, None]
    founders = counts.count[counts.time == 0].sum() / len(set(counts.well[counts.time == 0]))
    column, last = np.searchsorted(grid, counts.time), counts.generation.max()

    def by(time, median, spread):
        return ndtr(np.log(np.maximum(time, 1e-9) / median) / spread)

    def misses(logs):
        *timers, cycle = np.exp(logs)
        (first, destiny, death) = np.reshape(timers, (3, 2))
        chance = -np.diff(np.vstack([grid * 0 + 1, by(grid - g * cycle, *first)]), axis=0)
        stopped = np.cumsum(chance * np.diff(by(grid, *destiny), prepend=0), axis=1)
        cells = 2.0**g * (1 - by(grid, *death)) * ((1 - by(grid, *destiny)) * chance + stopped)
        cells[last] = cells[last:].sum(axis=0)
        return founders * cells[counts.generation, column] - counts.count

    start = np.log([40, 0.25, 70, 0.15, 110, 0.5, 10]) + rng.normal(0, 0.15, 7)
    return least_squares(misses, start, method="lm")


def _real_runs():
    b_cells = dl.read_counts(_real("nine-replicates.csv"))
    t_cells = dl.read_counts(_real("t-cells-costimulation.csv"))
    models = (
        dl.built_in("cyton", last_generation="pooled"),
        dl.built_in("cyton", family="normal", shared=["cycle"]),
    )
    method, counts = dl.QuasiLikelihood("additive"), {"B cells": b_cells, "T cells": t_cells}
    return {
        name: dl.Run(data=data, model=model, method=method)
        for (name, data), model in zip(counts.items(), models, strict=True)
    }


def _squares(result):
    return result.summary["diagnostics"]["sum_of_squares"]


def cyton():
    """`cyton` on the two data sets of Cheon et al., from no starting values and with its intervals,
    on one thread once it is compiled. The twin is the authors' recipe in NumPy and SciPy: least
    squares on a half-hour grid from 100 random starts, here timed on five of them."""
    runs, rng = _real_runs(), np.random.default_rng(0)
    fits = {name: quiet_fit(run, 1) for name, run in runs.items()}
    per_fit, twin = in_turn(
        5,
        partial(seconds, partial(quiet_fit, runs["B cells"], 1)),
        partial(seconds, partial(_cyton_twin, runs["B cells"].data, rng)),
    )
    yield Figure("B cells: speed against the twin", f"{100 * twin / per_fit:.0f}x")
    published = pd.read_csv(REAL / "cyton-published.csv").query("condition == 'CpG'")
    estimates = [fits["B cells"].parameters[name]["estimate"] for name in published.parameter]
    inside = int(((published.lower95 < estimates) & (estimates < published.upper95)).sum())
    yield at_least("B cells: estimates inside the published intervals", inside, len(published))
    for (name, run), most in zip(runs.items(), (1500, 100), strict=True):
        yield at_most(f"{name}: sum of squares", _squares(fits[name]) / 1e6, most, " million")
        for what, method, limit in (
            ("a fit with additive noise", run.method, 2),
            ("a fit with the default noise", dl.QuasiLikelihood(), 2),
            ("1,000 resamples of the wells", replace(run.method, resamples=1000), 60),
        ):
            spent = seconds(partial(quiet_fit, replace(run, method=method), 1))
            yield at_most(f"{name}: {what}", spent, limit, " s")


def group_search():
    """`dye-dilution` with its lag, step and groups chosen by BIC, as `init` writes it, against
    `cyton` on the same two data sets. Times are on one thread."""
    search = dl.built_in("dye-dilution", lag="auto", generation_groups="auto", step_groups="auto")
    for name, run in _real_runs().items():
        least, started = _squares(quiet_fit(run, 1)), time.perf_counter()
        result = quiet_fit(dl.Run(data=run.data, model=search), 1)
        note = f"{len(result.parameters)} parameters, {time.perf_counter() - started:.0f} s"
        yield at_most(
            f"{name}: sum of squares against `cyton`", _squares(result) / least, 3, "x", note
        )
