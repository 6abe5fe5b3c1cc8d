"""All that a network's model was made from, by which its likelihood is chosen and computed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from distlineage.stochastic.models.protocol import Model, has_rates
from distlineage.stochastic.models.reactions.laws import Law
from distlineage.stochastic.models.reactions.network import Network
from distlineage.user_code.digest import NEVER_DIGESTED


@dataclass(frozen=True)
class Scheme:
    network: Network
    signals: list[Law]  # per channel, like the next
    noises: list[Law]
    copied: tuple[bool, ...]  # per species
    burn_in: int  # generations before a root; 0 if she starts from `initial`
    any_age: bool
    leaps: bool
    most_events: int
    functions: Mapping[str, Any] = field(default_factory=dict)

    @property
    def start(self) -> list[Law]:
        """The counts to start from, and last the time between divisions before a root."""
        return [*self.network.start, ("parameter", "cycle") if self.burn_in else ("number", 0.0)]

    @property
    def propensities(self) -> list[Law]:
        return [self.network.guarded(reaction) for reaction in self.network.reactions]


@dataclass(frozen=True, eq=False)
class NetworkModel(Model):
    scheme: Scheme | None = field(default=None, repr=False, metadata=NEVER_DIGESTED)


def scheme_of(model: Model) -> Scheme | None:
    """None also for a network whose functions a user has replaced, or added to."""
    scheme = model.scheme if isinstance(model, NetworkModel) else None
    if scheme is None or model.born or model.guide or has_rates(model):
        return None
    same = all(getattr(model, role) is own for role, own in scheme.functions.items())
    return scheme if same else None
