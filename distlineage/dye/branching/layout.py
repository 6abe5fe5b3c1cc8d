"""A dye-dilution model laid over a set of wells: its parameters, its steps and what is counted."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distlineage.dye.branching.model import DyeDilution
from distlineage.dye.branching.moments import Process
from distlineage.dye.branching.parameters import Parameters
from distlineage.dye.branching.scoring import Observations
from distlineage.dye.branching.settings import NOISE_TERMS
from distlineage.dye.counts import Counts
from distlineage.errors import InputError

MOST_STEPS = 2000
FASTEST = 40  # events per cell over the whole experiment: the limit on continuous rates


def noise_kind(counts: Counts, chosen: str) -> str:
    if chosen != "auto":
        return chosen
    points = len(set(zip(counts.condition.tolist(), counts.time.tolist(), strict=True)))
    return "combined" if counts.well[-1] + 1 > points else "none"


def start_times(counts: Counts, model: DyeDilution) -> np.ndarray:
    """For each row, when its condition's process starts."""
    if model.initial is not None or model.start is not None:
        return np.full(len(counts.time), float(model.start or 0))
    first = {name: counts.time[counts.condition == name].min() for name in counts.conditions}
    return np.array([first[name] for name in counts.condition])


class Layout:
    """For one time step and lag. `rows` maps each row of the counts to its observation, or -1."""

    def __init__(
        self,
        counts: Counts,
        model: DyeDilution,
        given: Mapping[str, Any],
        noise: str,
        timestep: float,
        lag: float,
    ) -> None:
        self.counts, self.model, self.noise, self.lag = counts, model, noise, lag
        self._start = start_times(counts, model)
        if not (counts.time > self._start).any():
            raise InputError(
                "The counts have no time after the start. Add later times, or give "
                "`model.initial`, the cells at time 0."
            )
        self.timestep = (
            float((counts.time - self._start).max()) / FASTEST if model.continuous else timestep
        )
        is_last = np.append(np.diff(counts.well) != 0, True)
        self._or_more = counts.or_more | (is_last & (model.last_generation == "pooled"))
        groups = model.groups().values()
        self.size = (
            max(int((counts.generation + ~self._or_more).max()), *(max(own[0]) for own in groups))
            + 1
        )
        self.periods = sorted({first for own in groups for first in own[1]})
        # With noise, the measured start is uncertain too, so its size is fitted with the rest.
        self._fits_start = model.initial is None and noise != "none"
        self.parameters = Parameters(
            model, counts.conditions, given, NOISE_TERMS[noise], self._fits_start, self.timestep
        )
        self._first = np.array([self._first_state(name) for name in counts.conditions])
        self.process, self.observations = self._lay_out()

    def _first_state(self, condition: str) -> np.ndarray:
        counts = self.counts
        if self.model.initial is not None:
            return np.eye(self.size)[0] * self.model.initial
        rows = (counts.condition == condition) & (counts.time == self._start)
        if not counts.count[rows].sum():
            raise InputError(
                f"Condition {condition!r} has no cells at the start. Set `model.start` to a time "
                "that has some."
            )
        seen = np.bincount(counts.generation[rows], minlength=self.size)
        return np.bincount(counts.generation[rows], counts.count[rows], self.size) / np.maximum(
            seen, 1
        )

    def _legs(self, start: float, end: float) -> list[tuple[float, int, bool]]:
        """Steps run from the end of the lag. A last step cut short has scaled probabilities."""
        step, awake = self.timestep, min(max(self.lag, start), end)
        if self.model.continuous:
            edges = sorted(
                {start, awake, end, *(start + p for p in self.periods if start + p < end)}
            )
            periods = (
                np.searchsorted(self.periods, np.array(edges[:-1]) - start + 1e-9, "right") - 1
            )
            return [
                ((b - a) / step, int(p), a >= awake)
                for a, b, p in zip(edges, edges[1:], periods, strict=False)
            ]
        if (end - start) / step > MOST_STEPS:
            raise InputError(
                f"A `timestep` of {step:g} makes over {MOST_STEPS} steps. Lengthen it, or use "
                '"continuous".'
            )
        legs = [
            (min(span - k, 1.0), may)
            for span, may in (((awake - start) / step, False), ((end - awake) / step, True))
            for k in range(math.ceil(span - 1e-6))
        ]
        periods = np.searchsorted(self.periods, np.arange(len(legs)), "right") - 1
        return [
            (1.0 if length > 1 - 1e-6 else length, int(p), may)
            for (length, may), p in zip(legs, periods, strict=True)
        ]

    def _lay_out(self) -> tuple[Process, Observations]:
        counts, points, legs = self.counts, dict[tuple[int, float], int](), []
        wells, spans = [], list[list[tuple[int, int]]]()
        self.rows, self.unreachable = (
            np.full(len(counts.count), -1),
            np.zeros(len(counts.count), bool),
        )
        for rows in np.split(
            np.arange(len(counts.count)), np.flatnonzero(np.diff(counts.well)) + 1
        ):
            condition, time, start = (
                counts.conditions.index(counts.condition[rows[0]]),
                counts.time[rows[0]],
                self._start[rows[0]],
            )
            if time < start or (time == start and not self._fits_start):
                continue
            if (condition, time) not in points:
                points[condition, time] = len(points)
                legs.append(self._legs(start, time))
            wells.append(points[condition, time])
            divisions = sum(may for *_, may in legs[wells[-1]]) * (
                self.size if self.model.continuous else 1
            )
            reach = int(np.flatnonzero(self._first[condition])[-1]) + divisions
            own, position = self._spans(rows, reach if time > start else -1)
            self.rows[rows] = np.where(position < 0, -1, position + sum(map(len, spans)))
            spans.append(own)
        self.points = list(points)
        flat = [leg for own in legs for leg in own]
        process = Process(
            *self.parameters.indices(self.periods, self.size),
            self._first,
            np.array([condition for condition, _ in points]),
            np.cumsum([0, *map(len, legs)]),
            np.array([length for length, _, _ in flat], float),
            np.array([period for _, period, _ in flat], np.int64),
            np.array([may_divide for _, _, may_divide in flat], float),
            self.model.continuous,
        )
        low, high = (
            np.array([span for own in spans for span in own], np.int64).reshape(-1, 2).T.copy()
        )
        offsets = np.cumsum([0, *map(len, spans)])
        return process, Observations(
            np.array(wells), offsets, low, high, self.summed(counts.count), np.zeros(4)
        )

    def _spans(self, rows: np.ndarray, reach: int) -> tuple[list[tuple[int, int]], np.ndarray]:
        """One well's observations, and which of them each row adds to."""
        generation = self.counts.generation[rows]
        if reach < 0:  # a start, which tells only the total
            return [(0, self.size - 1)], np.zeros(len(rows), np.int64)
        high = np.where(self._or_more[rows], self.size - 1, generation)
        self.unreachable[rows] = generation > reach
        if not self.pools:
            return list(zip(generation.tolist(), high.tolist(), strict=True)), np.arange(len(rows))
        kept = int((generation <= reach).sum())
        position = np.minimum(np.arange(len(rows)), kept - 1)
        position[kept:] = position[kept:] if reach in generation else -1
        return list(zip(generation[:kept].tolist(), high[:kept].tolist(), strict=True)), position

    @property
    def pools(self) -> bool:
        """Whether cells beyond the steps' reach are pooled; additive noise can account for them."""
        return "noise.sd" not in NOISE_TERMS[self.noise]

    def with_counts(self, count: np.ndarray) -> "Layout":
        """The same layout over other numbers, which also move a measured start."""
        other = copy.copy(self)
        other.counts = replace(self.counts, count=count)
        first = np.array([other._first_state(name) for name in self.counts.conditions])
        other.process = self.process._replace(first=first)
        other.observations = self.observations._replace(counted=self.summed(count))
        return other

    def summed(self, count: np.ndarray) -> np.ndarray:
        """From a value per row of the counts to one per observation."""
        return np.bincount(self.rows[self.rows >= 0], count[self.rows >= 0])

    def unreachable_share(self) -> float:
        """The largest share of a well's cells in generations that the steps cannot reach."""
        counts = self.counts
        totals = np.bincount(counts.well, counts.count)
        return float(
            (
                np.bincount(counts.well, counts.count * self.unreachable)
                / np.maximum(totals, 1e-300)
            ).max()
        )
