"""Lineages: held in Arrow, and laid out as flat arrays for the kernels."""
