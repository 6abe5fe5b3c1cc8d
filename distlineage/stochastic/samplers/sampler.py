"""A fit as a list of stages, which it passes through in order, skipping those it does not need.

Every step draws from a named stream, by its number. So a fit that is resumed after any step goes
on exactly as it would have. The draws and the evidence have streams that do not depend on how many
steps came before, so extending a finished fit gives what asking for more at the start would have.
"""

from dataclasses import dataclass, replace

from distlineage.errors import InputError
from distlineage.stochastic.contract import Likelihood
from distlineage.stochastic.samplers.stages.base import Known, Setup, Stage
from distlineage.stochastic.samplers.stages.drawing import (
    Drawing,
    ImportanceDrawing,
    MarkovDrawing,
)
from distlineage.stochastic.samplers.stages.evidence import BridgeEvidence, CorrelatedEvidence
from distlineage.stochastic.samplers.stages.exploration import Exploration, Validation
from distlineage.stochastic.samplers.stages.hierarchical import (
    BlockEvidence,
    BlockWarmUp,
    Unpooling,
)
from distlineage.stochastic.samplers.stages.tuning import FirstTuning
from distlineage.stochastic.samplers.stages.warm_up import JointWarmUp
from distlineage.stochastic.samplers.target import Space, Target

JOINT: tuple[type[Stage], ...] = (
    Exploration,
    Validation,
    Exploration,  # if the likelihood was overturned
    FirstTuning,  # if it is noisy
    JointWarmUp,
    ImportanceDrawing,  # if the likelihood is costly, and the proposal good
    JointWarmUp,  # if that gave up early
    MarkovDrawing,  # unless importance sampling made the draws
    BridgeEvidence,
    CorrelatedEvidence,
)
HIERARCHICAL: tuple[type[Stage], ...] = (
    Exploration,
    Validation,
    Exploration,
    Unpooling,
    FirstTuning,
    BlockWarmUp,
    MarkovDrawing,
    BlockEvidence,
)


@dataclass(eq=False)
class State:
    stage: Stage  # the last one, once the fit is finished
    position: int = 0  # in the list of stages
    steps: int = 0

    @property
    def known(self) -> Known:
        return self.stage.known


class Sampler:
    def __init__(self, setup: Setup) -> None:
        if setup.hierarchy and setup.settings.rungs not in (None, 1):
            raise InputError(
                "With so many values under [vary] there is no tempering. Remove "
                "`method.temperatures`."
            )
        self.setup, self._stages = setup, HIERARCHICAL if setup.hierarchy else JOINT

    def start(self, space: Space, likelihood: Likelihood) -> State:
        ties = self.setup.hierarchy.pooled() if self.setup.hierarchy else None
        known = Known(Target(space, likelihood, ties=ties))
        stage = self._stages[0].begin(self.setup, known, self.setup.streams.generator("stages"))
        assert stage is not None
        return State(stage)

    def is_finished(self, state: State) -> bool:
        return state.position == len(self._stages)

    def step(self, state: State) -> None:
        state.steps += 1
        if state.stage.step(self.setup.streams.generator("steps", state.steps)):
            self._enter(state, state.known, state.position + 1)

    def extend(self, state: State) -> None:
        """Take up the drawing again, if the settings ask for more draws than there are."""
        draws, wanted = state.known.draws, self.setup.settings.draws
        if draws and wanted and wanted > draws.length:
            draws.resize(wanted)
            first = next(n for n, stage in enumerate(self._stages) if issubclass(stage, Drawing))
            self._enter(state, replace(state.known, evidence=None), first)

    def _enter(self, state: State, known: Known, first: int) -> None:
        for position in range(first, len(self._stages)):
            rng = self.setup.streams.generator("stages", position)
            if stage := self._stages[position].begin(self.setup, known, rng):
                state.stage, state.position = stage, position
                return
        state.position = len(self._stages)
