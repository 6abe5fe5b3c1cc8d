"""Convergence diagnostics of Markov chains (Vehtari et al. 2021), through ArviZ."""

import warnings
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

GOOD_R_HAT, GOOD_ESS = 1.01, 400


class Mixing(NamedTuple):
    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray


def mixing(draws: np.ndarray) -> Mixing:
    """From (chain, draw, quantity). A quantity that never moved has the worst values, not nan."""
    by_quantity = np.moveaxis(draws, -1, 0)
    if draws.shape[0] == 1:  # a lone chain's halves stand for two
        half = draws.shape[1] // 2
        by_quantity = by_quantity[..., : 2 * half].reshape(-1, 2, half)
    frozen = np.ptp(by_quantity, axis=(1, 2)) == 0
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        r_hat = array_stats.rhat(by_quantity)
        bulk = array_stats.ess(by_quantity)
        tail = array_stats.ess(by_quantity, method="tail", prob=(0.05, 0.95))
    bulk, tail = (np.where(frozen | np.isnan(ess), 1.0, ess) for ess in (bulk, tail))
    return Mixing(np.where(frozen | np.isnan(r_hat), np.inf, r_hat), bulk, tail)


def effective_size(series: np.ndarray) -> float:
    """For the mean of a (chain, draw) series."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        size = float(array_stats.ess(series, method="mean"))
    return size if size > 1 else 1.0


def longest_stuck(draws: np.ndarray) -> list[int]:
    """Per chain of (chain, draw, quantity): the most draws in a row that are equal."""
    moved = (np.diff(draws, axis=1) != 0).any(axis=-1)
    return [int(np.diff(np.flatnonzero([True, *chain, True])).max()) for chain in moved]
