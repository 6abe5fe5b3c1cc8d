"""Coordinates for a hierarchy in which its levels are nearly independent.

Movies are first put in the units of their sites. What then still depends on the shared coordinates
is taken out by regression, which is a shear and needs no Jacobian.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from distlineage.results.checkpoint import SUPPLIED
from distlineage.stochastic.samplers.hierarchy import Hierarchy
from distlineage.stochastic.samplers.mixture import Mixture
from distlineage.stochastic.samplers.sites import Frame, Sites


def central(hierarchy: Hierarchy, modes: list[list[Mixture]]) -> np.ndarray:
    """The point at which every block is at its heaviest mode."""
    z = np.zeros(len(hierarchy.shared.owner))
    for level, mixtures in zip(hierarchy.levels, modes, strict=True):
        if mixtures:
            z[level.coordinates] = [mixture.means[0] for mixture in mixtures]
    return z


@dataclass(frozen=True, eq=False)
class Residuals:
    hierarchy: Hierarchy = field(metadata=SUPPLIED)
    typical: np.ndarray  # a point, at whose shared coordinates there is no shear
    slopes: np.ndarray  # coordinate, shared coordinate
    sites: Sites | None = None

    @classmethod
    def plain(cls, hierarchy: Hierarchy, typical: np.ndarray) -> Self:
        return cls(hierarchy, typical, np.zeros((len(typical), hierarchy.shared.coordinates.size)))

    @classmethod
    def around(cls, hierarchy: Hierarchy, modes: list[list[Mixture]]) -> Self:
        plain = cls.plain(hierarchy, central(hierarchy, modes))
        if not hierarchy.movies:
            return plain
        roots = np.array([mixture.scales[0] for mixture in modes[-1]])
        means, centring = plain.typical[plain._movies], plain._centring(plain.typical[None])
        sites = Sites.implied(means, roots @ roots.mT, *(part[0] for part in centring))
        return replace(plain, sites=sites)

    @property
    def _movies(self) -> np.ndarray:
        return self.hierarchy.levels[-1].coordinates

    def _centring(self, z: np.ndarray) -> list[np.ndarray]:
        return [part[:, self._movies] for part in self.hierarchy.centring(z)]

    def _frame(self, z: np.ndarray) -> Frame | None:
        """It does not depend on the movies' own coordinates."""
        return self.sites.frame(*self._centring(z)) if self.sites else None

    def _shear(self, z: np.ndarray) -> np.ndarray:
        return (z - self.typical)[:, self.hierarchy.shared.coordinates[0]] @ self.slopes.T

    def _log_prior(self, z: np.ndarray, frame: Frame | None) -> np.ndarray:
        logs = -0.5 * (z * z + math.log(2 * math.pi))
        if frame:
            logs[:, self._movies] += frame.log_stretch
        return logs

    def from_z(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of residuals, and the log prior density of each."""
        residuals, frame = z.copy(), self._frame(z)
        if frame:
            residuals[:, self._movies] = frame.residuals(z[:, self._movies])
        return residuals - self._shear(z), self._log_prior(z, frame)

    def to_z(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse, with the same densities."""
        z = residuals + self._shear(residuals)
        if frame := self._frame(z):
            z[:, self._movies] = frame.departures(z[:, self._movies]).clip(-1e100, 1e100)
        return z, self._log_prior(z, frame)

    def fitted(self, draws: np.ndarray) -> Self:
        """To draws as (snapshot, walker, dimension)."""
        z = draws.swapaxes(0, 1).reshape(-1, draws.shape[-1])
        new = replace(self.plain(self.hierarchy, np.median(z, axis=0)), sites=self.sites)
        if frame := new._frame(new.typical[None]):
            # Each site changes so that its residuals would have had a mean of 0 and an sd of 1.
            local = new._sheared(z).from_z(z)[0][:, self._movies]
            means, back = local.mean(axis=0), np.linalg.inv(frame.root[0].mT)
            misses = back @ np.moveaxis(local - means, 0, -1)
            centring = (part[0] for part in new._centring(new.typical[None]))
            moments = frame.departures(means[None])[0], misses @ misses.mT / len(z)
            new = replace(new, sites=Sites.implied(*moments, *centring))
        return new._sheared(z)

    def _sheared(self, z: np.ndarray) -> Self:
        residuals, slopes = self.from_z(z)[0], np.zeros_like(self.slopes)
        shared = z[:, self.hierarchy.shared.coordinates[0]]
        for level in self.hierarchy.levels[1:] if shared.size else ():
            slopes[level.coordinates] = _slopes(residuals[:, level.coordinates], shared)
        return replace(self, slopes=slopes)

    def maps_from(self, other: Self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """For each block: the shift and the matrix that turn its residuals in other coordinates
        into these, at the typical point.
        """
        places, z = self.hierarchy.levels[depth].coordinates, self.typical[None]
        matrices = np.tile(np.eye(places.shape[1]), (len(places), 1, 1))
        if depth == len(self.hierarchy.levels) - 1:
            new, old = (f.root[0].mT if f else matrices for f in (self._frame(z), other._frame(z)))
            matrices = new @ np.linalg.inv(old)
        here, there = (coordinates.from_z(z)[0][0, places] for coordinates in (self, other))
        return here - np.einsum("bij,bj->bi", matrices, there), matrices


def _slopes(local: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The regression of (draw, block, coordinate) on (draw, coordinate).

    Its errors would add up over many blocks. So each block's slopes are drawn towards the mean of
    all, by as much as the two halves of the draws disagree on how they differ from it.
    """
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(shared.T)))
    whitening, scale = (axes / np.sqrt(variances.clip(1e-18))).T, local.std(axis=0) + 1e-12
    white = (shared - shared.mean(axis=0)) @ whitening.T
    standard = ((local - local.mean(axis=0)) / scale).reshape(len(local), -1)
    halves = np.array(
        [
            np.linalg.lstsq(x - x.mean(axis=0), y)[0].T.reshape(*scale.shape, -1)
            for x, y in zip(np.array_split(white, 2), np.array_split(standard, 2), strict=True)
        ]
    )
    common = halves.mean(axis=1, keepdims=True)
    slopes = np.zeros(halves.shape[1:])
    for part in (common, halves - common):
        signal = np.maximum((part[0] * part[1]).sum(axis=(0, 2), keepdims=True), 0)
        mean = part.mean(axis=0)
        slopes += mean * signal / (np.square(mean).sum(axis=(0, 2), keepdims=True) + 1e-300)
    return (slopes * scale[..., None]) @ whitening
