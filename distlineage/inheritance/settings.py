"""The [method] table of a run, for `saem`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from distlineage.errors import InputError
from distlineage.settings import check_choice, check_integer, is_number


@dataclass(frozen=True)
class SAEM:
    """Estimate how cells' rates vary and are inherited, by maximum likelihood.

    `covariance` is that of a daughter's departure from her mother: "diagonal" or "full". `noise`
    is "additive", "proportional" or "combined". Each chain stops when the estimates have
    converged, or after `max_iterations` iterations over the cells.

    A reading at or beyond the detector's `floor` or `ceiling` counts only as at most, or at least,
    that much. Each is a number, false for no limit, or a list with one of these per channel. Left
    out, it is where the readings pile up, if they do.
    """

    name: ClassVar[str] = "saem"
    covariance: str = "diagonal"
    noise: str = "additive"
    chains: int = 2
    max_iterations: int = 20_000
    floor: float | Sequence[float] | None = None
    ceiling: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_choice("method.covariance", self.covariance, ("diagonal", "full"))
        check_choice("method.noise", self.noise, ("additive", "proportional", "combined"))
        check_integer("method.chains", self.chains, 1, 1024)
        check_integer("method.max_iterations", self.max_iterations, 1)
        for key, limit in (("floor", self.floor), ("ceiling", self.ceiling)):
            if limit is None:
                continue
            values = limit if isinstance(limit, list | tuple) else [limit]
            if not all(value is False or is_number(value) for value in values):
                raise InputError(
                    f"`method.{key}` is {limit!r}. Set it to a number, to false for no limit, or "
                    "to a list with one of these for each channel."
                )
