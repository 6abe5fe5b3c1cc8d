"""The log evidence and its standard error, from the draws that were made anyway.

The evidence is the likelihood averaged over the prior: the constant that turns their product into
the posterior. Models are compared by it. The reference's constant is known, so the evidence is the
product of the ratios between neighbouring rungs, each found by bridge sampling (Meng and Wong
1996). With importance sampling alone it is the mean weight. Walkers are independent, so the scatter
of their contributions gives the error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from distlineage.stochastic.samplers.settings import RUNS


@dataclass(frozen=True, eq=False)
class Evidence:
    """Each run's log evidence and its error. Those leave out `shared_sd`, which both have."""

    estimates: np.ndarray
    sds: np.ndarray
    shared_sd: float = 0.0

    @property
    def estimate(self) -> float:
        return float(logsumexp(self.estimates) - np.log(len(self.estimates)))

    @property
    def sd(self) -> float:
        """It is no less than what the runs' difference shows."""
        stated = np.linalg.norm(self.sds) / len(self.sds)
        return float(np.hypot(np.maximum(stated, np.ptp(self.estimates) / 2), self.shared_sd))

    @property
    def disagreement(self) -> float:
        """In standard errors."""
        with np.errstate(invalid="ignore"):
            errors = np.ptp(self.estimates) / (np.linalg.norm(self.sds) + 1e-9)
        return float(np.nan_to_num(errors, nan=np.inf))


def along_ladder(log_weights: np.ndarray, betas: np.ndarray) -> Evidence:
    """From (snapshot, walker, rung), where the last rung is the reference."""
    estimates, sds = [], []
    for logs in np.split(log_weights, RUNS, axis=1):
        steps = [
            _bridge(step * logs[..., rung], step * logs[..., rung + 1])
            for rung, step in enumerate(-np.diff(betas))
        ] or [log_mean(logs[..., 0])]
        estimates.append(sum(estimate for estimate, _ in steps))
        sds.append(standard_error(np.sum([errors for _, errors in steps], axis=0)))
    return Evidence(np.array(estimates), np.array(sds))


def standard_error(by_walker: np.ndarray) -> float:
    return float(by_walker.std(ddof=1) / np.sqrt(len(by_walker)))


def log_mean(logs: np.ndarray) -> tuple[float, np.ndarray]:
    """From (snapshot, walker): the log of the mean, and how much each walker moves it."""
    if not np.isfinite(logs).any():
        return np.nan, np.full(logs.shape[1], np.nan)
    estimate, walkers = logsumexp(logs) - np.log(logs.size), logs.shape[1]
    # The jackknife, which unlike a first-order error grows as one walker comes to outweigh all.
    others = np.where(np.eye(walkers, dtype=bool), -np.inf, logsumexp(logs, axis=0))
    return estimate, (1 - walkers) * logsumexp(others, axis=1).clip(estimate - 1e3)


def _bridge(colder: np.ndarray, hotter: np.ndarray) -> tuple[float, np.ndarray]:
    """From the log ratio of two rungs' densities, at the draws of each."""
    ends = np.append(colder, hotter.max())
    if not len(ends := ends[np.isfinite(ends)]):
        return log_mean(hotter)

    def shares(log_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(hotter - log_ratio) + 1e-300, expit(log_ratio - colder) + 1e-300

    def imbalance(log_ratio: float) -> float:
        forward, backward = shares(log_ratio)
        return np.log(forward.mean() / backward.mean())

    low, high = ends.min() - 50, ends.max() + 50
    if not imbalance(low) > 0 > imbalance(high):  # the two have nothing in common
        return np.nan, np.full(colder.shape[1], np.nan)
    estimate = brentq(imbalance, low, high, maxiter=2000)
    forward, backward = (share.mean(axis=0) / share.mean() for share in shares(estimate))
    return estimate, forward - backward
