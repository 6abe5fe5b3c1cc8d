"""Coordinates that belong to one condition or one movie, and so touch only some of the terms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Level(NamedTuple):
    """Blocks of coordinates that are independent, given those of the levels above."""

    coordinates: np.ndarray  # block, coordinate
    block_of_term: np.ndarray
    owner: np.ndarray  # for every coordinate: the block whose move may change it, or -1


class Hierarchy(NamedTuple):
    shared: Level  # a single block
    conditions: Level | None
    movies: Level | None  # whose coordinates are departures, in units of the spread between them
    spreads: np.ndarray  # the shared coordinates that set those spreads
    # For rows of z: (a, b) such that a + b z has each movie's value in place of its departure.
    centring: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

    @property
    def levels(self) -> list[Level]:
        return [level for level in (self.shared, self.conditions, self.movies) if level]

    def pooled(self) -> np.ndarray:
        """The `ties` that give all conditions the same values, and every movie the common one."""
        ties = np.full(len(self.shared.owner), -1)
        common = np.setdiff1d(self.shared.coordinates, self.spreads)
        ties[common] = np.arange(len(common))
        if self.conditions:
            places = self.conditions.coordinates
            ties[places] = len(common) + np.arange(places.shape[1])
        return ties


def block_sums(values: np.ndarray, owner: np.ndarray, blocks: int) -> np.ndarray:
    """The last axis, added up by owner. What has the owner -1 is left out."""
    owned = np.flatnonzero(owner >= 0)
    members = sparse.csr_array((np.ones(len(owned)), (owner[owned], owned)), (blocks, len(owner)))
    return (members @ values.reshape(-1, len(owner)).T).T.reshape(*values.shape[:-1], blocks)
