"""Priors, and the map from a sampler's coordinates to a model's parameters."""
