"""The built-in models of readings, as the tests of their likelihoods set them up."""

import distlineage as dl

LEVEL_MODEL, BRANCHING, SWITCHING = "fluctuating-level", "branching-reporter", "switching-reporter"


def defaults(model, **changes):
    return {name: p.default for name, p in dl.built_in(model).parameters.items()} | changes
