"""The [model] table of a run, for `cyton`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from distlineage.dye.scoring.naming import check_shared
from distlineage.settings import check_choice, check_positive

TIMERS = ("first", "destiny", "death")
NAMES = (*(f"{timer}.{what}" for timer in TIMERS for what in ("median", "spread")), "cycle")


@dataclass(frozen=True)
class Cyton:
    """Cyton2: each founder's family shares a time of first division, of destiny and of death.

    family: the law of those times, "lognormal" or "normal"
    initial: the founders at time 0; without it, those that the first counts came from
    shared: parameters, or prefixes such as "death", that all conditions have in common
    last_generation: "pooled" if each well's last generation includes all later ones
    """

    name: ClassVar[str] = "cyton"
    family: str = "lognormal"
    initial: float | None = None
    shared: Sequence[str] = ()
    last_generation: str = "single"

    def __post_init__(self) -> None:
        check_choice("model.family", self.family, ("lognormal", "normal"))
        check_choice("model.last_generation", self.last_generation, ("single", "pooled"))
        check_shared(self.shared, '["cycle", "death"]')
        if self.initial is not None:
            check_positive("model.initial", self.initial)
