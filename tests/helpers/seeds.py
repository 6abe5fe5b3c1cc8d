"""The seeds of the statistical tests, which `pytest --seeds 1,2,3` shifts all together.

A statistical test makes its runs and generators here. Its data and its estimates are then drawn
afresh for each shift, which shows whether it passes on its merits or by the luck of one seed.
"""

import tomllib
from pathlib import Path

import numpy as np

import distlineage as dl

STRIDE = 1_000_003  # larger than any test's seed, so that no two shifts share one
shift = 0  # set by the fixture `seed_shift`


def shifted(seed=0):
    return seed + STRIDE * shift


def generator(seed=0):
    return np.random.default_rng(shifted(seed))


def run(seed=0, **settings):
    return dl.Run(seed=shifted(seed), **settings)


def read_run(path, overrides=None):
    written = tomllib.loads(Path(path).read_text()).get("seed", 0)
    return dl.read_run(path, {"seed": shifted(written), **(overrides or {})})
