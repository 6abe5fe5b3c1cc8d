"""Reaction networks."""

import numpy as np

import distlineage as dl
from benchmarks.filters import timer, tuned
from benchmarks.guides import UNIT, cost
from benchmarks.measuring import (
    ROOT,
    Figure,
    at_least,
    at_most,
    holds,
    in_turn,
    quiet_fit,
    simulated,
    whole_command,
)
from benchmarks.samplers import least_ess

RUN = ROOT / "examples/runs/telegraph.toml"
TELEGRAPH = {"k_on": 0.03, "k_off": 0.04, "k": 12, "gamma": 0.005, "noise": 4}
REPRESSED = {
    "reactions": [
        "Off -> On : k_on",
        "On -> Off : k_off * On * (P / 3000)^2",
        "On -> On + M : k_m",
        "M -> : g_m",
        "M -> M + P : k_p",
        "P -> : g_p",
    ],
    "initial": {"On": 1, "M": 3, "P": 2000},
    "copied": ["On", "Off"],
    "observe": "P",
}
RATES = {"k_on": 0.1, "k_off": 0.1, "k_m": 1.0, "g_m": 0.1, "k_p": 25, "g_p": 0.01, "noise": 60}


def counted_at_the_end(model, parameters):
    shape = dl.Design(generations=6).lineages()
    last = np.where(shape.time[:, None] == shape.time.max(), 0.0, np.nan)
    return dl.simulate(
        dl.Run(model=model, parameters=parameters, data=shape.with_values(last, ["P"]))
    )


def networks():
    """One estimate on one thread, from default settings, with costs as for users' models. The
    two-state gene is `examples/runs/telegraph.toml`: 63 cells with hundreds of proteins. Its exact
    counts are checked against a dense sum by matrix exponentials. The repressed gene has a
    promoter, mRNA and about 3,000 proteins that switch the promoter off, and 63 cells read to
    2%."""
    from dense_sum import telegraph_loglik

    run = dl.read_run(RUN)
    units, mean, note = cost(run.data, run.model, TELEGRAPH, 2)
    yield at_most("The two-state gene: cost", units, 20, "", note)
    yield at_most("Its error", abs(mean + 1450.194), 0.3)
    exact = {**TELEGRAPH, "noise": 0}
    data = counted_at_the_end(run.model, exact)
    units, mean, note = cost(data, run.model, exact, 2)
    yield at_most("Counted exactly in the last 32 cells: cost", units, 200, "", note)
    yield at_most("Its error", abs(mean - telegraph_loglik(data, exact, 150, 900)), 0.5)
    model = dl.built_in("reactions", **REPRESSED)
    data = simulated(model, RATES, generations=6)
    units, _, note = cost(data, model, RATES, 40)
    with tuned(data, model, RATES, dl.Likelihood("pairwise", 256, guided=False)) as estimates:
        seconds, unit = in_turn(1, timer(estimates, 1), UNIT)
        variance = np.var(estimates(20), ddof=1)
    note += f", against {seconds:.1f} s, sd {variance**0.5:.2g}"
    gain = seconds / unit * variance / units
    yield at_least("The repressed gene: gain over bootstrap particles", gain, 30, "x", note)


def network_fits():
    """A whole fit of the two-state gene, with five free parameters, from default settings on two
    threads. Memory is the peak of the `fit` command, with its report."""
    dl.loglik(dl.read_run(RUN), 1)
    seconds, memory, result = whole_command(RUN)
    yield at_most("The two-state gene: time", seconds, 300, " s", f"ESS {least_ess(result):,.0f}")
    yield Figure("Converged", str(result.converged), "True", result.converged)
    yield at_most("Memory", memory, 1, " GB")


def repressed_fit():
    """The repressed gene, with four free parameters whose priors are centred 1.5 times too high,
    on two threads."""
    model, free = dl.built_in("reactions", **REPRESSED), ("k_off", "k_m", "k_p", "noise")
    priors = {**RATES, **{name: f"lognormal({1.5 * RATES[name]}, 1)" for name in free}}
    data = simulated(model, RATES, generations=6)
    result = quiet_fit(dl.Run(data=data, model=model, parameters=priors), 2)
    spent = f"in {result.summary['seconds']['fit']:.0f} s, ESS {least_ess(result):,.0f}"
    yield holds("Converged", f"{result.converged}, {spent}", True, result.converged)
    for name, entry in result.parameters.items():
        covers, shown = entry["lower"] < RATES[name] < entry["upper"], "{lower:.3g} to {upper:.3g}"
        yield holds(f"95% interval of `{name}`", shown.format(**entry), RATES[name], covers)
