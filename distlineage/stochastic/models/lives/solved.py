"""Built-in models that integrate their own lives, far faster than particles could.

They are still ordinary models, whose functions say what they are. So the general filter gives an
independent answer, and takes over as soon as a user replaces one of those functions.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from distlineage.lineages.forest import Forest
from distlineage.stochastic.models.lives.timed import Timed
from distlineage.stochastic.models.protocol import RATES, Model
from distlineage.user_code.digest import NEVER_DIGESTED
from distlineage.user_code.trial import Function

ROLES = ("root", "advance", "divide", "born", "log_density", "observe", *RATES)


class Solver(Protocol):
    """For one forest of life points, in which no cell buds and a cell's last point is her end."""

    def terms(self, thetas: np.ndarray, keys: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Log-likelihoods as (theta, tree). With no `samples` for a tree, hers may be rough."""

    def states(self, theta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One draw from the posterior, per segment."""


@dataclass(frozen=True)
class Solution:
    solver: Callable[[Forest], Solver]
    exact: bool
    why: str
    lifetime: Function  # (x, p, rng) -> her age at her end, and her fate
    read_at_end: bool = False  # if so, the readings describe the life, and only the solver serves


@dataclass(frozen=True, eq=False)
class SolvedModel(Model):
    solution: Solution | None = field(default=None, repr=False, metadata=NEVER_DIGESTED)
    ordered: tuple[str, ...] = ()  # parameters whose owners could trade names, from least up
    solved_for: Any = field(default=None, repr=False, metadata=NEVER_DIGESTED)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solved_for is None:
            object.__setattr__(self, "solved_for", _described(self))


def _described(model: Model) -> tuple[Any, ...]:
    return list(model.parameters), *(getattr(model, role) for role in ROLES)


def solution_of(model: Model) -> Solution | None:
    """None also if a user has changed the model."""
    source = model.source if isinstance(model, Timed) else model
    if isinstance(source, SolvedModel) and source.solved_for == _described(source):
        return source.solution
    return None
