"""A whole kernel in one file: a step towards zero, which keeps the prior."""

import numpy as np

from distlineage.stochastic.samplers.target import log_prior


def shrinking(rng, z, components, size):
    proposed = np.sqrt(1 - size**2)[:, None] * z + size[:, None] * rng.standard_normal(z.shape)
    return proposed, log_prior(z) - log_prior(proposed)
