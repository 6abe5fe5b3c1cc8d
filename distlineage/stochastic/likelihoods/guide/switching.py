"""Messages through moves that branch: a filter for switching linear models, run backwards.

From each regime, a move has a few branches, one for each regime that it can lead to. In a branch
it is taken as linear and Gaussian, with a small chance of far wider noise in case its tails are
heavy. The message before the move is then a sum of Gaussian functions, one for each branch. Their
number would multiply at every move, so each sum is replaced by the one Gaussian that has the same
mass, mean and covariance over the states that are at all likely there.

A message here is exp(level + pull . d - d . precision . d / 2), where d is the departure from the
row's likely state in units of the state's spread. All rows that are equally far from the leaves are
worked on at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from distlineage.stochastic.likelihoods.guide import layout

WIDENINGS, CHANCES = np.array([1.0, 9.0, 150.0]), np.array([0.985, 0.014, 0.001])
FARTHEST = 3.0  # of a faint message's peak, in sds of the likely states
FAINTEST, LOWEST = 1e-3, -60.0  # of a precision against the likely states', and of a level


@dataclass(frozen=True)
class Gaussians:
    level: np.ndarray
    pull: np.ndarray
    precision: np.ndarray

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.level, self.pull, self.precision))

    def __getitem__(self, index: Any) -> "Gaussians":
        return Gaussians(*(part[index] for part in self))

    def times(self, other: "Gaussians") -> "Gaussians":
        return Gaussians(*(a + b for a, b in zip(self, other, strict=True)))

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log of its mass, less a constant, its mean and its covariance."""
        covariance = np.linalg.inv(self.precision)
        mean = _times(covariance, self.pull)
        volume = np.linalg.slogdet(covariance)[1]
        return self.level + 0.5 * ((self.pull * mean).sum(axis=-1) + volume), mean, covariance


class Branches(NamedTuple):
    """By row, regime and branch. The outputs are mean + slopes @ d + N(0, covariance)."""

    log_chance: np.ndarray
    mean: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]


def pass_up(
    kind: np.ndarray, source: np.ndarray, branches: Branches, sites: Gaussians, likely: Gaussians
) -> Gaussians:
    """What later readings say at each row. Those with no `source` pass nothing on."""
    ahead = Gaussians(*(np.zeros_like(part) for part in sites))
    regimes, size = sites.pull.shape[1:]
    for rows in _by_height(kind, source):
        outputs = 1 + (kind[rows[0]] == layout.DIVIDE)
        aims = [ahead[rows + k].times(sites[rows + k]) for k in range(outputs)]
        aim, count, width = (
            aims[0] if outputs == 1 else _pairs(*aims),
            regimes**outputs,
            outputs * size,
        )
        own = Branches(*(part[rows, :, :count] for part in branches))
        own = Branches(
            own[0], own[1][..., :width], own[2][..., :width, :], own[3][..., :width, :width]
        )
        mothers = source[rows]
        passed = _collapsed(_pulled(aim, own), likely[mothers].times(sites[mothers]))
        for total, part in zip(ahead, passed, strict=True):
            if outputs == 2:
                total[rows + layout.HOLD] = total[mothers]
            total[mothers] += part
    return ahead


def _by_height(kind: np.ndarray, source: np.ndarray) -> list[np.ndarray]:
    """Batches of rows, each after all that it needs. A mother's divisions come one by one."""
    height, below, divides = (
        [0] * len(kind),
        [0] * (len(kind) + 1),
        (kind == layout.DIVIDE).tolist(),
    )
    for row, origin in reversed(list(enumerate(source.tolist()))):
        if origin >= 0:
            height[row] = max(below[row], below[row + 1] * divides[row], below[origin])
            below[origin] = height[row] + 1
    rows = np.flatnonzero(source >= 0)
    batch = (2 * np.array(height) + divides)[rows]
    order = np.argsort(batch, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(batch[order])) + 1) if len(rows) else []


def _pairs(first: Gaussians, second: Gaussians) -> Gaussians:
    """On both daughters' states, by branch."""
    regimes, size = first.pull.shape[1:]
    a, b = (
        first[:, np.tile(np.arange(regimes), regimes)],
        second[:, np.arange(regimes).repeat(regimes)],
    )
    precision = np.zeros((*a.level.shape, 2 * size, 2 * size))
    precision[..., :size, :size], precision[..., size:, size:] = a.precision, b.precision
    return Gaussians(a.level + b.level, np.concatenate([a.pull, b.pull], axis=-1), precision)


def _pulled(aim: Gaussians, move: Branches) -> Gaussians:
    """From (row, branch) back through the move, to (row, regime, branch and widening)."""
    level, pull, precision = aim[:, None, :, None]
    log_chance, mean, slopes, covariance = (part[:, :, :, None] for part in move)
    covariance = covariance * WIDENINGS[:, None, None]
    blur = np.eye(pull.shape[-1]) + precision @ covariance
    inverse = np.linalg.inv(blur)
    blurred, precision = _times(inverse, pull), inverse @ precision
    level = level + 0.5 * (
        (pull * _times(covariance, blurred)).sum(axis=-1) - np.linalg.slogdet(blur)[1]
    )
    shifted = blurred - _times(precision, mean)
    level = level + 0.5 * ((blurred + shifted) * mean).sum(axis=-1) + log_chance + np.log(CHANCES)
    precision = slopes.mT @ precision @ slopes
    found = level, _times(slopes.mT, shifted), (precision + precision.mT) / 2
    joined = (*level.shape[:2], level.shape[2] * level.shape[3])
    return Gaussians(*(part.reshape(*joined, *part.shape[4:]) for part in found))


def _collapsed(parts: Gaussians, likely: Gaussians) -> Gaussians:
    masses, means, covariances = parts.times(likely[:, :, None]).moments()
    masses = np.nan_to_num(masses, nan=-1e300, neginf=-1e300, posinf=-1e300)
    mass = logsumexp(masses, axis=2)
    shares = np.exp(masses - masses.max(axis=2, keepdims=True))
    shares = (shares / shares.sum(axis=2, keepdims=True))[..., None]
    mean = np.nan_to_num(shares * means).sum(axis=2)
    apart = means - mean[:, :, None]
    spread = np.nan_to_num(
        shares[..., None] * (covariances + apart[..., None] * apart[..., None, :])
    )
    root = np.linalg.cholesky(likely.precision)
    # A sum may be wider than the likely states in some direction, which no message can be.
    widths, axes = np.linalg.eigh(root.mT @ spread.sum(axis=2) @ root)
    axes = root @ axes
    # A faint message could move the mean only by peaking far away, and would favour wild states.
    moved = np.abs(_times(axes.mT, mean - likely.moments()[1]))
    least = np.maximum(moved / np.maximum(FARTHEST - moved, moved), FAINTEST)
    gains = np.maximum(1 / widths.clip(1e-14) - 1, least)
    precision = (axes * gains[..., None, :]) @ axes.mT
    pull = _times(precision + likely.precision, mean) - likely.pull
    mass = np.maximum(mass - mass.max(axis=1, keepdims=True), LOWEST)
    found = Gaussians(np.zeros_like(mass), pull, precision)
    return replace(found, level=mass - found.times(likely).moments()[0])
