"""Warm-up, in rounds of doubling length, after each of which the kernels are fitted again.

The chains know the posterior better than the SMC did, so a noisy likelihood is tuned again at their
draws, between rounds and at the end.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distlineage.stochastic.contract import TARGET_SD, Goal
from distlineage.stochastic.samplers.adaptive_importance import (
    FEWEST_DIMENSIONS,
    MOST_DIMENSIONS,
    AdaptiveImportance,
)
from distlineage.stochastic.samplers.convergence import mixing
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.importance import WeightedDraws
from distlineage.stochastic.samplers.kernels import INDEPENDENCE, Chains
from distlineage.stochastic.samplers.stages.base import Known, MarkovStage, Progress, Setup
from distlineage.stochastic.samplers.tempering import TemperedMoves

FIRST_ROUND, SHORTEST_LAST_ROUND, PATIENT_ROUND, LONGEST_ROUND = 64, 256, 1024, 2048
WARM_R_HAT, DISAGREEING_R_HAT = 1.1, 1.25
CORRELATED_SD = 0.75  # the noise grows with distance from the reference, so the tails have more
GOOD_PROPOSAL = 0.2  # the share of independence proposals that are accepted
TAKEN_BY_ALL = 0.1  # the same in every chain, if none is in another mode


@dataclass(eq=False)
class WarmUp(MarkovStage):
    """The rounds, and the tuning between them. A subclass says what is learned in each."""

    label = "warm-up"
    history: History
    tuning_round: int | None = None  # while the likelihood is being tuned
    ending: bool = False  # so that only that tuning is left

    @abstractmethod
    def work(self, rng: np.random.Generator) -> None: ...

    def step(self, rng: np.random.Generator) -> bool:
        if self.tuning_round is None:
            self.work(rng)
        else:
            self._tune(self.tuning_round, rng)
        return self.ending and self.tuning_round is None

    def progress(self) -> Progress:
        if self.tuning_round is not None:
            return Progress("tune particles")
        rounds = self.history
        return Progress(f"{self.label} of {rounds.capacity}", rounds.length, rounds.capacity)

    def trace(self) -> History | None:
        return self.history if self.tuning_round is None and not self.ending else None

    def next_round(self, length: int) -> None:
        assert self.known.chains is not None
        self.learn(warm_up=self.known.warm_up + self.history.length)
        self.history = History.empty(self.known.chains, length, all_rungs=True)

    def end(self) -> None:
        self.learn(warm=True, warm_up=self.known.warm_up + self.history.length)
        self.ending = True

    def retune(self, points: np.ndarray) -> None:
        self.learn(points=points, target=replace(self.known.target, on_surrogate=False))
        self.tuning_round = 0

    def _tune(self, number: int, rng: np.random.Generator) -> None:
        target, points, chains = self.known.target, self.known.points, self.known.chains
        assert points is not None and chains is not None
        if number == 0:
            target = target.adapted(points, rng)
        sd = CORRELATED_SD if self.ending and target.correlated else TARGET_SD
        target, settled = target.tuned(points, Goal(sd, number), rng)
        self.learn(target=target)
        self.tuning_round = None if settled else number + 1
        if settled:
            self.learn(chains=Chains.at(chains.z, target, rng))


def may_end(length: int, r_hat: float) -> bool:
    return length >= LONGEST_ROUND or (length >= SHORTEST_LAST_ROUND and r_hat < WARM_R_HAT)


@dataclass(eq=False)
class JointWarmUp(WarmUp):
    """Fits a random walk and an independence proposal for all coordinates at once.

    If that proposal does poorly, adaptive importance sampling looks for a better one. If there are
    separate modes, or the chains keep disagreeing, tempering is added. If it does well and
    evaluations are costly, importance sampling will make the draws.
    """

    adaptive: AdaptiveImportance | None = None  # while it runs, and while the chains try its result

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        if known.warm:
            return None
        if known.chains:
            return cls(
                setup, known, History.empty(known.chains, SHORTEST_LAST_ROUND, all_rungs=True)
            )
        assert known.population is not None
        moves, starts = TemperedMoves.after_smc(known.population, setup.settings.rungs or 1, rng)
        chains = Chains.at(starts, known.target, rng)
        known = replace(known, chains=chains, moves=moves)
        return cls(setup, known, History.empty(chains, FIRST_ROUND, all_rungs=True))

    @property
    def _moves(self) -> TemperedMoves:
        assert isinstance(self.known.moves, TemperedMoves)
        return self.known.moves

    @property
    def _acceptance(self) -> np.ndarray:
        return self.history.acceptance_of(INDEPENDENCE)

    def step(self, rng: np.random.Generator) -> bool:
        over = super().step(rng)
        if over and self._suits_importance_sampling():
            support = self.adaptive.effective if self.adaptive else 0.0
            count, target = self.setup.settings.chains, self.known.target
            self.learn(
                weighted=WeightedDraws.begin(self._moves.proposal, count, target, support, rng)
            )
        return over

    def progress(self) -> Progress:
        searching = self.adaptive and not self.adaptive.finished
        return Progress("adapt proposal") if searching else super().progress()

    def work(self, rng: np.random.Generator) -> None:
        history, target = self.history, self.known.target
        tried = history.length == FIRST_ROUND // 2 and not target.on_surrogate
        if self.adaptive and not self.adaptive.finished:
            self._adapt_by_importance(self.adaptive, rng)
        elif history.full:
            self._end_round(rng)
        elif tried and self._suits_importance_sampling():
            self.end()
        else:
            info = self.iterate(history)
            moves = self._moves.with_step_adapted(info, history.length - 1, target.in_use.noisy)
            self.learn(moves=moves)

    def end(self) -> None:
        super().end()
        if self.known.target.likelihood.noisy:
            self.retune(self.history.recent())

    def _end_round(self, rng: np.random.Generator) -> None:
        length = self.history.length
        if self.adaptive and self._acceptance.min() >= TAKEN_BY_ALL:
            self.end()
        elif self.adaptive and length < SHORTEST_LAST_ROUND:
            self.next_round(2 * length)  # a chain in a far tail may yet walk out
        elif self._is_worth_adapting():
            noise = self.known.target.in_use.noise_sd
            self.adaptive = AdaptiveImportance.around(self.history.recent(), noise)
            self.learn(tried_adaptive_importance=True)
            self.next_round(FIRST_ROUND)
        else:
            self.adaptive = None
            self._learn_from_round(rng)

    def _learn_from_round(self, rng: np.random.Generator) -> None:
        history, chains, points = self.history, self.known.chains, self.known.points
        assert chains is not None and points is not None
        length, r_hat = history.length, mixing(history.cold()).r_hat.max()
        self.learn(
            moves=self._moves.with_proposals_adapted(history, points), points=history.points()
        )
        if self._needs_tempering(length, r_hat):
            assert self.known.population is not None
            moves, starts = TemperedMoves.after_smc(self.known.population, None, rng)
            starts[:, 0] = chains.z[:, 0]
            self.learn(moves=moves, chains=Chains.at(starts, self.known.target, rng))
            self.next_round(FIRST_ROUND)
        elif may_end(length, r_hat):
            self.end()
        else:
            moves, chains = self._moves.respaced(chains, history, self.setup.settings.rungs)
            self.learn(moves=moves, chains=chains)
            self.next_round(2 * length)
            if self.known.target.in_use.noisy:
                self.retune(history.recent())

    def _adapt_by_importance(self, adaptive: AdaptiveImportance, rng: np.random.Generator) -> None:
        assert self.known.chains is not None
        adaptive.advance(self.known.target, self.known.chains.auxiliary[0, 0], rng)
        if adaptive.finished:
            best = adaptive.z[np.argsort(-adaptive.log_density)[: len(adaptive.z) // 3]]
            self.learn(moves=self._moves.with_proposal(adaptive.proposals[-1]), points=best)

    def _is_worth_adapting(self) -> bool:
        return (
            not self.known.tried_adaptive_importance
            and len(self._moves.betas) == 1
            and FEWEST_DIMENSIONS <= self.known.target.dimension <= MOST_DIMENSIONS
            and self._acceptance.mean() < GOOD_PROPOSAL
        )

    def _needs_tempering(self, length: int, r_hat: float) -> bool:
        """Chains that merely disagree get longer first, which costs far less than a ladder."""
        if self.setup.settings.rungs or len(self._moves.betas) > 1 or length < SHORTEST_LAST_ROUND:
            return False
        disagree = length >= PATIENT_ROUND and not r_hat < DISAGREEING_R_HAT
        return disagree or self._moves.is_multimodal

    def _suits_importance_sampling(self) -> bool:
        """Cheap likelihoods keep to Metropolis: it costs them little, and its walks explore."""
        return (
            self.known.target.likelihood.costly
            and not self.known.restarts
            and len(self._moves.betas) == 1
            and not self._moves.is_multimodal
            and self._acceptance.mean() >= GOOD_PROPOSAL
            and (not self.adaptive or self._acceptance.min() >= TAKEN_BY_ALL)
        )
