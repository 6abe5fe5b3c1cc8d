"""The sampler on hard posteriors, on many parameters and on much data."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import distlineage as dl
from benchmarks.measuring import (
    LEVEL,
    OUTSIDE,
    Unavailable,
    baseline_seconds,
    own_process,
    scratch,
    simulated,
    whole_command,
)
from benchmarks.samplers import LEVEL_PRIORS, least_ess

SEEDS, LIMIT = ("1", "2", "3"), "120"
NARROW = ("unequal-modes", "unequal-modes-10")
WITH_PARTICLES = ("level-ridge+unbiased", "level-128+blind-unbiased")


def _judged(folder, cases):
    """A row for each fit. The script fails if one is converged and wrong, which is counted."""
    log = folder / f"{cases[0]}.jsonl"
    options = "--seeds", *SEEDS, "--limit", LIMIT, "--log", log
    subprocess.run([sys.executable, folder / "run.py", *cases, *options], check=False)
    return [json.loads(line) for line in log.read_text().splitlines()]


def hard_posteriors():
    """Posteriors with known answers, fitted from default settings with three seeds on one thread:
    Gaussians in up to 40 dimensions, ridges, funnels, heavy tails, separate modes, and built-in
    models. A fit is wrong if a mean is off by 0.2 sd, a 2.5% tail holds under 0.8% or over 6%, or
    the log evidence is off by 0.3. A fit that takes over two minutes is stopped, and its other
    seeds count as not converged. Two cases with a narrow mode are left out, as the default search
    misses it."""
    if not (OUTSIDE / "posteriors").exists():
        raise Unavailable("the posteriors are absent")
    yield "Likelihood", "Fits", "Converged", "Converged and wrong", "Median time", "Longest"
    with scratch():
        folder = Path(shutil.copytree(OUTSIDE / "posteriors", "copy")).absolute()
        names = own_process(folder / "run.py", "--list")[2].split()
        names = [name for name in names if name.partition("+")[0] not in NARROW]
        kinds = {
            "As chosen": [name for name in names if "+" not in name],
            "Made noisy": [n for n in names if n.endswith("+noise") or n in WITH_PARTICLES],
        }
        with ThreadPoolExecutor(2) as pool:
            rows = list(pool.map(partial(_judged, folder), kinds.values()))
        for (kind, cases), of_kind in zip(kinds.items(), rows, strict=True):
            converged = [row for row in of_kind if row.get("converged")]
            times = [row["cpu"] for row in converged]
            counts = len(SEEDS) * len(cases), len(converged), sum(r["wrong"] for r in converged)
            yield kind, *map(str, counts), f"{np.median(times):.0f} s", f"{max(times):.0f} s"


def _row(name, run_file):
    _, memory, result = whole_command(run_file)
    fit = result.summary["seconds"]["fit"]
    return (
        name,
        "yes" if result.converged else "**no**",
        f"{least_ess(result):,.0f}",
        f"{fit:.0f} s ({fit / baseline_seconds('branching', 1000):,.0f} estimates)",
        f"{memory:.1f} GB",
    )


HEADER = "Fit", "Converged", "Least ESS", "Time", "Memory"


def many_parameters():
    """From default settings on two threads, on the RpoS trees and the untreated AU565 cells. An
    estimate is the baseline's, with 1,000 particles. The time leaves out compiling and checks."""
    cases = OUTSIDE / "baseline" / "nuts" / "cases.py"
    if not cases.exists():
        raise Unavailable("the data are absent")
    yield HEADER
    with scratch():
        own_process(cases, ".")
        fits = {
            "`wandering-level`, 11 parameters": "wandering",
            "A user's level with 20 knots, 24 parameters": "knots20",
            "`cell-fates` with three types, 18 parameters": "fates3",
            "`fluctuating-level`, with all 5 parameters varying by tree": "trees",
        }
        for name, stem in fits.items():
            yield _row(name, Path(f"{stem}.toml").absolute())


def much_data():
    """`fluctuating-level` with five free parameters, from default settings on two threads, on
    simulated trees of 7 cells with three readings each. Each movie has one tree, and a `mean` of
    its own. An estimate is the baseline's, with 1,000 particles."""
    from conditions import experiment

    design, vary = {"generations": 3, "interval": 10}, {"mean": "group"}
    sets = {
        **{
            f"{n:,} trees": simulated("fluctuating-level", LEVEL, trees=n, **design)
            for n in (1000, 10_000)
        },
        **{
            f"{n} movies": experiment(vary, {"mean.between": 3}, trees=1, groups=n, **design)
            for n in (50, 500)
        },
    }
    yield HEADER
    for name, data in sets.items():
        with scratch():
            dl.write_data(data, "data.arrow")
            priors = [f'parameters.{key} = "{prior}"' for key, prior in LEVEL_PRIORS.items()]
            lines = 'data.path = "data.arrow"', 'model.name = "fluctuating-level"', *priors
            Path("run.toml").write_text(
                "\n".join([*lines, 'vary.mean = "group"' * ("movies" in name)])
            )
            yield _row(name, Path("run.toml").absolute())
