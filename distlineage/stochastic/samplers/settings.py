"""The [method] table of a run, for `pmmh`."""

from dataclasses import dataclass
from typing import ClassVar

from distlineage.settings import check_integer

MOST_TEMPERATURES = 64


@dataclass(frozen=True)
class PMMH:
    """Sample the posterior of the parameters that have priors.

    `temperatures` "auto" tempers only if warm-up finds separate modes or chains that disagree;
    1 never does. `draws` are kept per chain; left out, sampling goes on until it has converged,
    or to 20,000.
    """

    name: ClassVar[str] = "pmmh"
    chains: int = 4
    temperatures: int | str = "auto"
    draws: int | None = None

    def __post_init__(self) -> None:
        check_integer("method.chains", self.chains, 1, 1024)
        check_integer(
            "method.temperatures", self.temperatures, 1, MOST_TEMPERATURES, otherwise=("auto",)
        )
        check_integer("method.draws", self.draws, 10, 10_000_000, otherwise=(None,))

    @property
    def rungs(self) -> int | None:
        """The number of temperatures, if the user has set it."""
        return None if self.temperatures == "auto" else int(self.temperatures)
