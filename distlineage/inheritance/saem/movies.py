"""Parameters that are drawn for each movie around a common value.

A movie's shifts u are hidden, with the law N(0, T) and T diagonal, and must be integrated out like
the cells' rates. All of a movie's cells speak about them, so their log-likelihood is nearly
quadratic. A round gives its slope by simulation, and its curvature H from the Gaussian tree. Given
the data u is then normal, with covariance V = (H + 1/T) ** -1, and the integral is in closed form
(Laplace's method). For a median in a linear model that is exact.

Each round runs at the mean of u. But the other parameters need their score averaged over u: held
at one value, every movie would seem to fit too well, and variances would come out low. So half the
score's second derivative by u, times V, is added to it.

With w the slope of what is left after the integral, and W = H - H V H its curvature, the score of a
variance in T is (w ** 2 - W) / 2 and its information W ** 2 / 2. So a round's summary becomes one
for the parameters alone, and the rest of SAEM need not know of movies.
"""

from dataclasses import dataclass

import numpy as np

from distlineage.inheritance.populations import Populations
from distlineage.inheritance.saem.worker import Summary

LEAST_CURVATURE, LONGEST_SHIFT = 1e-3, 0.5
EARLY = 0.1  # while steps are damped more than this, the shifts are too rough to average over
MATRICES = ("scatter", "error", "complete", "gaussian")


@dataclass
class Movies:
    """Per movie, the log-likelihood pull' u - u' curvature u / 2 - u' cross (change of theta)."""

    shifts: np.ndarray  # where the next round runs
    pull: np.ndarray
    curvature: np.ndarray
    cross: np.ndarray  # movie, shift, entry of theta

    @classmethod
    def unmoved(cls, populations: Populations) -> "Movies":
        shape = populations.movies, len(populations.first.effects)
        sizes = (), (), shape[1:], (populations.size,)
        return cls(*(np.zeros(shape + size) for size in sizes))

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """V for each movie. Leading axes of `variances` come first."""
        spread = variances[..., None, :, None] * np.eye(variances.shape[-1])
        return np.linalg.solve(np.eye(variances.shape[-1]) + spread @ self.curvature, spread)

    def marginal(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per movie and shift: w, W's diagonal, and what is left of `cross`."""
        left = np.eye(len(variances)) - self.curvature @ self.covariance(variances)
        bends = np.einsum("mij,mji->mi", left, self.curvature)
        return np.einsum("mij,mj->mi", left, self.pull), bends, left @ self.cross

    def follow(self, change: np.ndarray, variances: np.ndarray) -> None:
        """After theta has moved by `change`."""
        self.pull = self.pull - self.cross @ change
        means = np.einsum("mij,mj->mi", self.covariance(variances), self.pull)
        self.shifts = self.shifts + np.clip(means - self.shifts, -LONGEST_SHIFT, LONGEST_SHIFT)

    def log_weight(self, variances: np.ndarray) -> float:
        """What integrating over the shifts adds to the log-likelihood at `shifts`."""
        pulls = self.pull - np.einsum("mij,mj->mi", self.curvature, self.shifts) / 2
        best = np.einsum("mi,mij,mj->", self.pull, self.covariance(variances), self.pull) / 2
        volume = np.linalg.slogdet(np.eye(len(variances)) + self.curvature * variances)[1]
        return float(best - (pulls * self.shifts).sum() - volume.sum() / 2)


def summed(parts: list[Summary], places: np.ndarray, size: int) -> Summary:
    """Trees are independent, so all adds up. Each part has a row of `places` in the whole."""
    scatter, error, complete, gaussian = np.zeros((4, size, size))
    total = Summary(np.zeros(size), scatter, error, complete, gaussian, 0.0)
    for part, positions in zip(parts, places, strict=True):
        _add(total, part, positions)
    return total


def _add(total: Summary, part: Summary, places: np.ndarray) -> None:
    total.score[places] += part.score
    total.acceptance += part.acceptance
    for name in MATRICES:
        getattr(total, name)[np.ix_(places, places)] += getattr(part, name)


def integrated(
    populations: Populations,
    kinds: list[Summary],
    theta: np.ndarray,
    movies: Movies,
    iterations: int,
    damping: float,
    share: float,
) -> Summary:
    """The round's summary without the shifts. It counts for `share` of what `movies` holds."""
    total, now = summed([], np.zeros(0), populations.size), Movies.unmoved(populations)
    variances, before = theta[populations.between], movies.covariance(theta[populations.between])
    at = populations.between  # among a movie's `entries` too, which keep all before it
    for movie in range(populations.movies):
        movie_kinds = np.flatnonzero(populations.movie_of_kind == movie)
        places = populations.places[populations.condition_of_kind[movie_kinds]]
        entries = np.union1d(places, np.arange(at.stop))
        places = np.searchsorted(entries, places)
        summary = summed([kinds[kind] for kind in movie_kinds], places, len(entries))
        for kind, row in zip(movie_kinds, places, strict=True):
            bends = np.asarray(kinds[kind].bends)
            summary.score[row] += np.tensordot(before[movie], bends) / 2 * (damping < EARLY)
        sizes, axes = np.linalg.eigh((summary.gaussian + damping * summary.complete)[at, at])
        curvature = axes * np.maximum(sizes, LEAST_CURVATURE) @ axes.T
        now.curvature[movie] = curvature
        now.pull[movie] = summary.score[at] + curvature @ movies.shifts[movie]
        now.cross[movie][:, entries] = summary.gaussian[at]
        _add(
            total,
            _eliminated(summary, at, curvature, movies.shifts[movie], variances, iterations),
            entries,
        )
    now.cross[..., at] = 0
    for name in ("pull", "curvature", "cross"):
        setattr(movies, name, (1 - share) * getattr(movies, name) + share * getattr(now, name))
    return total


def _eliminated(
    summary: Summary,
    at: slice,
    curvature: np.ndarray,
    shifts: np.ndarray,
    variances: np.ndarray,
    iterations: int,
) -> Summary:
    """One movie's summary, with T's diagonal in the place of its shifts."""
    identity, cross = np.eye(len(shifts)), summary.gaussian[at].copy()
    covariance = np.linalg.solve(identity + variances[:, None] * curvature, np.diag(variances))
    left, pull = identity - curvature @ covariance, summary.score[at] + curvature @ shifts
    slope, bend = left @ pull, left @ curvature
    score = summary.score - (covariance @ pull - shifts) @ cross
    chance = (
        np.diag(left @ summary.error[at, at] @ left.T) / iterations
    )  # simulation inflates a square
    score[at] = (slope**2 - chance - np.diag(bend)) / 2
    gaussian = summary.gaussian - cross.T @ covariance @ cross
    gaussian[at] = slope[:, None] * (left @ cross) / 2
    gaussian[:, at] = gaussian[at].T
    gaussian[at, at] = bend**2 / 2
    through = np.eye(len(score))  # how this score follows from the one that was simulated
    through[:, at] = -cross.T @ covariance
    through[at, at] = slope[:, None] * left
    scatter, error, missing = (
        through @ matrix @ through.T
        for matrix in (summary.scatter, summary.error, summary.complete - summary.gaussian)
    )
    return Summary(score, scatter, error, gaussian + missing, gaussian, summary.acceptance)
