"""How far the pairwise approximation moves the log-likelihood, measured against `unbiased`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from distlineage.lineages.forest import extract, readings_per_division
from distlineage.stochastic.likelihoods.estimator import Estimator
from distlineage.stochastic.likelihoods.shard import Effort, PieceFilter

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


def smallest_trees(
    estimator: Estimator, most_readings: int, fewest_divisions: int = 1
) -> np.ndarray:
    """Their divisions: of one tree at least, if any is large enough."""
    readings = np.bincount(estimator.tree, readings_per_division(estimator.forest))
    suited = np.flatnonzero((np.bincount(estimator.tree) >= fewest_divisions) & (readings > 0))
    by_size = suited[np.argsort(readings[suited], kind="stable")]
    chosen = by_size[: max(np.searchsorted(np.cumsum(readings[by_size]), most_readings), 1)]
    return np.flatnonzero(np.isin(estimator.tree, chosen))


def by_tree(
    estimator: Estimator,
    effort: Effort,
    divisions: np.ndarray,
    thetas: np.ndarray,
    particles: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Estimates for the trees of some divisions, as (theta, tree), made in this process."""
    forest, readings = extract(estimator.forest, divisions)
    given = np.full(len(divisions), particles), rng, estimator.hints_of(effort, divisions, readings)
    terms = PieceFilter.whole(estimator.model, effort.route, forest).repeated(thetas, *given)
    return np.add.reduceat(terms, np.flatnonzero(forest.mother < 0), axis=1)


def log_mean(estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis: the log of their mean, and its variance."""
    mean = logsumexp(estimates, axis=0) - np.log(len(estimates))
    with np.errstate(invalid="ignore"):
        return mean, np.exp(estimates - mean).var(axis=0, ddof=1) / len(estimates)


def approximation_gap(
    estimator: Estimator, effort: Effort, theta: np.ndarray, rng: np.random.Generator
) -> Gap:
    """Compare the two on the smallest trees, within a bounded effort."""
    divisions = smallest_trees(estimator, CHECKED_READINGS, 3)  # smaller trees have no gap
    if not len(divisions):
        return Gap(0.0, 0.0, estimator.trees)
    work = CHECK_REPEATS * readings_per_division(estimator.forest)[divisions].sum()
    count, gap, thetas = 256, Gap(0.0, 0.0, 0), np.tile(theta, (CHECK_REPEATS, 1))
    while count * work <= CHECK_WORK and count <= 1 << 16:
        efforts = [
            effort._replace(route=replace(effort.route, method=m)) for m in ("pairwise", "unbiased")
        ]
        both = np.array([by_tree(estimator, own, divisions, thetas, count, rng) for own in efforts])
        with np.errstate(invalid="ignore"):  # a noisy tree's log mean is too low, so it is left out
            precise = both[:, :, (both.std(axis=1) < 1).all(axis=0)]
            # Noise falls no faster than 1 / particles, so the most allowed may be too few.
            if not (both.var(axis=1).max(axis=0) * count * work < CHECK_WORK).any():
                break
        means, variances = log_mean(precise.swapaxes(0, 1))
        gap = Gap(
            float((means[0] - means[1]).sum()), float(np.sqrt(variances.sum())), precise.shape[2]
        )
        count *= 4
        if gap.trees == both.shape[2] and (
            gap.sd < NOTABLE_GAP / 3 or abs(gap.estimate) > 6 * gap.sd
        ):
            break
    return gap
