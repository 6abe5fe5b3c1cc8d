"""Make the draws that are kept, with all adaptation stopped.

Unless `draws` is set, this goes on until they have converged. If they mix very slowly, they are
worth more as warm-up, since they show the shape that the proposal missed. A finer one is then
fitted to them, and Metropolis starts over.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distlineage.stochastic.samplers.convergence import GOOD_R_HAT, mixing
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.kernels import Chains
from distlineage.stochastic.samplers.stages.base import Known, MarkovStage, Progress, Setup, Stage

FIRST_CHECK, MOST_DRAWS = 400, 20_000
FIRST_RESTART, SLOW = 1500, 4  # start over if this many draws are under 1 / SLOW of those needed
WANTED_ESS = 1000  # posterior means are then within 3% of a posterior sd


@dataclass(eq=False)
class Drawing(Stage):
    label = "sample"
    growth: ClassVar[tuple[float, float]]  # of the draws between two checks: the least and the most
    expected: int = 0

    @classmethod
    def _with_room(cls, setup: Setup, known: Known) -> Self:
        assert known.chains is not None
        size = setup.settings.draws or FIRST_CHECK
        draws = known.draws or History.empty(known.chains, size, all_rungs=False)
        return cls(setup, replace(known, draws=draws), expected=draws.capacity)

    @property
    def draws(self) -> History:
        assert self.known.draws is not None
        return self.known.draws

    def trace(self) -> History:
        return self.draws

    def progress(self) -> Progress:
        tries = self.known.restarts + 1
        label = f"{self.label}, try {tries}" if tries > 1 else self.label
        return Progress(label, self.draws.length, self.expected)

    def _has_enough(self, rng: np.random.Generator) -> bool:
        """Once the room is full. If not, this makes more room or starts over."""
        draws, length = self.draws, self.draws.length
        if self.setup.settings.draws or length >= MOST_DRAWS:
            return True
        mixed = mixing(self.known.target.space.reported(draws.cold()))
        effective = min(mixed.ess_bulk.min(), 2 * mixed.ess_tail.min())
        if mixed.r_hat.max() <= GOOD_R_HAT and effective >= WANTED_ESS:
            return True
        needed = length * max(WANTED_ESS / max(effective, 1), 1) * 1.05
        if needed > SLOW * length and length >= FIRST_RESTART * 2**self.known.restarts:
            self._start_over(rng)
            return False
        least, most = length * np.array(self.growth)
        self.expected = int(min(max(needed, least), MOST_DRAWS))
        draws.resize(min(self.expected, int(most)))
        return False

    def _start_over(self, rng: np.random.Generator) -> None:
        known, length = self.known, self.draws.length
        assert known.moves is not None and known.chains is not None
        self.expected = length
        self.learn(
            moves=known.moves.refitted(self.draws, rng),
            restarts=known.restarts + 1,
            warm_up=known.warm_up + length,
            draws=History.empty(known.chains, length // 2, all_rungs=False),
        )


class ImportanceDrawing(Drawing):
    """If the weights prove too uneven it gives up, and leaves the draws to Metropolis."""

    growth = 1.05, 1.2

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        return cls._with_room(setup, known) if known.weighted else None

    def step(self, rng: np.random.Generator) -> bool:
        weighted, draws, restarts = self.known.weighted, self.draws, self.known.restarts
        assert weighted is not None
        if weighted.draws < draws.capacity:
            stream = self.setup.streams.generator("importance", weighted.batches)
            self.learn(target=weighted.add_batch(self.known.target, stream))
        weighted.fill(draws)
        if weighted.is_poor:
            self.learn(warm=False, draws=None, restarts=restarts + 1)
        elif draws.full and self._has_enough(rng):
            self.learn(evidence=weighted.evidence())
            return True
        if self.known.restarts == restarts:
            return False
        assert self.known.chains is not None
        last = draws.z[draws.length - 1][:, None] if draws.length else self.known.chains.z
        stream = self.setup.streams.generator("after importance")
        self.learn(weighted=None, chains=Chains.at(last, self.known.target, stream))
        return True


class MarkovDrawing(Drawing, MarkovStage):
    growth = 1.15, 2.0

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        return None if known.weighted else cls._with_room(setup, known)

    def step(self, rng: np.random.Generator) -> bool:
        self.iterate(self.draws)
        return self.draws.full and self._has_enough(rng)
