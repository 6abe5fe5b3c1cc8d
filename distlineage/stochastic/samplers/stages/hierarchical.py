"""The stages for many conditions or movies, around the moves of `blocks.py`.

SMC would be slow in so many dimensions, so it fits all terms with the same values. The blocks then
part during warm-up, which goes on until the chains agree. There is no tempering.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp

from distlineage.stochastic.samplers.blocks import BlockMoves
from distlineage.stochastic.samplers.convergence import mixing
from distlineage.stochastic.samplers.evidence import Evidence, variance_of_log_mean
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.kernels import Chains
from distlineage.stochastic.samplers.stages.base import Known, Setup, Stage
from distlineage.stochastic.samplers.stages.warm_up import FIRST_ROUND, WarmUp, may_end

FEWEST_WEIGHTS, MOST_WEIGHTS, WEIGHTS_A_STEP, PRECISE = 160, 1600, 8, 0.1


class Unpooling(Stage):
    """Each block is scattered a little, as if it had fitted its own share of the data."""

    label = "search"

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        return cls(setup, known)

    def step(self, rng: np.random.Generator) -> bool:
        hierarchy, pooled = self.setup.hierarchy, self.known.target
        assert hierarchy is not None and self.known.points is not None
        z, unknown = pooled.untied(self.known.points), hierarchy.spreads
        if hierarchy.conditions:
            local = z[:, hierarchy.conditions.coordinates]
            departures = rng.permuted(local - local.mean(axis=0), axis=0)
            z[:, hierarchy.conditions.coordinates] += departures
        if hierarchy.movies:
            unknown = np.append(unknown, hierarchy.movies.coordinates)
        z[:, unknown] = 0.1 * rng.standard_normal((len(z), len(unknown)))
        self.learn(points=z, target=replace(pooled, ties=None, references=None, by_term=True))
        return True


class BlockWarmUp(WarmUp):
    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        assert setup.hierarchy is not None and known.points is not None
        by_chain = known.points.reshape(setup.settings.chains, -1, known.target.dimension)
        chains = Chains.at(by_chain[:, :1].copy(), known.target, rng)
        known = replace(
            known, chains=chains, moves=BlockMoves(setup.hierarchy).fitted(known.points)
        )
        return cls(setup, known, History.empty(chains, FIRST_ROUND, all_rungs=True))

    def work(self, rng: np.random.Generator) -> None:
        history, target = self.history, self.known.target
        chains, moves = self.known.chains, self.known.moves
        assert chains is not None and isinstance(moves, BlockMoves)
        if not history.full:
            chains, info, moves = moves.sweep(
                rng, chains, target, history.length, adapting=True, noisy=target.in_use.noisy
            )
            history.add(chains, info)
            self.learn(chains=chains, moves=moves)
            return
        length = history.length
        points = history.points(length // 4)
        self.learn(points=points, moves=moves.fitted(points))
        r_hat = mixing(target.space.reported(history.cold()[:, length // 4 :])).r_hat.max()
        if may_end(length, r_hat):  # never after the first round, so any surrogate has been left
            self.end()
            return
        self.next_round(2 * length)
        if target.likelihood.noisy:
            self.retune(points)


@dataclass(eq=False)
class BlockEvidence(Stage):
    label = "evidence"
    estimates: list[float] = field(default_factory=list)

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        return cls(setup, known)

    def step(self, rng: np.random.Generator) -> bool:
        moves, target = self.known.moves, self.known.target
        assert isinstance(moves, BlockMoves)
        stream = self.setup.streams.generator("evidence", len(self.estimates))
        self.estimates += [moves.log_evidence(target, stream) for _ in range(WEIGHTS_A_STEP)]
        logs, count = np.array(self.estimates), len(self.estimates)
        mean = logsumexp(logs) - np.log(count)
        sd = np.sqrt(variance_of_log_mean(np.exp(logs - mean), count))
        self.learn(evidence=Evidence(mean, sd))
        return (count >= FEWEST_WEIGHTS and sd < PRECISE) or count >= MOST_WEIGHTS
