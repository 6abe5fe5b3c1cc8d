"""Parallel-tempered particle marginal Metropolis-Hastings, which tunes and judges itself.

Metropolis-Hastings needs the likelihood, and a particle filter only estimates it. But if the
estimate is unbiased, and a chain keeps the one that it accepted until it moves, the chain still
has the exact posterior as its law. Noise costs time, not correctness.

A fit is two runs that share no proposal and no draw, only the tuned likelihood and the
temperatures. Each searches for the modes (`search.py`), fits a reference density to them
(`reference.py`), and moves many walkers between that and the posterior (`tempering.py`). The fit
has converged only if the runs agree (`judgement.py`).

Everything here works in coordinates `z` in which the prior is N(0, I), and knows the likelihood
only through `stochastic/contract.py`. Start at `sampler.py`, which lists the stages of a fit.
"""
