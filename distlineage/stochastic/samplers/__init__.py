"""Parallel-tempered particle marginal Metropolis-Hastings, which tunes itself."""
