"""Choose particle counts from measured noise.

A sampler does best when the estimated log-likelihood has an sd of about 1. With more, a lucky
overestimate holds the chain for a long time; with less, the particles cost more than they save.

The variance is a sum over divisions, and each one's falls as 1 / particles. So the cheapest way to
a given total gives each a count proportional to sqrt(variance at one particle / cost). In practice
a few divisions, where something unlikely happened, need most of the particles. The variances are
measured by repeating the estimate, and since they change with the counts, tuning goes in rounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from distlineage.compiled.vector import VECTOR_BATCH
from distlineage.stochastic.likelihoods.estimator import Estimator
from distlineage.stochastic.likelihoods.gap import Gap
from distlineage.stochastic.likelihoods.placement import division_costs
from distlineage.stochastic.likelihoods.route import DERIVED, OWN, SOLVED, Route
from distlineage.stochastic.likelihoods.shard import NO_HINTS, Effort

TARGET_SD = 0.85  # of the log-likelihood; samplers do best at about 1, and suffer above it
FIRST_COUNT, FEWEST, MOST = 64, 32, 1 << 17
MOST_WORK = 2e8  # particle-readings in one estimate: a few seconds
MOST_ROUNDS = 10
REPEATS = 64
FAILED_VARIANCE = 1e3  # stands for a division that every particle failed


@dataclass
class Allotment:
    """Particles per division, and what has been learned of the noise."""

    particles: np.ndarray
    need: np.ndarray  # per division: variance times particles, averaged over recent rounds
    hints: np.ndarray  # what a guide has learned, per reading or move; else empty
    sd: float = np.inf  # as last measured
    rounds: int = 0
    settled: bool = False
    route: Route | None = None  # unknown only in a checkpoint of the first release
    chosen: bool = False  # whether the route has been tried near the posterior
    gap: Gap | None = None  # of `pairwise`, if that was tried
    panels: int = 0  # with which the rates are integrated over a typical life

    @classmethod
    def initial(cls, estimator: Estimator, route: Route | None = None) -> "Allotment":
        route = route or estimator.first_route
        smooth = route.guide == SOLVED or (route.structure and route.structure.smooth)
        first = VECTOR_BATCH if smooth else FIRST_COUNT
        chosen, divisions = estimator.settings.particles, len(estimator.tree)
        count = first if chosen == "auto" else int(chosen)
        return cls(
            np.full(divisions, count),
            np.zeros(divisions),
            NO_HINTS,
            route=route,
            panels=estimator.panels,
        )

    @property
    def effort(self) -> Effort:
        assert self.route is not None
        return Effort(self.particles, self.hints, self.route)


def random_keys(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.integers(0, 2**64, shape, np.uint64)


def measure(
    estimator: Estimator, thetas: np.ndarray, effort: Effort, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The `spread` of estimates, averaged over the rows of `thetas`."""
    repeats = REPEATS // len(thetas)
    rows = np.repeat(thetas, repeats, axis=0)
    terms = estimator.estimate(rows, random_keys(rng, len(rows), 1), effort, grain="division")
    return spread(terms.reshape(len(thetas), repeats, -1))


def spread(terms: np.ndarray) -> tuple[np.ndarray, float]:
    """From (points, repeats, divisions): the variance of each term, and of their sum."""
    return _variance(terms), float(_variance(terms.sum(axis=2)))


def _variance(terms: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(terms.var(axis=1, ddof=1), nan=FAILED_VARIANCE).mean(axis=0)


def retune(
    allotment: Allotment,
    estimator: Estimator,
    variance: np.ndarray,
    total: float,
    target_sd: float = TARGET_SD,
    growth: float = 4.0,
) -> Allotment:
    """One round of tuning. The counts stay as they are once they meet the target cheaply."""
    (old, _, route), cost = allotment.effort, division_costs(estimator.forest)
    summed = max(variance.sum(), 1e-300)
    sd = float(np.sqrt(max(total, (total + summed) / 2)))
    if estimator.settings.particles != "auto":
        return replace(allotment, sd=sd, settled=True)
    # A huge variance shows failure, not how many particles would cure it.
    counted = np.minimum(variance * np.clip(sd**2 / summed, 1, 1.5), 2 * target_sd**2)
    need = _blamed(estimator, route, counted, old) + 1e-300
    need = np.where(allotment.need > 0, (need + np.minimum(allotment.need, 4 * need)) / 2, need)
    ideal = np.sqrt(need / cost) * np.sqrt(need * cost).sum() / target_sd**2
    # The limits add particles where few were wanted, so the others can do with fewer.
    ideal *= min((need / _within_limits(estimator, route, ideal, cost)).sum() / target_sd**2, 1.0)
    new = _within_limits(estimator, route, np.clip(ideal, old / 3, old * growth), cost)
    work, change = new @ cost, (new @ cost) / (old @ cost)
    saving = (need / old).sum() / (need / new).sum() / change  # at equal variance
    good = sd <= 1.05 * target_sd and change > 0.8 and saving < 1.12
    if route.reduction:  # a round of a network's estimates costs more than finer tuning would save
        good = sd <= 1.25 * target_sd and change > 0.6
    at_limit = 0.9 < change < 1.1 and (new.max() >= MOST or work > 0.9 * MOST_WORK)
    settled = good or at_limit or allotment.rounds + 1 >= MOST_ROUNDS
    found = {"particles": old if settled else new, "need": need, "sd": sd, "settled": settled}
    return replace(allotment, **found, rounds=allotment.rounds + 1)


def _within_limits(
    estimator: Estimator, route: Route, counts: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    # A failure too rare to show in a few repeats is most likely where particles are few.
    floor = np.average(np.minimum(counts, 4096), weights=cost) / 4
    counts = np.minimum(np.maximum(counts, floor), MOST)
    counts = counts * min(1.0, MOST_WORK / (counts @ cost))
    if route.method != "pairwise" and route.guide != DERIVED:
        tree = estimator.tree  # without looking ahead, any cell's particles may matter much later
        counts = np.sqrt(np.bincount(tree, counts**2 * cost) / np.bincount(tree, cost))[tree]
    return np.maximum(np.ceil(counts / VECTOR_BATCH).astype(np.int64) * VECTOR_BATCH, fewest(route))


def _blamed(
    estimator: Estimator, route: Route, variance: np.ndarray, particles: np.ndarray
) -> np.ndarray:
    """Variance times particles, with some laid on the mother: her particles are the start."""
    need, mother = variance * particles, estimator.forest.mother
    if route.method == "pairwise" or route.guide == DERIVED:
        passed = np.bincount(mother[mother >= 0] // 2, variance[mother >= 0], len(variance))
        share = 0.5 if route.guide == OWN else 0.25  # a written guide leaves most to the start
        return (1 - share) * need + share * passed * particles
    return need


def fewest(route: Route) -> int:
    return VECTOR_BATCH if route.guide in (DERIVED, SOLVED) else FEWEST
