"""Whole fits by PMMH."""

from dataclasses import replace

import distlineage as dl
from benchmarks.measuring import (
    DATA,
    LEVEL,
    Figure,
    at_least,
    at_most,
    baseline_seconds,
    quiet_fit,
    simulated,
)

LEVEL_PRIORS = {
    "mean": "normal(8, 3)",
    **{name: f"lognormal({LEVEL[name]}, 0.7)" for name in ("sd", "rate", "split", "noise")},
}


def least_ess(result):
    return min(entry["ess_bulk"] for entry in result.parameters.values())


def cost(result):
    return result.summary["seconds"]["fit"] / least_ess(result)


def switching_fit():
    """Kuzmanovska's second example, with six free parameters, from default settings on two
    threads. The time includes the search, tuning and warm-up. Its unit is one baseline estimate
    with 1,000 particles, timed before and after the fit."""
    from trees_or_cells import PRIORS, TRUTH

    data, method = dl.read_lineages(DATA / "switching.csv"), dl.PMMH(temperatures=1)
    run = dl.Run(data=data, model="switching-reporter", parameters=PRIORS, method=method, seed=1)
    before, result = baseline_seconds("switching", 1000), quiet_fit(run, 2)
    unit, spent = (before + baseline_seconds("switching", 1000)) / 2, result.summary["seconds"]
    parameters = result.parameters
    yield at_most("Time", spent["fit"] / unit, 4_000, " estimates", f"{spent['fit']:.0f} s")
    worst = max(entry["r_hat"] for entry in parameters.values())
    yield Figure("Largest R-hat", f"{worst:.3f}", "at most 1.01", worst <= 1.01)
    yield at_least("Smallest bulk ESS", least_ess(result), 400)
    covered = sum(
        parameters[n]["lower"] < truth < parameters[n]["upper"] for n, truth in TRUTH.items()
    )
    yield Figure("95% intervals that cover the truth", f"{covered} of {len(TRUTH)}")


def many_trees():
    """Time per effective draw of the slowest parameter, for 40 simulated trees against 4, with
    tuning and warm-up included. Plain PMMH would grow 100-fold. `fluctuating-level` has
    five free parameters and trees of 15 cells, and runs on the `unbiased` filter so that the exact
    posterior checks it. `switching-reporter` has six, and trees of 7 cells."""
    from trees_or_cells import PRIORS

    cases = [
        ("fluctuating-level", LEVEL, LEVEL_PRIORS, "unbiased", 4),
        ("switching-reporter", {}, PRIORS, "pairwise", 3),
    ]
    for model, truth, priors, method, generations in cases:
        settings = {"model": model, "parameters": priors, "likelihood": dl.Likelihood(method)}
        runs = [
            dl.Run(data=simulated(model, truth, trees=trees, generations=generations), **settings)
            for trees in (4, 40)
        ]
        few, many = map(quiet_fit, runs)
        note = " and ".join(
            f"{fit.summary['seconds']['fit']:.0f} s for an ESS of {least_ess(fit):,.0f}"
            for fit in (few, many)
        )
        yield at_most(f"`{model}`: growth", cost(many) / cost(few), 20, "x", note)
        if method == "unbiased":
            exact = quiet_fit(replace(runs[1], likelihood=dl.Likelihood("exact"))).parameters
            pairs = [(many.parameters[name], entry) for name, entry in exact.items()]
            shift = max(abs(a["estimate"] - b["estimate"]) / b["sd"] for a, b in pairs)
            width = max(abs(a["sd"] / b["sd"] - 1) for a, b in pairs)
            yield at_most("Its means against the exact posterior's", shift, 0.15, " sd")
            yield at_most("Its sds against the exact posterior's", 100 * width, 15, "%")
