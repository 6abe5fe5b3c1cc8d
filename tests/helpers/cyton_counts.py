"""Counts of generations from `cyton`, and their fits."""

import numpy as np
import seeds
from scipy import stats

import distlineage as dl
from distlineage.dye.cyton.layout import CytonLayout
from distlineage.dye.cyton.model import NAMES
from distlineage.dye.scoring.measuring import empty_counts

TRUTH = dict(zip(NAMES, (36, 0.2, 62, 0.15, 110, 0.4, 11), strict=True))
TIMES = (1, 36, 48, 60, 72, 96, 144)


def cyton(**options):
    return dl.built_in("cyton", **{"initial": 10_000, "last_generation": "pooled", **options})


def counts_from(parameters, seed=0, model=None, **design):
    design = dl.Design(**{"times": TIMES, "replicates": 3, "generations": 6, **design})
    run = seeds.run(model=model or cyton(), parameters=parameters, design=design, seed=seed)
    return dl.simulate(run)


def fit(data, model, parameters=None, **method):
    method = dl.QuasiLikelihood(**method)
    run = seeds.run(data=data, model=model, parameters=parameters or {}, method=method)
    return dl.fit(run, runner=dl.Threads(1), progress=False, track=False)


def laid_out(values, times, last, **options):
    """The layout, and its means and covariances."""
    layout = CytonLayout(empty_counts(times, 1, last), cyton(**options), values, "none")
    none = np.zeros(0, np.int64)
    (mean,), covariance = layout.kernels.expansion(layout.process, none, layout.parameters.typical)
    return layout, mean, covariance


def laws(values, family):
    pairs = np.reshape(list(values.values())[:6], (3, 2))
    return [stats.norm(m, s) if family == "normal" else stats.lognorm(s, scale=m) for m, s in pairs]
