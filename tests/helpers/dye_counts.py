"""Counts of generations from a branching process, and their fits."""

import numpy as np
import seeds

import distlineage as dl

TRUTH = {"divide.0": 0.2, "die.0": 0.1, "divide.1": 0.6, "die.1": 0.15}


def dye(**options):
    return dl.built_in("dye-dilution", **{"timestep": 1, "initial": 10_000, **options})


def fit(data, model, parameters=None, out=None, **method):
    run = seeds.run(
        data=data, model=model, parameters=parameters or {}, method=dl.QuasiLikelihood(**method)
    )
    return dl.fit(run, out, progress=False, track=False)


def column(result, key):
    return np.array([entry[key] for entry in result.parameters.values()])
