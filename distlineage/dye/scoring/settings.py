"""The [method] table of a run, for `quasi-likelihood`."""

from dataclasses import dataclass
from typing import ClassVar

from distlineage.errors import InputError
from distlineage.settings import check_choice, check_integer, is_number

NOISE_NAMES = ("noise.sd", "noise.neighbours", "noise.ratio", "noise.total")
NOISE_TERMS = {
    "none": (),
    "additive": NOISE_NAMES[:2],
    "proportional": NOISE_NAMES[2:],
    "combined": NOISE_NAMES,
}


@dataclass(frozen=True)
class QuasiLikelihood:
    """Fit a model of division and death to generation counts.

    `measurement_noise` is "none", "additive", "proportional", "combined", or "auto": combined
    if there are replicates (additive if groups are searched for), and otherwise none.

    `resamples` above zero widens the intervals by a Monte Carlo through the peak fit, with
    `total_noise` as the relative error of each well's total.
    With `resample` = "wells", the intervals come from that many refits to wells drawn from
    among the replicates. Left out, it is "peaks" if there is a peak fit or a `total_noise`.
    """

    name: ClassVar[str] = "quasi-likelihood"
    measurement_noise: str = "auto"
    starts: int = 8
    resamples: int = 0
    total_noise: float = 0.0
    resample: str | None = None

    def __post_init__(self) -> None:
        check_choice("method.measurement_noise", self.measurement_noise, ("auto", *NOISE_TERMS))
        check_integer("method.starts", self.starts, 1, 100_000)
        check_integer("method.resamples", self.resamples, 10, otherwise=(0,))
        if self.resample is not None:
            check_choice("method.resample", self.resample, ("peaks", "wells"))
            if not self.resamples or (self.resample == "wells" and self.total_noise):
                raise InputError(
                    "`method.resample` needs `method.resamples`, such as 1000, and wells need no "
                    "`method.total_noise`. Change those."
                )
        if not (is_number(self.total_noise) and 0 <= self.total_noise <= 0.5) or (
            self.total_noise and not self.resamples
        ):
            raise InputError(
                "`method.total_noise` is a share from 0 to 0.5, and needs `method.resamples`, "
                "such as 200. Set both."
            )
