"""Parallel-tempered particle marginal Metropolis-Hastings, which tunes itself.

Metropolis-Hastings needs the likelihood, and a particle filter only estimates it. But if the
estimate is unbiased, and a chain keeps the one that it accepted until it moves, the chain still
has the exact posterior as its law. Noise costs time, not correctness.

Everything here works in coordinates `z` in which the prior is N(0, I), and knows the likelihood
only through `stochastic/contract.py`. Start at `sampler.py`, which lists the stages of a fit.
"""
