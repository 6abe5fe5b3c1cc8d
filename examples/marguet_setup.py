"""The simulated experiments of Marguet et al. (2019), which the examples on inheritance share."""

import numpy as np

import distlineage as dl

TRUTH = {"inheritance": 0.5, "median": [0.294, 0.947, 0.1], "omega": 0.1, "noise": 20}
YEAST = {"inheritance": 0.6, "median": [0.06, 0.81, 0.00645], "omega": 0.1, "noise": 200}
RATES = ("g_m", "k_p", "g_p")


def signalling(x, time, u, p):
    signal, rna, protein = x
    return p.k_h * u - p.g_h * signal, p.k_m * signal - p.g_m * rna, p.k_p * rna - p.g_p * protein


# `osmotic-response` with no delay, as a user would write it, so that the ODE solver is used.
OSMOTIC_BY_HAND = dl.Kinetics(
    name="osmotic-by-hand",
    rates=dict(zip(RATES, YEAST["median"], strict=True)),
    constants={"k_m": 10.0, "k_h": 0.3968, "g_h": 0.9225, "delay": 0.0},
    states=("signal", "rna", "protein"),
    derivatives=signalling,
    reading=lambda x, p: x[2],
    inputs=1,
)


def pulses(until, period=30, length=8):
    """The promoter is induced for 8 minutes in every 30."""
    starts = np.arange(period, until + period, period)
    times = np.column_stack([starts, starts + length]).ravel()
    return {"time": [0, *times], "value": [0, *[1, 0] * len(starts)]}


def colony(seed, parameters=TRUTH, **design):
    """By default, one tree of seven generations, read every minute."""
    design = dl.Design(**{"generations": 7, "lifetime": 90, "interval": 1, **design})
    shape = design.lineages().with_input(pulses(design.generations * design.lifetime))
    return dl.simulate(
        dl.Run(model="gene-expression", data=shape, parameters=parameters, seed=seed)
    )


def yeast_families(seed):
    """As in the paper's figure 5: 31 mothers with one to three buds, read every 6 minutes.

    Readings begin 150 minutes into the shocks, so each mother's first state is unknown.
    """
    rng, rows = np.random.default_rng(seed), []
    for family, buds in enumerate([1] * 15 + [2] * 12 + [3] * 4):
        births = np.sort(rng.choice(np.arange(180, 560, 6), buds, replace=False))
        for cell, birth in enumerate([0, *births]):
            parent = 0 if cell else None
            rows += [(family, cell, parent, birth, time) for time in range(birth + 6, 745, 6)]
    names = ("group", "cell", "parent", "birth", "time")
    shape = dl.read_lineages(dict(zip(names, zip(*rows, strict=True), strict=True)))
    run = dl.Run(
        model="osmotic-response",
        data=shape.with_input(pulses(750, 60)),
        parameters=YEAST,
        seed=seed,
    )
    table = dl.simulate(run).to_table().to_pandas()
    table = table[table["time"] >= 150].assign(birth=lambda kept: kept["birth"].clip(lower=150))
    return dl.read_lineages(table).with_input(pulses(750, 60))


def fit(data, model="gene-expression", parameters=(), **method):
    run = dl.Run(data=data, model=model, parameters=dict(parameters), method=dl.SAEM(**method))
    return dl.fit(run, progress=False, checks=False)
