"""A gene that switches on and off, for the tests of networks."""

import seeds

import distlineage as dl

GENE = {
    "reactions": ["Off -> On : k_on", "On -> Off : k_off", "-> P : k * On", "P -> : gamma"],
    "initial": {"Off": 1, "P": 12},
    "copied": ["On", "Off"],
    "observe": "P",
}
RATES = {"k_on": 0.06, "k_off": 0.05, "k": 1.5, "gamma": 0.02, "noise": 1.5}


def gene(**changes):
    return dl.built_in("reactions", **{**GENE, **changes})


def evaluated(data, model, p, method="auto"):
    return dl.loglik(
        seeds.run(data=data, model=model, parameters=p, likelihood=dl.Likelihood(method)), 1
    )
