"""Models of when cells divide, die and grow."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import distlineage as dl
from benchmarks.filters import timer, tuned
from benchmarks.guides import UNIT, cost
from benchmarks.measuring import (
    OUTSIDE,
    Figure,
    Unavailable,
    at_most,
    drafted,
    holds,
    in_turn,
    quiet_fit,
    scratch,
    simulated,
    whole_command,
)
from distlineage.jobs.starter import starter

CYCLES = OUTSIDE / "data" / "cycles"
FATES = {"cycle_1": 30, "cycle_2": 55, "cv_1": 0.2, "cv_2": 0.3, "death_1": 0.001, "death_2": 0.006}
FATES |= {"from_1": [0.8, 0.2], "from_2": [0.3, 0.7], "start": [0.6, 0.4], "together": 0.5}
MEMORY = {"median": 30, "noise": 0.1, "memory_1": -0.5, "sd_1": 0.15, "sisters_1": 0.7}
MEMORY |= {"memory_2": 0.8, "sd_2": 0.15, "sisters_2": 0.3}
GROWTH = {"growth": 0.023, "growth_cv": 0.2, "growth_time": 15, "size": 2, "control": 1}
GROWTH |= {"division_cv": 0.1, "split": 0.04, "noise": 0.02}


def needs_cycles():
    if not CYCLES.exists():
        raise Unavailable("the published lifetimes are absent")


def lives():
    """One estimate on one thread, with costs as for users' models. The user's model is that of
    `examples/cycle_bias.py`, and the grid is `tests/helpers/life_grid.py`. Growth with size is of
    the time times the variance, if that is over 1, for 100 simulated trees against 10."""
    from cycle_bias import with_rates
    from life_grid import grid_loglik

    sets = (simulated(with_rates, {}, seed, trees=4, interval=10, until=110) for seed in range(99))
    data = next(candidate for candidate in sets if 95 <= len(candidate.parent) <= 110)
    units, mean, note = cost(data, with_rates, {}, 400)
    yield at_most(f"A user's rates on {len(data.parent)} cells: cost", units, 3, "", note)
    yield at_most("Its distance from the grid", abs(mean - grid_loglik(data)), 0.2)
    for model, values in {
        "cell-fates": FATES,
        "cycle-memory": MEMORY,
        "growing-cell": GROWTH,
    }.items():
        costs = []
        for trees in (10, 100):
            data = simulated(model, values, trees=trees, until=150)
            with tuned(data, model, values, dl.Likelihood()) as estimates:
                (spent,) = in_turn(5, timer(estimates, 4))
                costs.append(spent * max(np.var(estimates(40)), 1) / len(data.parent))
        yield at_most(f"`{model}`: ten times the cells", 10 * costs[1] / costs[0], 12, "x")


def _from_init(model, file, **overrides):
    with TemporaryDirectory() as folder:
        path = Path(folder, "run.toml")
        path.write_text(starter(model, [str(CYCLES / file)], overrides, path))
        dl.loglik(dl.read_run(path))
        return whole_command(path)


def _converged(name, spent, limit, unit, memory, result):
    yield at_most(
        f"{name}: time", spent, limit, unit, f"{result.summary['seconds']['fit']:.0f} s to fit"
    )
    yield holds("Converged", result.converged, True, result.converged)
    yield at_most("Memory", memory, 1, " GB")


def life_fits():
    """The `fit` command on two threads, on published data, with the priors of
    `../shared/runs/fates.toml` or those that `init` writes. Times in seconds include the checks and
    the report."""
    needs_cycles()
    run = dl.read_run(path := OUTSIDE / "runs/fates.toml", {"parameters": FATES})
    yield at_most("`cell-fates`: error", abs(dl.loglik(run).estimates[0] + 4219.6265), 1e-4)
    before, (_, memory, result) = UNIT(), whole_command(path)
    units = result.summary["seconds"]["fit"] / ((before + UNIT()) / 2)
    yield from _converged("`cell-fates` on 2,842 cells", units, 3000, " units", memory, result)
    spent, memory, result = _from_init(
        "cycle-memory", "ecoli-cells.csv", **{"data.conditions": "glu37"}
    )
    yield from _converged("`cycle-memory` on 7,634 cells", spent, 120, " s", memory, result)
    for row in result.tables["checks"].to_pylist():
        if "correlation" in row["check"]:
            gives = f"{row['lower']:.2f} to {row['upper']:.2f}"
            yield holds(f"Its {row['check']}", gives, f"{row['observed']:.2f}", not row["misfit"])
    overrides = {"data.columns.value": "size", "vary.growth": "condition", "vary.size": "condition"}
    spent, memory, result = _from_init("growing-cell", "ecoli-frames.csv", **overrides)
    yield from _converged("`growing-cell` on 794 cells", spent, 300, " s", memory, result)
    checks = result.tables["checks"].to_pylist()
    failed = dict.fromkeys(row["check"] for row in checks if row["misfit"])
    yield Figure(
        f"Checks that it fails, of {len({row['check'] for row in checks})}",
        "; ".join(failed) or "none",
    )


def _best_number(path):
    with_each = {
        types: quiet_fit(
            replace(
                drafted("cell-fates", path, **{"model.types": types}),
                method=dl.PMMH(temperatures=1, draws=1000),
            ),
            2,
        )
        for types in range(1, 6)
    }
    scores = {
        types: result.summary["log_evidence"]["estimate"] for types, result in with_each.items()
    }
    best = max(scores, key=scores.get)
    return best, f"{best} ({', '.join(f'{score - scores[best]:.0f}' for score in scores.values())})"


def life_choices():
    """Whether the fits tell models apart. For `cell-fates`, one to five types are fitted from the
    priors of `init`, with 1,000 draws a chain; their log evidences against the best are in
    brackets. Fits with types to spare do not converge in so few draws, so their evidences are
    rough. Simulated types have cycles 1.5 times apart. For `growing-cell`, `control` is
    estimated from six trees, and its 95% interval must hold the truth and neither rival."""
    for types in range(1, 5):
        rows = 0.6 * np.eye(types) + 0.4 / types
        values = {"start": [1 / types] * types, "together": 0.5 * (types > 1)}
        for k in range(1, types + 1):
            values |= {
                f"cycle_{k}": 20 * 1.5 ** (k - 1),
                f"cv_{k}": 0.1,
                f"from_{k}": list(rows[k - 1]),
            }
        data = simulated(
            dl.built_in("cell-fates", types=types), values, trees=40, until=60 + 25 * types
        )
        with scratch():
            dl.write_data(data, path := Path("cells.arrow").absolute())
            best, shown = _best_number(path)
        yield holds(
            f"Types found in {len(data.parent):,} simulated cells", shown, types, best == types
        )
    if CYCLES.exists():
        yield Figure(
            "Types found in the untreated AU565 cells",
            _best_number(CYCLES / "au565-control.csv")[1],
        )
    free = {
        "control": "uniform(-1, 3)",
        "size": "lognormal(2, 0.3)",
        "division_cv": "lognormal(0.1, 0.5)",
    }
    for control, name in enumerate(("A sizer", "An adder", "A timer")):
        data = simulated("growing-cell", GROWTH | {"control": control}, trees=6, until=150)
        entry = quiet_fit(
            dl.Run(data=data, model="growing-cell", parameters=GROWTH | free), 2
        ).parameters["control"]
        apart = control - 1 < entry["lower"] < control < entry["upper"] < control + 1
        yield holds(
            f"{name}: `control`", f"{entry['lower']:.2f} to {entry['upper']:.2f}", control, apart
        )
