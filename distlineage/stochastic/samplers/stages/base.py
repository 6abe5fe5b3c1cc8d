"""What a stage is, and what passes from one stage to the next."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from distlineage.results.checkpoint import SUPPLIED
from distlineage.stochastic.samplers.evidence import Evidence
from distlineage.stochastic.samplers.hierarchy import Hierarchy
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.importance import WeightedDraws
from distlineage.stochastic.samplers.kernels import Chains, Info
from distlineage.stochastic.samplers.moves import Moves
from distlineage.stochastic.samplers.settings import PMMH
from distlineage.stochastic.samplers.smc import Population
from distlineage.stochastic.samplers.speculation import Speculative
from distlineage.stochastic.samplers.streams import Streams
from distlineage.stochastic.samplers.target import Target

FORESIGHT = 32  # iterations


class Setup(NamedTuple):
    """What stays the same throughout a fit."""

    settings: PMMH
    streams: Streams
    hierarchy: Hierarchy | None = None


@dataclass(frozen=True, eq=False)
class Known:
    """The results of the stages so far, in the order in which they are found."""

    target: Target
    population: Population | None = None
    points: np.ndarray | None = None  # the best draws from the posterior that there are yet
    chains: Chains | None = None
    moves: Moves | None = None
    tried_adaptive_importance: bool = False
    warm: bool = False
    warm_up: int = 0  # iterations
    restarts: int = 0  # how often draws were given up
    weighted: WeightedDraws | None = None  # if importance sampling makes the draws
    draws: History | None = None
    evidence: Evidence | None = None


class Progress(NamedTuple):
    label: str
    done: float = 0
    total: float | None = None


@dataclass(eq=False)
class Stage(ABC):
    """Its fields are all that it needs to go on, so a fit can stop after any step."""

    label: ClassVar[str]
    setup: Setup = field(metadata=SUPPLIED)
    known: Known

    @classmethod
    @abstractmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        """None if there is no need for this stage."""

    @abstractmethod
    def step(self, rng: np.random.Generator) -> bool:
        """Do a little work. Returns true once the stage is over."""

    def progress(self) -> Progress:
        return Progress(self.label)

    def trace(self) -> History | None:
        """The iterations under way, if there are any."""
        return None

    def metrics(self) -> dict[str, float]:
        """What to record of the step just taken, if it was no iteration."""
        return {}

    def learn(self, **results: Any) -> None:
        self.known = replace(self.known, **results)


class MarkovStage(Stage):
    """A stage that runs the chains."""

    _speculative: Speculative | None = None

    def iterate(self, history: History) -> Info:
        """Iterations are numbered through the whole fit, and each has its own random stream."""
        target, chains, moves = self.known.target, self.known.chains, self.known.moves
        assert chains is not None and moves is not None
        streams, first, now = self.setup.streams, self.known.warm_up, history.length
        if self._speculative is None or self._speculative.target is not target:
            self._speculative = Speculative(target)
        foreseen = (
            moves.foreseen(streams.generator("moves", first + later), chains, target, later)
            for later in range(now + 1, min(now + FORESIGHT, history.capacity))
        )
        self._speculative.coming = filter(None, foreseen)
        rng = streams.generator("moves", first + now)
        moved, info = moves.step(rng, chains, self._speculative, now)
        history.add(moved, info)
        self.learn(chains=moved)
        return info
