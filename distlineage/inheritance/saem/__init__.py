"""Stochastic approximation EM. Start at `rounds.py`."""
