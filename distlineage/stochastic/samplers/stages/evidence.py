"""Any further work that the evidence needs, once the draws are made."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from distlineage.stochastic.samplers.evidence import ReferenceChain, bridge
from distlineage.stochastic.samplers.stages.base import Known, Progress, Setup, Stage
from distlineage.stochastic.samplers.tempering import TemperedMoves

CORRELATED_STEPS = 120


class BridgeEvidence(Stage):
    label = "evidence"

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        return None if known.evidence or known.target.correlated else cls(setup, known)

    def step(self, rng: np.random.Generator) -> bool:
        assert self.known.draws is not None and isinstance(self.known.moves, TemperedMoves)
        self.learn(evidence=bridge(self.known.draws, self.known.moves.proposal))
        return True


@dataclass(eq=False)
class CorrelatedEvidence(Stage):
    label = "evidence"
    reference: ReferenceChain
    log_ratios: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        if known.evidence:
            return None
        assert known.chains is not None
        return cls(setup, known, ReferenceChain.unweighed(known.chains.auxiliary[:, 0]))

    def step(self, rng: np.random.Generator) -> bool:
        target, moves, draws = self.known.target, self.known.moves, self.known.draws
        assert isinstance(moves, TemperedMoves) and draws and target.references
        stream = self.setup.streams.generator("evidence", len(self.log_ratios))
        self.log_ratios.append(self.reference.log_ratios(moves.proposal, target, stream))
        if len(self.log_ratios) < CORRELATED_STEPS:
            return False
        ratios = np.array(self.log_ratios)
        self.learn(evidence=self.reference.evidence(ratios, draws, target.references))
        return True

    def progress(self) -> Progress:
        return Progress(self.label, len(self.log_ratios), CORRELATED_STEPS)
