"""The particle filter under a guide that is derived from the model's plain functions.

Near the posterior the guide is set against the bootstrap filter. It is dropped if it does no
better for equal work, if the readings allow distant paths of which it would follow only one, or if
the bootstrap filter finds likelihood that it does not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pyarrow as pa

from distlineage.compiled.vector import VECTOR_BATCH
from distlineage.stochastic.contract import PILOT_POINTS
from distlineage.stochastic.likelihoods import trials
from distlineage.stochastic.likelihoods.allocation import FIRST_COUNT, Allotment
from distlineage.stochastic.likelihoods.base import TreeLikelihood
from distlineage.stochastic.likelihoods.bootstrap import BootstrapFilter
from distlineage.stochastic.likelihoods.guide.moves import Moves, count_moves
from distlineage.stochastic.likelihoods.guide.paths import learn_path, rival_peak
from distlineage.stochastic.likelihoods.guide.regimes import learn_regimes
from distlineage.stochastic.likelihoods.guide.structure import MOVES, Structure
from distlineage.stochastic.likelihoods.guide.tables import Tables
from distlineage.stochastic.likelihoods.guided import MessageGuidedFilter
from distlineage.stochastic.likelihoods.problem import Problem
from distlineage.stochastic.likelihoods.request import Request
from distlineage.stochastic.likelihoods.smoothing.gaussian import gaussian_states
from distlineage.stochastic.likelihoods.trials import PARTICLES, REPEATS, central
from distlineage.stochastic.likelihoods.workers.placement import Piece
from distlineage.stochastic.likelihoods.written_guide import WrittenGuideFilter
from distlineage.stochastic.models.protocol import Model, has_rates

TAILS_AND_TRUST = ((0.0, 1.0), (0.04, 1.0), (0.1, 1.0), (0.04, 0.7), (0.04, 0.3))  # to be tried
LONG_WORK, LONG_REPEATS = 2e7, 8  # particle-readings in the long runs that check the guide
AS_WELL = "the bootstrap filter does as well"
MISSED = 0.2  # log-likelihood, beyond the errors
VIABLE = 4.0  # the variance a tree, in long bootstrap runs, beyond which they are no way out
HOPELESS = 100.0  # the same, beyond which even a guide that may miss something is better


@dataclass(frozen=True, eq=False, kw_only=True)
class DerivedGuideFilter(MessageGuidedFilter):
    structure: Structure

    @classmethod
    def offer(cls, request: Request) -> Self | None:
        if not isinstance(structure := request.structure, Structure):
            return None
        why = (
            f"a guide was derived from the model, as {_not_exact(structure, request.problem.model)}"
        )
        return cls.untuned(request.problem, request.method("unbiased"), structure, why)

    @classmethod
    def untuned(cls, problem: Problem, method: str, structure: Structure, why: str = "") -> Self:
        allotment = Allotment.initial(problem, VECTOR_BATCH if structure.smooth else FIRST_COUNT)
        return cls(
            problem=problem, method=method, why=why, allotment=allotment, structure=structure
        )

    @property
    def guide(self) -> Callable[..., Tables]:
        return partial(Tables, structure=self.structure)

    @property
    def has_smooth_messages(self) -> bool:
        return self.structure.smooth

    @cached_property
    def _moves(self) -> Moves:
        return count_moves(self.problem.forest, self.problem.model.born is not None)

    def hint_rows(self, piece: Piece) -> np.ndarray:
        return self._moves.of(piece.divisions)

    def tables(self) -> Tables:
        return Tables(self.problem.model, self.structure, self.problem.forest)

    def adapted(self, thetas: np.ndarray, rng: np.random.Generator, guessed: bool = False) -> Self:
        if self.structure.gaussian:
            return self
        if self.structure.smooth:
            return self.with_hints(learn_path(self.tables(), central(thetas), self.hints))
        likely, linked = np.vstack([central(thetas), thetas[1:]]), self.method != "pairwise"
        hints = learn_regimes(self.tables(), likely, self.hints, rng, linked=linked)
        return self.with_hints(hints)

    def tried(self, thetas: np.ndarray, rng: np.random.Generator) -> TreeLikelihood:
        if self.structure.gaussian:
            return self
        outcome = self._against_bootstrap(central(thetas), rng)
        if not isinstance(outcome, str):
            return outcome
        request, why = Request(self.problem, thetas), f"the derived guide was dropped, as {outcome}"
        other = WrittenGuideFilter.offer(request) or BootstrapFilter.untuned(
            self.problem, request.method("pairwise")
        )
        return replace(other, why=why).adapted(thetas, rng).tried(thetas, rng)

    def _against_bootstrap(self, theta: np.ndarray, rng: np.random.Generator) -> Self | str:
        """The guide at its best, or else why it should be dropped."""
        problem, thetas = self.problem, np.tile(theta, (REPEATS, 1))
        divisions = trials.smallest_trees(problem, trials.TRIED_READINGS)
        bootstrap = BootstrapFilter.untuned(problem, self.method).filter_on(divisions)
        forest, few = bootstrap.forest, thetas[:LONG_REPEATS]
        many = int(np.clip(LONG_WORK / (LONG_REPEATS * len(forest.time)), PARTICLES, 1 << 14))
        doubt = ""
        if self.structure.smooth and (
            peak := rival_peak(Tables(problem.model, self.structure, forest), theta)
        ):
            cause = (
                f"`log_density` leaves distant values of {problem.model.states[peak[1]]!r} about "
                f"equally likely, as in {problem.lineages.cell_name(forest.cell[2 * peak[0]])}"
            )
            long_runs = bootstrap.by_tree(few, many, rng)
            if trials.variance(long_runs) < HOPELESS * long_runs.shape[1]:
                return f"{cause}, and it would follow only one"
            doubt = (
                f"The derived guide follows one path where {cause}, and the bootstrap filter is "
                "too noisy to check it. The likelihood may be too low. Make the reading tell such "
                "states apart."
            )
        best, guided = replace(self, doubt=doubt)._at_its_best(divisions, thetas, rng)
        equal_work = bootstrap.by_tree(thetas, PARTICLES * _relative_work(self.structure), rng)
        if trials.best([guided, equal_work]):
            return _obstacle(self.structure)
        long_runs = bootstrap.by_tree(few, many, rng)
        missed = trials.excess(long_runs, guided)
        if missed.max() > MISSED:
            missed = trials.excess(long_runs, best.filter_on(divisions).by_tree(few, many, rng))
        if missed.max() <= MISSED:
            return best
        root = forest.cell[::2][forest.mother < 0][missed.argmax()]
        tree = problem.lineages.tree_name(problem.lineages.tree[root])
        finding = f"the bootstrap filter gives {tree} a log-likelihood {missed.max():.1f} higher"
        if trials.variance(long_runs) < VIABLE * long_runs.shape[1]:
            return finding
        doubt = f"The derived guide misses something: {finding}. Check it for tracking errors."
        return replace(best, doubt=doubt)

    def _at_its_best(
        self, divisions: np.ndarray, thetas: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, np.ndarray]:
        """With the tails and trust that do best on these divisions, and its estimates there."""
        variants, estimates = [], []
        for tails, trust in TAILS_AND_TRUST:
            variants.append(replace(self, tails=tails, trust=trust))
            estimates.append(variants[-1].filter_on(divisions).by_tree(thetas, PARTICLES, rng))
            if (
                trials.variance(estimates[0]) * len(self.problem.tree) / len(divisions)
                < trials.EASY
            ):
                break
        best = trials.best(estimates)
        return variants[best], estimates[best]

    def hidden_states(self, thetas: np.ndarray, rng: np.random.Generator) -> pa.Table | None:
        if self.structure.gaussian and self.tables().is_exact(rng.choice(thetas, PILOT_POINTS)):
            return gaussian_states(self.problem, self.structure, thetas, rng)
        return super().hidden_states(thetas, rng)


def _not_exact(structure: Structure, model: Model) -> str:
    states = zip(model.states, structure.levels, strict=True)
    if switches := [repr(name) for name, levels in states if levels]:
        return f"it has the switch {' and '.join(switches)}"
    if not structure.smooth:
        return "some of its draws are not normal"
    if not structure.linear:
        return "its moves are not linear"
    if structure.quadratic:
        return "`likelihood.method` asks for particles"
    if has_rates(model):
        return "it has rates of division or death"
    return "its readings are not linear and Gaussian"


def _relative_work(structure: Structure) -> int:
    """Of a guided particle against one of the bootstrap filter."""
    usage = structure.usage("advance")
    return 2 + (usage.rounds * (usage.normals + 1) if usage.pooled else usage.rounds - 1)


def _obstacle(structure: Structure) -> str:
    for role, usage in zip(MOVES, structure.usages, strict=False):
        if usage.counts:
            return f"`{role}` makes Poisson or binomial draws, which it cannot steer"
    if not structure.linear:
        role = max(MOVES[::-1], key=lambda role: structure.usage(role).rounds)
        return f"`{role}` is too far from linear, and {AS_WELL}"
    return f"`log_density` is too far from Gaussian, or too broad, and {AS_WELL}"
