"""A model laid over a set of wells: what is counted, and all that a fit asks of the model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pyarrow as pa

from distlineage.dye.counts import Counts
from distlineage.dye.scoring.fisher import Kernels, Limits, Observations
from distlineage.dye.scoring.naming import Named

STEADY_DAMPING, STEADY_SETTLED = 10.0, 1e-4

Spans = tuple[list[tuple[int, int]], np.ndarray]  # a well's observations, and each row's among them


def first_times(counts: Counts) -> np.ndarray:
    """For each row, when its condition was first counted."""
    first = {name: counts.time[counts.condition == name].min() for name in counts.conditions}
    return np.array([first[name] for name in counts.condition])


class Part(NamedTuple):
    """Some conditions' wells, and the parameters that they depend on."""

    process: Any
    seen: Observations
    limits: Limits


class Wells(ABC):
    """`rows` maps each row of the counts to its observation, or -1.

    A point is a condition at a time. Wells counted at the start give the cells that the model
    begins with. With measurement noise their totals are observations too, and otherwise not.
    """

    kernels: ClassVar[Kernels]
    parameters: Named
    process: Any
    size: int  # of the vector of generations, whose last stands for all later ones too
    unweighted_under: ClassVar[tuple[str, ...]] = ()  # the noise settings that mean least squares
    scope = ""  # how it scores the wells, if that is not as other models do

    def __init__(self, counts: Counts, model: Any, fixed: Mapping[str, Any], noise: str) -> None:
        self.counts, self.model, self.fixed, self.noise = counts, model, fixed, noise
        is_last = np.append(np.diff(counts.well) != 0, True)
        self._or_more = counts.or_more | (is_last & (model.last_generation == "pooled"))
        self._measures_start = model.initial is None and noise != "none"
        self.size = int((counts.generation + ~self._or_more).max()) + 1
        self.unreachable = np.zeros(len(counts.count), bool)

    @abstractmethod
    def _first_states(self) -> np.ndarray:
        """The cells that each condition starts with, by generation."""

    @abstractmethod
    def over(self, counts: Counts) -> "Wells":
        """The same model over other wells of the same conditions."""

    @abstractmethod
    def starts(self, seen: Observations, count: int, rng: np.random.Generator) -> np.ndarray:
        """Promising rows of parameters to start scoring from."""

    @abstractmethod
    def draw(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The cells per generation in a well at each of these points, at the given parameters."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What was chosen or measured before the fit."""

    @abstractmethod
    def doubts(self, beta: np.ndarray, sd: np.ndarray) -> list[str]:
        """Warnings that only this kind of model has."""

    @abstractmethod
    def remedy(self) -> str:
        """What to try if it misses the counts."""

    def for_score(self) -> "Wells | None":
        """The layout whose highest likelihood is reported, unless the fit's own score is."""
        return None

    def trial(self) -> dict[str, float]:
        """What sets it apart from the other layouts of its run, if there can be any."""
        return {}

    def tables(self, beta: np.ndarray) -> dict[str, pa.Table]:
        return {}

    def excess(self) -> float:
        """How much it flatters its own score. A layout with any wins only if all have some."""
        return 0.0

    def start_variances(self, noise: np.ndarray) -> np.ndarray:
        """The variance of the log of each condition's first cells, if measured and not fitted."""
        return np.zeros(0)

    def _observe(self, start: np.ndarray) -> None:
        """Fills in `points`, `rows` and `observations`. `start` is a time for each row."""
        counts, points = self.counts, dict[tuple[int, float], int]()
        wells, spans, self.rows = [], list[tuple[int, int]](), np.full(len(counts.count), -1)
        offsets = [0]
        for rows in counts.rows_by_well():
            time, begins = counts.time[rows[0]], start[rows[0]]
            if time < begins or (time == begins and not self._measures_start):
                continue
            point = counts.conditions.index(counts.condition[rows[0]]), time
            wells.append(points.setdefault(point, len(points)))
            only_total = [(0, self.size - 1)], np.zeros(len(rows), np.int64)
            well_spans, position = self._spans(rows, *point) if time > begins else only_total
            self.rows[rows] = np.where(position < 0, -1, position + len(spans))
            spans += well_spans
            offsets.append(len(spans))
        self.points = list(points)
        low, high = np.array(spans, np.int64).reshape(-1, 2).T.copy()
        self.observations = Observations(
            np.array(wells), np.array(offsets), low, high, self.summed(counts.count), np.zeros(4)
        )

    def _spans(self, rows: np.ndarray, condition: int, time: float) -> Spans:
        generation = self.counts.generation[rows]
        high = np.where(self._or_more[rows], self.size - 1, generation)
        return list(zip(generation.tolist(), high.tolist(), strict=True)), np.arange(len(rows))

    def with_counts(self, count: np.ndarray) -> Self:
        """The same layout over other numbers, which also move a measured start."""
        other = copy.copy(self)
        other.counts = replace(self.counts, count=count)
        other.process = self.process._replace(first=other._first_states())
        other.observations = self.observations._replace(counted=self.summed(count))
        return other

    def looks_pooled(self) -> bool:
        """Whether a last generation that is taken as single holds most of some well."""
        count = self.counts.count
        return any(
            len(rows) > 2
            and not self._or_more[rows[-1]]
            and count[rows[-1]] > count[rows[:-1]].sum()
            for rows in self.counts.rows_by_well()
        )

    def steadied(self) -> Self:
        """The same layout, scored with short steps in what the counts say little about.

        Full steps there are so long that the limits, or the line search, cut all the others short.
        """
        other = copy.copy(self)
        other.parameters = parameters = copy.copy(self.parameters)
        parameters.limits = parameters.limits._replace(
            damping=STEADY_DAMPING, settled=STEADY_SETTLED
        )
        return other

    def summed(self, count: np.ndarray) -> np.ndarray:
        """From a value per row of the counts to one per observation."""
        return np.bincount(self.rows[self.rows >= 0], count[self.rows >= 0])

    def covers(self) -> np.ndarray:
        """Per observation, one for each generation that it counts."""
        seen, generations = self.observations, np.arange(self.size)
        return 1.0 * ((seen.low[:, None] <= generations) & (generations <= seen.high[:, None]))

    def observed(self, mean: np.ndarray) -> np.ndarray:
        """From the cells by point and generation to a value per observation."""
        seen = self.observations
        return (self.covers() * mean[np.repeat(seen.point, np.diff(seen.offsets))]).sum(axis=1)

    def whole(self, seen: Observations) -> Part:
        return Part(self.process, seen, self.parameters.limits)

    def parts(self, seen: Observations) -> list[Part]:
        """One for each condition that has wells to score."""
        limits, parts = self.parameters.limits, []
        for condition in np.unique(self.process.condition):
            first, stop = np.searchsorted(self.process.condition, [condition, condition + 1])
            begin, end = np.searchsorted(seen.point, [first, stop])
            offsets = seen.offsets[begin : end + 1]
            rows, points = slice(offsets[0], offsets[-1]), seen.point[begin:end] - first
            counted = seen.low[rows], seen.high[rows], seen.counted[rows]
            observations = Observations(points, offsets - offsets[0], *counted, seen.noise)
            process, used = self._at_points(int(condition), slice(first, stop))
            columns = np.isin(limits.free, used)
            rules = limits.matrix[:, columns].any(axis=1)
            matrix = np.ascontiguousarray(limits.matrix[rules][:, columns])
            free, floor = limits.free[columns], limits.floor[rules]
            parts.append(
                Part(process, observations, limits._replace(free=free, matrix=matrix, floor=floor))
            )
        return parts

    @abstractmethod
    def _at_points(self, condition: int, points: slice) -> tuple[Any, np.ndarray]:
        """The process at one condition's points, and the positions of its parameters."""
