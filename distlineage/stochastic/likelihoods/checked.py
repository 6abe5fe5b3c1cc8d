"""What the exact likelihoods share that check themselves at every evaluation."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from distlineage.stochastic.likelihoods.base import Report, TreeLikelihood
from distlineage.stochastic.likelihoods.particle import ParticleLikelihood
from distlineage.stochastic.likelihoods.workers.placement import Piece
from distlineage.stochastic.likelihoods.workers.shard import Effort


@dataclass(frozen=True, eq=False, kw_only=True)
class CheckedLikelihood(TreeLikelihood):
    """Where the check fails for a tree, a particle filter estimates her term instead."""

    origin, smooths = "derived", True
    work_at_a_reading = 20.0

    @property
    @abstractmethod
    def fallback(self) -> ParticleLikelihood: ...

    @abstractmethod
    def is_exact(self, thetas: np.ndarray) -> bool:
        """Whether every tree passes the check at these parameters."""

    def effort_for(self, piece: Piece) -> Effort:
        return self.fallback.effort_for(piece)

    def report(self, thetas: np.ndarray, rng: np.random.Generator) -> Report:
        report = super().report(thetas, rng)
        if not self.is_exact(thetas):
            report.diagnostics["reason"] += (
                ", but for some draws, whose likelihood particles estimated"
            )
        return report
