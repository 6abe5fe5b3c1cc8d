"""How far the pairwise approximation moves the log-likelihood, measured against `unbiased`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distlineage.stochastic.likelihoods.filtering.piece_filter import LocalFilter
from distlineage.stochastic.likelihoods.problem import Problem
from distlineage.stochastic.likelihoods.trials import log_mean, smallest_trees

CHECKED_READINGS, CHECK_REPEATS = 4_000, 16
CHECK_WORK = 1e8  # particle-readings in one round of the check
NOTABLE_GAP = 0.5
LEAST_SAVING = 2.0
SURELY_HIGHER = 7.0  # an unbiased estimate is this far too high less than once in a thousand times

FilterOn = Callable[[np.ndarray, str], LocalFilter]


@dataclass(frozen=True)
class Gap:
    """The pairwise log-likelihood less the true one, over the trees where both could be had."""

    estimate: float
    sd: float
    trees: int
    share: float  # of all divisions
    saving: float = math.inf  # how many times the variance `unbiased` has, if whole trees show it

    @property
    def figures(self) -> dict[str, float]:
        return {"estimate": self.estimate, "sd": self.sd, "trees": self.trees, "share": self.share}

    @property
    def is_notable(self) -> bool:
        size = abs(self.estimate)
        return size > max(3 * self.sd, 0.1 * math.sqrt(self.share), NOTABLE_GAP * self.share)

    @property
    def is_worth_having(self) -> bool:
        """A gap that is small at one point may yet tilt a posterior, so it must buy something."""
        return self.saving > LEAST_SAVING and not self.is_notable

    @property
    def warning(self) -> str:
        """Empty if the approximation was found to do no harm."""
        remedy = 'Set `likelihood.method` to "unbiased".'
        if self.is_notable:
            return f"The {self}. {remedy}"
        if not self.trees or self.sd > NOTABLE_GAP * math.sqrt(self.share):
            return (
                "The pairwise likelihood is an approximation, and the unbiased filter was too "
                f"noisy to measure its error. It is largest where cells have few readings. {remedy}"
            )
        return ""

    def __str__(self) -> str:
        return (
            f"pairwise approximation moves the log-likelihood by {self.estimate:+.2f} "
            f"± {self.sd:.2f} over the {self.share:.0%} of the divisions that were checked"
        )


def approximation_gap(
    problem: Problem, filter_on: FilterOn, theta: np.ndarray, rng: np.random.Generator
) -> Gap:
    """Compare the two on the smallest trees, or else on parts of them, within a bounded effort."""
    divisions = smallest_trees(problem, CHECKED_READINGS, 3)  # smaller trees have no gap
    if not len(divisions):
        return Gap(0.0, 0.0, problem.trees, 1.0)
    gap = _measured(problem, filter_on, divisions, theta, rng)
    rank = divisions - np.searchsorted(problem.tree, problem.tree[divisions])
    most = rank.max() + 1
    while not gap.trees and (most := most // 4) >= 3:
        parts = _measured(problem, filter_on, divisions[rank < most], theta, rng)
        gap = replace(parts, saving=math.inf)
    return gap


def _measured(
    problem: Problem,
    filter_on: FilterOn,
    divisions: np.ndarray,
    theta: np.ndarray,
    rng: np.random.Generator,
) -> Gap:
    filters = [filter_on(divisions, method) for method in ("pairwise", "unbiased")]
    shares = np.unique(problem.tree[divisions], return_counts=True)[1] / len(problem.tree)
    work = CHECK_REPEATS * len(filters[0].readings)
    count, gap, thetas = 256, Gap(0.0, 0.0, 0, 0.0), np.tile(theta, (CHECK_REPEATS, 1))
    while 0 < count * work <= CHECK_WORK and count <= 1 << 16:
        both = np.array([local.by_tree(thetas, count, rng) for local in filters])
        (pairwise, unbiased), variances = log_mean(both.swapaxes(0, 1))
        with np.errstate(invalid="ignore"):
            # A noisy tree's log mean is too low, so it counts only if it is the higher even so.
            is_precise, noise = both.std(axis=1) < 1, both.var(axis=1).max(axis=0)
            counted = is_precise[0] & (is_precise[1] | (unbiased > pairwise + SURELY_HIGHER))
            gaps, sd = (pairwise - unbiased)[counted], np.sqrt(variances[:, counted].sum())
            gap = Gap(float(gaps.sum()), float(sd), len(gaps), float(shares[counted].sum()))
            if counted.all() and is_precise.all():
                gap = replace(gap, saving=float(variances[1].sum() / (variances[0].sum() + 1e-12)))
            # Noise falls no faster than 1 / particles, so the most allowed may be too few.
            is_hopeless = not (noise * count * work < CHECK_WORK).any()
        count *= 4
        is_large = gap.is_notable and abs(gap.estimate) > 6 * gap.sd
        if (
            is_hopeless
            or is_large
            or (counted.all() and gap.sd < NOTABLE_GAP / 3 * math.sqrt(gap.share))
        ):
            break
    return gap
