"""Coordinates for movies in which they hardly depend on the spread between them.

A movie that pins her values down is best described by those values, and one that says little by
her departure from the common value in units of the spread. Otherwise the posterior is a funnel.
Partial non-centring (Papaspiliopoulos, Roberts and Sköld 2007) covers both and all between. Each
movie's likelihood is approximated by a Gaussian factor in her own values, called her *site* as in
expectation propagation. With the shared parameters, it gives a Gaussian for her departures, and her
*residuals* are those departures in the units of that Gaussian. A poor site costs time and no more.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

LARGEST = 1e8  # spread, so that no product overflows


class Frame(NamedTuple):
    """residuals = root.T @ departures - offset. The arrays are (row, movie, ...)."""

    root: np.ndarray  # the Cholesky factor of the precision
    offset: np.ndarray

    def residuals(self, departures: np.ndarray) -> np.ndarray:
        return np.einsum("...ji,...j->...i", self.root, departures) - self.offset

    def departures(self, residuals: np.ndarray) -> np.ndarray:
        flipped = self.root.mT[..., ::-1, ::-1]
        return _substituted(flipped, (residuals + self.offset)[..., ::-1])[..., ::-1]

    @property
    def log_stretch(self) -> np.ndarray:
        """For each coordinate, its share of the log Jacobian from residuals to departures."""
        return -np.log(np.diagonal(self.root, axis1=-2, axis2=-1))


@dataclass(frozen=True, eq=False)
class Sites:
    """log likelihood = pull @ v - v @ precision @ v / 2, where v = centre + spread * departure."""

    precision: np.ndarray  # movie, coordinate, coordinate
    pull: np.ndarray

    @classmethod
    def implied(
        cls, means: np.ndarray, covariances: np.ndarray, centre: np.ndarray, spread: np.ndarray
    ) -> Self:
        """The sites that give the departures these moments, at that centre and spread."""
        spread = spread.clip(1 / LARGEST, LARGEST)
        variances, axes = np.linalg.eigh(covariances)
        gained = axes * (1 / variances.clip(1e-12, 1) - 1)[:, None] @ axes.mT
        precision = gained / spread[:, None] / spread[:, :, None]
        pull = (means + _times(gained, means)) / spread + _times(precision, centre)
        return cls(precision, pull)

    def frame(self, centre: np.ndarray, spread: np.ndarray) -> Frame:
        spread, size = spread.clip(max=LARGEST), spread.shape[-1]
        precision = self.precision * spread[..., None] * spread[..., None, :]
        precision[..., range(size), range(size)] *= 1 + 1e-9
        root = np.linalg.cholesky(precision + np.eye(size))
        return Frame(
            root, _substituted(root, spread * (self.pull - _times(self.precision, centre)))
        )


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _substituted(lower: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Solves many small triangular systems, which LAPACK would take one at a time."""
    solved = np.empty_like(known)
    for i in range(known.shape[-1]):
        earlier = np.einsum("...j,...j->...", lower[..., i, :i], solved[..., :i])
        solved[..., i] = (known[..., i] - earlier) / lower[..., i, i]
    return solved
