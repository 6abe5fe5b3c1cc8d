"""Dye dilution: fits to counts, and peak fits."""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from benchmarks import yates
from benchmarks.measuring import (
    ROOT,
    Figure,
    at_least,
    at_most,
    in_turn,
    own_process,
    scratch,
    seconds,
)
from distlineage.dye.scoring import multistart
from distlineage.dye.scoring.measuring import simulate_counts

DATA_SETS = 10_000


def _against_twin():
    (free, fixed), rng = yates.layouts(1), np.random.default_rng(0)
    counts = free.summed(simulate_counts(fixed, rng).count)
    seen, starts = free.observations._replace(counted=counts), rng.uniform(0.05, 0.45, (8, 4))

    def ours():
        betas = multistart.score(free, seen, starts)[0]
        multistart.covariance(free, seen, multistart.Fit(betas[0], np.zeros(4), 0, 0, True, 0))

    def twin():
        return [yates.twin_fit(counts, start) for start in starts]

    ours()
    return in_turn(15, partial(seconds, ours), partial(seconds, twin))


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
    ours, twin = _against_twin()
    yield at_least("Speed against the twin", twin / ours, 20, "x", f"{ours * 1e3:.2f} ms a fit")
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
    sys.path.append(str(ROOT / "tests"))
    from flow import fcs_bytes, stained

    found = []
    for events in (10**5, 10**6, 10**7):  # the first only warms the caches
        with scratch():
            drawn = stained([3, 3, 4, 3, 2], 30_000, np.random.default_rng(0), events)
            Path("well.fcs").write_bytes(fcs_bytes(drawn))
            flags = "--channel", "dye", "--out", "counts.csv"
            found.append(own_process("-m", "distlineage", "peaks", "well.fcs", *flags))
    (_, small, large), memory = [own[0] for own in found], found[-1][1]
    yield at_most("Time for 10 million events against 1", large / small, 10, "x", f"{large:.1f} s")
    yield at_most("Memory for 10 million events", memory, 2, " GB")
