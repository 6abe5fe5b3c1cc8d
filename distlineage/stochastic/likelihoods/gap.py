"""How far the pairwise approximation moves the log-likelihood, measured against `unbiased`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distlineage.stochastic.likelihoods.filtering.piece_filter import LocalFilter
from distlineage.stochastic.likelihoods.problem import Problem
from distlineage.stochastic.likelihoods.trials import log_mean, smallest_trees

CHECKED_READINGS, CHECK_REPEATS = 4_000, 16
CHECK_WORK = 1e8  # particle-readings in one round of the check
NOTABLE_GAP = 0.5


@dataclass(frozen=True)
class Gap:
    """The pairwise log-likelihood less the true one, over the trees where both could be had."""

    estimate: float
    sd: float
    trees: int

    def is_notable(self, trees: int) -> bool:
        """For a data set of so many trees."""
        in_all = abs(self.estimate) * trees / max(self.trees, 1)
        return abs(self.estimate) > max(3 * self.sd, 0.1) and in_all > NOTABLE_GAP

    def __str__(self) -> str:
        return (
            f"pairwise approximation moves the log-likelihood by {self.estimate:+.2f} "
            f"± {self.sd:.2f} over the {self.trees} tree(s) checked"
        )


def approximation_gap(
    problem: Problem,
    filter_on: Callable[[np.ndarray, str], LocalFilter],
    theta: np.ndarray,
    rng: np.random.Generator,
) -> Gap:
    """Compare the two on the smallest trees, within a bounded effort."""
    divisions = smallest_trees(problem, CHECKED_READINGS, 3)  # smaller trees have no gap
    if not len(divisions):
        return Gap(0.0, 0.0, problem.trees)
    filters = [filter_on(divisions, method) for method in ("pairwise", "unbiased")]
    work = CHECK_REPEATS * len(filters[0].readings)
    count, gap, thetas = 256, Gap(0.0, 0.0, 0), np.tile(theta, (CHECK_REPEATS, 1))
    while count * work <= CHECK_WORK and count <= 1 << 16:
        both = np.array([local.by_tree(thetas, count, rng) for local in filters])
        with np.errstate(invalid="ignore"):  # a noisy tree's log mean is too low, so it is left out
            precise = both[:, :, (both.std(axis=1) < 1).all(axis=0)]
            # Noise falls no faster than 1 / particles, so the most allowed may be too few.
            if not (both.var(axis=1).max(axis=0) * count * work < CHECK_WORK).any():
                break
        (pairwise, unbiased), variances = log_mean(precise.swapaxes(0, 1))
        gap = Gap(
            float((pairwise - unbiased).sum()), float(np.sqrt(variances.sum())), len(pairwise)
        )
        count *= 4
        is_clear = gap.sd < NOTABLE_GAP / 3 or abs(gap.estimate) > 6 * gap.sd
        if gap.trees == both.shape[2] and is_clear:
            break
    return gap
