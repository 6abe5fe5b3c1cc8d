"""Evaluations on several pieces of the data, and their sum."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from distlineage.runners.base import Call
from distlineage.stochastic.likelihoods.workers.shard import Batch, Grain

FEWEST_FOR_TEAMS = 48  # workers; the driver calls fewer sooner by itself
SMALLEST_TEAM = 4  # pieces


class Member(NamedTuple):
    host: int
    lanes: int
    trees: np.ndarray
    divisions: np.ndarray
    order: Any  # as the pool shares it


class Columns(NamedTuple):
    """Trees or divisions."""

    size: int
    in_whole: np.ndarray | slice
    of_members: list[np.ndarray | slice]


def _columns(numbers: Sequence[np.ndarray]) -> Columns:
    joined = np.unique(np.concatenate(numbers)) if len(numbers) > 1 else numbers[0]
    places = [_as_slice(np.searchsorted(joined, part)) for part in numbers]
    return Columns(len(joined), _as_slice(joined), places)


def _as_slice(rising: np.ndarray) -> np.ndarray | slice:
    first, last = int(rising[0]), int(rising[-1])
    return slice(first, last + 1) if last - first + 1 == len(rising) else rising


class Pieces:
    """A `Team` of the runners. Its arguments and sums have columns for its own trees only."""

    def __init__(self, members: Sequence[Member]) -> None:
        self._members, self.trees = members, _columns([member.trees for member in members])

    @cached_property
    def _divisions(self) -> Columns:
        return _columns([member.divisions for member in self._members])

    def columns(self, grain: Grain) -> Columns:
        if grain == "total":
            return Columns(1, slice(None), [slice(None)] * len(self._members))
        return self.trees if grain == "tree" else self._divisions

    def calls(self, batch: Batch, grain: Grain) -> list[Call]:
        calls, (thetas, auxiliary, references) = [], batch
        for member, trees in zip(self._members, self.trees.of_members, strict=True):
            columns = auxiliary if auxiliary.shape[1] == 1 else auxiliary[:, trees]
            for lane, rows in enumerate(_split(len(thetas), member.lanes)):
                part = Batch(thetas[rows], columns[rows], references[rows])
                calls.append(Call(member.host, lane, "evaluate", (part, grain, member.order)))
        return calls

    def added(
        self, replies: list[Any], batch: Batch, grain: Grain
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sums, and for each row the seal of the divisions that went into them."""
        columns, first, unread = self.columns(grain), replies[0][0], iter(replies)
        sums = np.zeros((len(batch.thetas), columns.size, *first.shape[2:]), first.dtype)
        seals = np.zeros(len(sums), np.int64)
        for member, places in zip(self._members, columns.of_members, strict=True):
            for rows in _split(len(sums), member.lanes):
                terms, seal = next(unread)
                sums[rows, places] += terms
                seals[rows] += seal
        return sums, seals


def in_teams(members: Sequence[Member], workers: int) -> list[Pieces]:
    count = min(math.isqrt(workers), len(members) // SMALLEST_TEAM)
    count = max(count, 1) if workers >= FEWEST_FOR_TEAMS else 1
    return [Pieces(members[share]) for share in _split(len(members), count)]


@lru_cache(256)
def _split(count: int, parts: int) -> list[slice]:
    parts = min(parts, count)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
