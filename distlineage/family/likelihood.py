"""The [likelihood] table of a run."""

from dataclasses import dataclass

from distlineage.settings import check_choice, check_flag, check_integer

METHODS = ("auto", "exact", "pairwise", "unbiased", "independent-cells")
MOST_PARTICLES = 4_000_000


@dataclass(frozen=True)
class Likelihood:
    """How the likelihood of the trees is computed.

    `method` "auto" is "exact" where the model has it, and otherwise "pairwise", checked against
    "unbiased". `particles` "auto" sets the count of each division from measured noise. With
    `guided` false the model's guide is ignored, and the general filter runs.
    """

    method: str = "auto"
    particles: int | str = "auto"
    guided: bool = True

    def __post_init__(self) -> None:
        check_choice("likelihood.method", self.method, METHODS)
        check_integer(
            "likelihood.particles", self.particles, 1, MOST_PARTICLES, otherwise=("auto",)
        )
        check_flag("likelihood.guided", self.guided)
