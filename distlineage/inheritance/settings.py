"""The [method] table of a run, for `saem`."""

from dataclasses import dataclass
from typing import ClassVar

from distlineage.settings import check_choice, check_integer


@dataclass(frozen=True)
class SAEM:
    """Estimate how cells' rates vary and are inherited, by maximum likelihood.

    `covariance` is that of a daughter's departure from her mother: "diagonal" or "full". `noise`
    is "additive", "proportional" or "combined". Each chain stops when the estimates have
    converged, or after `max_iterations` iterations over the cells.
    """

    name: ClassVar[str] = "saem"
    covariance: str = "diagonal"
    noise: str = "additive"
    chains: int = 2
    max_iterations: int = 20_000

    def __post_init__(self) -> None:
        check_choice("method.covariance", self.covariance, ("diagonal", "full"))
        check_choice("method.noise", self.noise, ("additive", "proportional", "combined"))
        check_integer("method.chains", self.chains, 1, 1024)
        check_integer("method.max_iterations", self.max_iterations, 1)
