"""A whole kernel in one file: the preconditioned Crank-Nicolson step, which keeps the prior."""

import numpy as np

from distlineage.stochastic.samplers.kernels import Info, metropolis_hastings
from distlineage.stochastic.samplers.target import log_prior

KEPT = 0.9


def crank_nicolson(rng, chains, ladder, target):
    proposed = KEPT * chains.z + np.sqrt(1 - KEPT**2) * rng.standard_normal(chains.z.shape)
    log_hastings = log_prior(chains.z) - log_prior(proposed)
    chains, probability, _ = metropolis_hastings(
        rng, chains, ladder, target, proposed, log_hastings
    )
    return chains, Info(probability)
