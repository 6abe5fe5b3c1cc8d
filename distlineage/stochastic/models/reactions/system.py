"""All that a network's model was made from, by which its likelihood is chosen and computed."""

from dataclasses import dataclass

from distlineage.stochastic.models.declarations import Feature
from distlineage.stochastic.models.protocol import Model, declared
from distlineage.stochastic.models.reactions.laws import Law
from distlineage.stochastic.models.reactions.network import Network


@dataclass(frozen=True)
class ReactionSystem(Feature):
    network: Network
    signals: list[Law]  # per channel, like the next
    noises: list[Law]
    copied: tuple[bool, ...]  # per species
    burn_in: int  # generations before a root; 0 if she starts from `initial`
    any_age: bool
    leaps: bool
    most_events: int

    @property
    def start(self) -> list[Law]:
        """The counts to start from, and last the time between divisions before a root."""
        return [*self.network.start, ("parameter", "cycle") if self.burn_in else ("number", 0.0)]

    @property
    def propensities(self) -> list[Law]:
        return [self.network.guarded(reaction) for reaction in self.network.reactions]


def system_of(model: Model) -> ReactionSystem | None:
    return declared(model, ReactionSystem)
