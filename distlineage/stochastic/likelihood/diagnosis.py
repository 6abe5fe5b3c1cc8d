"""Say why a likelihood cannot be trusted: which readings defeat it, and what it approximates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from distlineage.door.likelihood import Likelihood
from distlineage.errors import InputError
from distlineage.lineages.forest import extract, readings_per_division
from distlineage.runners.threads import Threads
from distlineage.stochastic.likelihood.estimator import Estimator, open_estimator
from distlineage.stochastic.likelihood.plan import NOT_RECORDING
from distlineage.stochastic.likelihood.shard import Effort, PieceFilter
from distlineage.stochastic.likelihood.tuning import random_keys

WATCHED_READINGS = 200_000
CHECKED_READINGS = 4_000
CHECK_REPEATS = 16
CHECK_WORK = 1e8  # particle-readings in one round of the check
NOTABLE_GAP = 0.5


@dataclass(frozen=True)
class _Watch:
    """The effective particles after each reading of some divisions."""

    effective: np.ndarray
    particles: np.ndarray
    cell: np.ndarray
    time: np.ndarray
    terms: np.ndarray
    first_cell: np.ndarray  # per division


def _watch(
    estimator: Estimator,
    divisions: np.ndarray,
    theta: np.ndarray,
    effort: Effort,
    rng: np.random.Generator,
) -> _Watch:
    forest, readings = extract(estimator.forest, divisions)
    settings = Likelihood("pairwise") if estimator.exact else estimator.settings
    effective, counts = np.full(len(forest.time), np.inf), effort.particles[divisions]
    hints = effort.hints[readings] if len(effort.hints) else None
    terms = PieceFilter.whole(estimator.model, settings, forest).once(
        theta, counts, rng, hints, NOT_RECORDING._replace(effective=effective)
    )
    cell = np.repeat(forest.cell, forest.stop - forest.first)
    per_reading = np.repeat(counts, readings_per_division(forest))
    return _Watch(effective, per_reading, cell, forest.time, terms, forest.cell[::2])


def zero_likelihood_error(
    estimator: Estimator, theta: np.ndarray, effort: Effort, rng: np.random.Generator
) -> InputError:
    remedy = estimator.model.on_failure or (
        "Check that reading and its units, and that the parameters (or their priors) allow such "
        "values; if they do, raise `likelihood.particles`."
    )
    by_tree = estimator.estimate(theta[None], random_keys(rng, 1, 1), effort, grain="tree")[0]
    divisions = np.flatnonzero(estimator.tree == by_tree.argmin())
    watch = _watch(estimator, divisions, theta, effort, rng)
    division = int(np.argmin(watch.terms))
    offsets = np.append(0, np.cumsum(readings_per_division(estimator.forest)[divisions]))
    own = np.arange(offsets[division], offsets[division + 1])
    if not len(own):
        cell = estimator.lineages.cell_name(watch.first_cell[division])
        return InputError(f"The likelihood is zero at the birth of {cell}. {remedy}")
    reading = own[np.lexsort((watch.time[own], watch.effective[own]))[0]]
    return InputError(
        f"The likelihood is zero: the model cannot produce the reading at time "
        f"{watch.time[reading]:g} of {estimator.lineages.cell_name(watch.cell[reading])}. {remedy}"
    )


def defeats(
    estimator: Estimator, theta: np.ndarray, effort: Effort, rng: np.random.Generator
) -> list[str]:
    """A warning that names the readings which leave only a particle or two, if there are any."""
    readings = np.bincount(estimator.tree, readings_per_division(estimator.forest))
    trees = max(np.searchsorted(np.cumsum(readings), WATCHED_READINGS), 1)
    divisions = np.flatnonzero(estimator.tree < trees)
    watches = [_watch(estimator, divisions, theta, effort, rng) for _ in range(3)]
    watch, effective = watches[0], np.median([each.effective for each in watches], axis=0)
    failing = np.flatnonzero(effective < np.clip(watch.particles / 200, 1.5, 10))
    # One reading stands for a cell: the first, as the later ones follow from it.
    failing = failing[np.unique(watch.cell[failing], return_index=True)[1]]
    failing = failing[np.argsort(effective[failing] / watch.particles[failing], kind="stable")]
    if not len(failing):
        return []
    named = "; ".join(
        f"time {watch.time[i]:g} of {estimator.lineages.cell_name(watch.cell[i])}"
        for i in failing[:10]
    )
    more = f"; and {len(failing) - 10} more" if len(failing) > 10 else ""
    return [
        f"Readings in {len(failing)} cell(s) defeat the particle filter, leaving almost no "
        f"effective particles: {named}{more}. Check them for tracking errors. If they are real, "
        "the model cannot explain them, and the estimate is too low and noisy."
    ]


@dataclass(frozen=True)
class Gap:
    """The pairwise log-likelihood less the true one, over the trees where both could be had."""

    estimate: float
    sd: float
    trees: int

    def warnings(self) -> list[str]:
        if abs(self.estimate) <= max(NOTABLE_GAP, 3 * self.sd):
            return []
        return [
            f"The pairwise approximation moves the log-likelihood by {self.estimate:+.2f} "
            f"± {self.sd:.2f} over the {self.trees} tree(s) checked: the readings are too sparse "
            'for it. Set `likelihood.method` to "unbiased".'
        ]


def approximation_gap(estimator: Estimator, theta: np.ndarray, rng: np.random.Generator) -> Gap:
    """Compare `pairwise` with `unbiased` on the smallest trees, within a bounded effort."""
    readings = np.bincount(estimator.tree, readings_per_division(estimator.forest))
    divided = np.flatnonzero(np.bincount(estimator.tree) > 2)  # smaller trees have no gap
    by_size = divided[np.argsort(readings[divided], kind="stable")]
    chosen = by_size[: max(np.searchsorted(np.cumsum(readings[by_size]), CHECKED_READINGS), 1)]
    if not len(chosen):
        return Gap(0.0, 0.0, estimator.trees)
    sample, work = estimator.lineages.select(chosen), CHECK_REPEATS * readings[chosen].sum()
    count, gap = 256, Gap(0.0, 0.0, 0)
    while count * work <= CHECK_WORK and count <= 1 << 16:
        estimates = []
        for method in ("pairwise", "unbiased"):
            settings = replace(estimator.settings, method=method)
            with open_estimator(sample, estimator.model, settings, Threads()) as other:
                given = np.tile(theta, (CHECK_REPEATS, 1)), random_keys(rng, CHECK_REPEATS, 1)
                estimates.append(other.estimate(*given, other.uniform_effort(count), grain="tree"))
        gap, count = _compare(np.array(estimates)), count * 4
        if gap.trees == len(chosen) and gap.sd < NOTABLE_GAP / 3:
            break
    return gap


def _compare(estimates: np.ndarray) -> Gap:
    """From (method, repeat, tree). Noisy trees are left out: their log mean is too low."""
    with np.errstate(invalid="ignore"):
        precise = estimates[:, :, (estimates.std(axis=1) < 1).all(axis=0)]
    means = logsumexp(precise, axis=1, keepdims=True) - np.log(CHECK_REPEATS)
    variance = np.exp(precise - means).var(axis=1, ddof=1).sum() / CHECK_REPEATS
    return Gap(float((means[0] - means[1]).sum()), float(np.sqrt(variance)), precise.shape[2])
