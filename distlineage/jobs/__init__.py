"""Whole jobs: a run described in Python or in a file, and the things that can be done with it."""
