"""The particle filter under a `Guide` that the model's author wrote."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distlineage.lineages.forest import Forest
from distlineage.stochastic.likelihoods.allocation import Allotment, Policy
from distlineage.stochastic.likelihoods.filtering.piece_filter import FilterOptions
from distlineage.stochastic.likelihoods.particle import ParticleLikelihood
from distlineage.stochastic.likelihoods.request import Request
from distlineage.stochastic.likelihoods.smoothing.pairwise import PairwiseSmoother

PARTICLES, DRAWS, RUNS = 1024, 128, 4  # of the smoother from which the guide learns


@dataclass(frozen=True, eq=False, kw_only=True)
class WrittenGuideFilter(ParticleLikelihood):
    @classmethod
    def offer(cls, request: Request) -> Self | None:
        problem = request.problem
        if not (problem.model.guide and problem.settings.guided):
            return None
        return cls(
            problem=problem,
            method=request.method("pairwise"),
            why="the model has a guide of its own",
            allotment=Allotment.initial(problem),
        )

    @property
    def options(self) -> FilterOptions:
        return FilterOptions(self.method, written_guide=True)

    @property
    def policy(self) -> Policy:
        """Such a guide does not look beyond a division, so it leaves much to the start."""
        return Policy(mothers_share=0.5 if self.method == "pairwise" else 0.0)

    def adapted(self, thetas: np.ndarray, rng: np.random.Generator, guessed: bool = False) -> Self:
        guide = self.problem.model.guide
        if not (guide and guide.learns and self.problem.linked) or guessed:
            return self
        variable = self.problem.model.states.index(guide.learns)
        # The smoother is itself guided, so the very first hints only lead to better ones.
        learner = self if len(self.hints) else self._with_means(variable, thetas, rng)
        return learner._with_means(variable, thetas, rng)

    def _with_means(self, variable: int, thetas: np.ndarray, rng: np.random.Generator) -> Self:
        """Per reading, that state's mean at the reading before and at this one; nan if unknown."""
        forest = self.problem.forest
        mean = np.full(len(forest.time), np.nan)
        for divisions in self.problem.divisions_by_tree():
            smoother = PairwiseSmoother(self.filter_on(divisions, "pairwise"), PARTICLES)
            if smoother.particles and len(smoother.readings):
                runs = [smoother.draw(thetas[i % len(thetas)], DRAWS, rng) for i in range(RUNS)]
                if means := [run[..., variable].mean(axis=1) for run in runs if run is not None]:
                    mean[smoother.readings] = np.mean(means, axis=0)
        before = np.append(mean, np.nan)[_previous_reading(forest)]
        return self.with_hints(np.column_stack([before, mean]))


def _previous_reading(forest: Forest) -> np.ndarray:
    previous = np.arange(len(forest.time)) - 1
    last = np.append(np.where(forest.stop > forest.first, forest.stop - 1, -1), -1)
    seen = forest.stop > forest.first
    previous[forest.first[seen]] = last[np.repeat(forest.mother, 2)[seen]]
    return previous
