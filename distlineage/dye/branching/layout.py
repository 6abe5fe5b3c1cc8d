"""A dye-dilution model laid over a set of wells: its parameters, its steps and what is counted."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from distlineage.dye.branching.model import DyeDilution
from distlineage.dye.branching.moments import Process, fill_moments, scratch_for
from distlineage.dye.branching.parameters import Parameters
from distlineage.dye.branching.simulation import draw_generations
from distlineage.dye.counts import Counts
from distlineage.dye.scoring.fisher import Observations, compiled_for
from distlineage.dye.scoring.settings import NOISE_TERMS
from distlineage.dye.scoring.wells import Spans, Wells, first_times
from distlineage.errors import InputError, listed

MOST_STEPS = 2000
FASTEST = 40  # events per cell over the whole experiment: the limit on continuous rates
NEGLIGIBLE = 0.02  # of a well's cells, which a step may leave in generations it cannot reach
VAGUE = 0.3  # a probability's standard error
CANDIDATES_PER_START = 8


def start_times(counts: Counts, model: DyeDilution) -> np.ndarray:
    """For each row, when its condition's process starts."""
    if model.initial is not None or model.start is not None:
        return np.full(len(counts.time), float(model.start or 0))
    return first_times(counts)


class Layout(Wells):
    """The model over these wells, with one time step and one lag."""

    kernels = compiled_for(fill_moments, scratch_for)
    parameters: Parameters

    def __init__(
        self,
        counts: Counts,
        model: DyeDilution,
        fixed: Mapping[str, Any],
        noise: str,
        timestep: float,
        lag: float,
    ) -> None:
        super().__init__(counts, model, fixed, noise)
        self.lag, self._start = lag, start_times(counts, model)
        if not (counts.time > self._start).any():
            raise InputError(
                "The counts have no time after the start. Add later times, or give "
                "`model.initial`, the cells at time 0."
            )
        self.timestep = (
            float((counts.time - self._start).max()) / FASTEST if model.continuous else timestep
        )
        groups = model.groups().values()
        self.size = max(self.size, *(max(groupings[0]) + 1 for groupings in groups))
        self.periods = sorted({first for groupings in groups for first in groupings[1]})
        # With noise, the measured start is uncertain too, so its size is fitted with the rest.
        self.parameters = Parameters(
            model, counts.conditions, fixed, NOISE_TERMS[noise], self._measures_start, self.timestep
        )
        self._first = self._first_states()
        self._origins = dict(zip(counts.condition.tolist(), self._start.tolist(), strict=True))
        self._observe(self._start)
        self.process = self._process()

    def over(self, counts: Counts) -> "Layout":
        return Layout(counts, self.model, self.fixed, self.noise, self.timestep, self.lag)

    def _first_states(self) -> np.ndarray:
        return np.array([self._first_state(name) for name in self.counts.conditions])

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

    def _legs(self, condition: int, end: float) -> list[tuple[float, int, bool]]:
        """Steps run from the end of the lag. A last step cut short has scaled probabilities."""
        start = self._origins[self.counts.conditions[condition]]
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

    def _process(self) -> Process:
        legs = [self._legs(*point) for point in self.points]
        flat = [leg for point_legs in legs for leg in point_legs]
        return Process(
            *self.parameters.indices(self.periods, self.size),
            self._first,
            np.array([condition for condition, _ in self.points]),
            np.cumsum([0, *map(len, legs)]),
            np.array([length for length, _, _ in flat], float),
            np.array([period for _, period, _ in flat], np.int64),
            np.array([may_divide for _, _, may_divide in flat], float),
            self.model.continuous,
        )

    def _at_points(self, condition: int, points: slice) -> tuple[Process, np.ndarray]:
        whole = self.process
        legs = whole.leg_offsets[points.start : points.stop + 1]
        used = whole.position[condition], whole.fraction[condition], whole.scale[condition]
        part = whole._replace(condition=whole.condition[points], leg_offsets=legs)
        return part, np.concatenate(used, axis=None)

    def _spans(self, rows: np.ndarray, condition: int, time: float) -> Spans:
        generation = self.counts.generation[rows]
        spans, position = super()._spans(rows, condition, time)
        divisions = sum(may for *_, may in self._legs(condition, time))
        reach = int(np.flatnonzero(self._first[condition])[-1])
        reach += divisions * (self.size if self.model.continuous else 1)
        self.unreachable[rows] = generation > reach
        if not self.pools:
            return spans, position
        kept = int((generation <= reach).sum())
        position[kept:] = kept - 1 if reach in generation else -1
        return spans[:kept], position

    @property
    def pools(self) -> bool:
        """Whether cells beyond the steps' reach are pooled; additive noise can account for them."""
        return "noise.sd" not in NOISE_TERMS[self.noise]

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

    def excess(self) -> float:
        """The share of cells beyond the steps' reach. Pooling them flatters a long step."""
        return max(self.unreachable_share() - NEGLIGIBLE, 0) * self.pools

    def starts(self, seen: Observations, count: int, rng: np.random.Generator) -> np.ndarray:
        candidates = self.parameters.random_starts(CANDIDATES_PER_START * count, rng)
        outcomes = self.kernels.score_starts(*self.whole(seen), candidates, 0)
        return candidates[np.argsort(outcomes[:, :2].sum(axis=1))[:count]]

    def draw(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return draw_generations(self.process, self.parameters.typical, points, rng)

    def settings(self) -> dict[str, Any]:
        return {
            "timestep": "continuous" if self.model.continuous else self.timestep,
            "lag": self.lag,
            "generation_groups": list(self.model.generation_groups),
            "step_groups": list(self.model.step_groups),
        }

    def trial(self) -> dict[str, float]:
        return {"timestep": self.timestep, "lag": self.lag, "unreachable": self.unreachable_share()}

    def remedy(self) -> str:
        cyton = 'Try the model "cyton", in which cells wait, divide, stop and die'
        if len(self.periods) > 1:
            return f"{cyton}, or add groups."
        return f'{cyton}, or set `model.lag`, `generation_groups` and `step_groups` to "auto".'

    def doubts(self, beta: np.ndarray, sd: np.ndarray) -> list[str]:
        doubts, share = [], self.unreachable_share()
        if vague := [self.parameters.names[i] for i in self.parameters.limits.free[sd > VAGUE]]:
            doubts.append(
                f"The counts cannot identify {listed(vague)}. Fix such a parameter under "
                "[parameters], or change the model's groups or lag."
            )
        if share >= NEGLIGIBLE or (share and self.pools):
            treated = (
                "pooled into the last one that it can"
                if self.pools
                else "counted as measurement noise"
            )
            advice = " Shorten `model.timestep` or `model.lag`." if share > NEGLIGIBLE else ""
            doubts.append(
                f"Up to {100 * share:.2g}% of a well's cells are in generations that a step of "
                f"{self.timestep:g} cannot reach; they were {treated}.{advice}"
            )
        return doubts
