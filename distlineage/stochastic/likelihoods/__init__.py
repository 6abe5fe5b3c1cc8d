"""Likelihoods of trees: the compiled particle filter, and its tuning and spread over workers."""
