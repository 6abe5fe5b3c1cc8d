"""Find the posterior by tempered SMC, and try the likelihood there."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distlineage.stochastic.contract import Goal
from distlineage.stochastic.samplers.smc import Population
from distlineage.stochastic.samplers.stages.base import Known, Progress, Setup, Stage
from distlineage.stochastic.samplers.target import PILOT_POINTS, Target, references_for

ADAPT_EVERY = 4  # temperatures
HOTTEST_TUNED = 0.01  # the beta below which no effort would tame the noise
NOISIEST = 1.5  # the sd of an estimate, times beta
WORST_SURROGATE = 2.0  # the sd of its error, times beta


@dataclass(eq=False)
class Exploration(Stage):
    """Heat hides errors. So it starts on any surrogate, and spends more only as it cools."""

    label = "search"
    population: Population | None = None

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        if known.population:
            return None
        guesses = 0.5 * rng.standard_normal((PILOT_POINTS, known.target.dimension))
        target = known.target.adapted(guesses, rng, tolerance=math.inf)
        return cls(setup, Known(replace(target, on_surrogate=bool(target.likelihood.surrogate))))

    def step(self, rng: np.random.Generator) -> bool:
        population, target = self.population, self.known.target
        if population is None:
            self.population = Population.from_prior(target, self.setup.settings.chains, rng)
        elif not population.is_spread:
            population.move(target, rng)
        else:
            population.remember()
            if population.beta == 1:
                target = replace(target, on_surrogate=False)
                self.learn(target=target, population=population, points=population.points)
                return True
            population.cool(rng)
            if target.likelihood.noisy:
                target = _retuned(_readapted(target, population, rng), population, rng)
        self.learn(target=target)
        return False

    def progress(self) -> Progress:
        """The work is taken as even in log temperature."""
        population = self.population
        if population is None or len(population.betas) < 2:
            return Progress(self.label, 0.0, 1.0)
        hottest = min(math.log(population.betas[1]), -1e-9)
        return Progress(self.label, 1 - math.log(population.beta) / hottest, 1.0)

    def metrics(self) -> dict[str, float]:
        population = self.population
        return {"search.beta": population.beta} if population and not population.moves else {}


def _readapted(target: Target, population: Population, rng: np.random.Generator) -> Target:
    """The likelihood follows the members. Its surrogate serves unless the error shows."""
    if len(population.betas) % ADAPT_EVERY and population.beta < 1:
        return target
    points = population.points[population.likelier_half]
    adapted = target.adapted(points, rng, tolerance=1 / population.beta)
    if adapted is not target:
        close = population.beta * adapted.surrogate_error(points, rng) < WORST_SURROGATE
        adapted = replace(adapted, on_surrogate=close)
        population.estimate_again(adapted, rng)
    return adapted


def _retuned(target: Target, population: Population, rng: np.random.Generator) -> Target:
    if target.on_surrogate or (population.beta < HOTTEST_TUNED and not target.correlated):
        return target
    goal, tuned = Goal(NOISIEST / population.beta, provisional=True), target
    if target.likelihood.noise_sd >= goal.sd:
        points = population.points[population.likelier_half]
        tuned, _ = target.tuned(points, goal, rng, population.z)
    elif target.correlated:
        tuned = replace(target, references=references_for(population.z))
    if tuned is not target:
        population.estimate_again(tuned, rng)
    return tuned


class Validation(Stage):
    """If this overturns the likelihood, what was explored with it is forgotten."""

    label = "check likelihood"

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        return cls(setup, known)

    def step(self, rng: np.random.Generator) -> bool:
        points = self.known.points
        assert points is not None
        target = self.known.target.adapted(points, rng)
        thetas = target.theta(rng.choice(points, 4 * PILOT_POINTS))
        likelihood, overturned = target.likelihood.validated(thetas, rng)
        self.learn(target=replace(target, likelihood=likelihood, references=None))
        if overturned:
            self.learn(population=None, points=None)
        return True
