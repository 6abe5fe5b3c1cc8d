"""Give a noisy likelihood the effort that brings its noise down to what the sampler needs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distlineage.stochastic.contract import Goal
from distlineage.stochastic.samplers.stages.base import Known, Setup, Stage

FIRST_SD = 1.05  # of the estimates; the SMC's scattered points overstate it
WORST_SURROGATE = 0.7  # the sd of its error, beyond the noise, with which warm-up can do


@dataclass(eq=False)
class FirstTuning(Stage):
    """Warm-up only fits proposals, so it may then run on a surrogate that is close enough."""

    label = "tune particles"
    rounds: int = 0

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        return cls(setup, known) if known.target.likelihood.noisy else None

    def step(self, rng: np.random.Generator) -> bool:
        points, population = self.known.points, self.known.population
        assert points is not None and population is not None
        likely = points[population.likelier_half]
        target, settled = self.known.target.tuned(likely, Goal(FIRST_SD, self.rounds), rng)
        self.rounds += 1
        if settled:
            allowed = np.hypot(WORST_SURROGATE, target.likelihood.noise_sd)
            target = replace(target, on_surrogate=target.surrogate_error(points, rng) < allowed)
        self.learn(target=target)
        return settled
