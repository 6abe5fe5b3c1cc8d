"""Kernels together with what warm-up has learned for them: one iteration of a Markov chain."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.kernels import Chains, Density, Info


class Moves(ABC):
    @property
    def betas(self) -> np.ndarray:
        return np.ones(1)

    @property
    @abstractmethod
    def description(self) -> str:
        """The method's name, for a result."""

    @abstractmethod
    def step(
        self, rng: np.random.Generator, chains: Chains, target: Density, iteration: int
    ) -> tuple[Chains, Info]: ...

    @abstractmethod
    def refitted(self, history: History, rng: np.random.Generator) -> Self:
        """With finer proposals, from draws that mixed too slowly."""

    def foreseen(
        self, rng: np.random.Generator, chains: Chains, target: Density, iteration: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """What that step will evaluate, if it does not depend on where the chains are by then."""
        return None
