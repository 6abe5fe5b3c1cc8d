"""`dye-dilution` (Yates et al. 2007): in each time step a cell divides, dies or rests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from distlineage.dye.scoring.naming import check_shared
from distlineage.errors import InputError
from distlineage.settings import check_choice, check_integer, check_keys, check_positive, is_number

GROUPINGS = ("generation_groups", "step_groups")
CHOSEN = ("lag", *GROUPINGS)  # the keys that may be left to a search


@dataclass(frozen=True)
class DyeDilution:
    """A branching process over generations.

    timestep: its length, a list of lengths to try, "auto", or "continuous" for rates
    initial: undivided cells at time 0; without it, the counts at `start` are the first state
    start: that measured time, by default each condition's first
    lag: a time before which no cell divides, a list of times to try, or "auto"
    generation_groups, step_groups: the first generation, and first step, of each group that has
        its own probabilities, or "auto"; steps count from the start, and include the lag's
    populations: subpopulations by name, each with its own groups, in unknown fractions
    shared: parameters, or prefixes such as "divide", that all conditions have in common
    last_generation: "pooled" if each well's last generation includes all later ones
    """

    name: ClassVar[str] = "dye-dilution"
    timestep: float | Sequence[float] | str = "auto"
    initial: float | None = None
    start: float | None = None
    lag: float | Sequence[float] | str = 0.0
    generation_groups: Sequence[int] | str = (0, 1)
    step_groups: Sequence[int] | str = (0,)
    populations: Mapping[str, Mapping[str, Sequence[int]]] = field(default_factory=dict)
    shared: Sequence[str] = ()
    last_generation: str = "single"

    def __post_init__(self) -> None:
        for step in [] if self.timestep in ("auto", "continuous") else choices(self.timestep):
            check_positive("model.timestep", step)
        lags = [] if self.lag == "auto" else choices(self.lag)
        if not all(is_number(time) for time in (*lags, self.start or 0)):
            raise InputError(
                '`model.lag` and `model.start` are times. Give numbers, or lag = "auto".'
            )
        if self.initial is not None:
            check_positive("model.initial", self.initial)
            if self.start is not None:
                raise InputError(
                    "`initial` and `start` both say where the cells come from. Remove one."
                )
        check_choice("model.last_generation", self.last_generation, ("single", "pooled"))
        check_shared(self.shared, '["divide", "die.0"]')
        check_keys(self.populations, self.populations, "`model.populations`")
        for name, groupings in self.populations.items():
            check_keys(groupings, GROUPINGS, f"Population {name!r}")
            for key, firsts in groupings.items():
                _check_groups(key, firsts)
        for key in GROUPINGS:
            if key not in self.open_keys:
                _check_groups(key, getattr(self, key))

    @property
    def open_keys(self) -> list[str]:
        return [key for key in CHOSEN if getattr(self, key) == "auto"]

    @property
    def continuous(self) -> bool:
        return self.timestep == "continuous"

    def groups(self) -> dict[str, tuple[Any, Any]]:
        """Each population's generation groups and step groups. A lone one has no name."""
        return {
            name: (
                groupings.get("generation_groups", self.generation_groups),
                groupings.get("step_groups", self.step_groups),
            )
            for name, groupings in (self.populations or {"": {}}).items()
        }


def choices(value: Any) -> list[Any]:
    return list(value) or [None] if isinstance(value, list | tuple) else [value]


def _check_groups(key: str, firsts: Any) -> None:
    for first in choices(firsts):
        check_integer(f"model.{key}", first, 0, 99 if key == "generation_groups" else 10**6)
    if (
        not isinstance(firsts, list | tuple)
        or firsts[0] != 0
        or list(firsts) != sorted(set(firsts))
    ):
        raise InputError(
            f"`model.{key}` is {firsts!r}. List the first of each group, rising from 0, as in [0, "
            "1, 4]."
        )
