"""Whether a dye's values are its signal or a logarithm of it, and the way back to the signal.

Nothing in a file says so reliably, but the peaks do. On a linear scale each lies at half the one
before, and is at least 5% as wide as it is bright. Logarithms and the channel numbers of a log
amplifier give evenly spaced peaks, which look far too narrow, and their spacing is one doubling.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distlineage.dye.flow.modes import Modes, is_whole, modes
from distlineage.errors import InputError
from distlineage.settings import check_choice, check_positive

# The stored units in a tenfold change of the signal. asinh is like ln where it is bright.
PER_DECADE = {"log10": 1.0, "ln": math.log(10), "asinh": math.log(10), "log2": math.log2(10)}
LARGEST_LOG, LARGEST_CHANNEL = 25.0, 4096.0
NARROWEST = 0.05  # a linear peak's sd over its place
CHOICES = "linear, log10, ln, log2, asinh, or the channels in a decade, such as 256"


class Guess(NamedTuple):
    scale: str | float
    warning: str = ""


def check_scale(scale: str | float) -> None:
    if isinstance(scale, str):
        check_choice("scale", scale, ("auto", "linear", *PER_DECADE))
    else:
        check_positive("scale", scale)


def to_signal(values: np.ndarray, scale: str | float) -> np.ndarray:
    if scale == "linear":
        return values
    decades = values / (PER_DECADE[scale] if isinstance(scale, str) else scale)
    if decades.max() > 13:
        raise InputError(
            f"The dye's values reach {values.max():g}, too much for the scale {scale!r}. Set "
            f"--scale to {CHOICES}."
        )
    return np.sinh(values) if scale == "asinh" else 10.0**decades


def guess_scale(wells: Sequence[np.ndarray], stated_decades: float, what: str) -> Guess:
    """Guess the scale from a sample of each well's stored values."""
    largest = max(values.max() for values in wells)
    well_modes = [
        modes(values[(values.min() < values) & (values < values.max())], 0.25) for values in wells
    ]
    well_modes = [humps for humps in well_modes if len(humps.places)]
    gaps = [
        gap
        for humps in well_modes
        if (gap := _even_gap(humps, 3 if largest <= LARGEST_CHANNEL else 4))
    ]
    narrow = [humps.widths[-1] < NARROWEST * humps.places[-1] for humps in well_modes]
    halving = sum(
        not thin and len(humps.places) > 1 and 0.4 < humps.places[-2] / humps.places[-1] < 0.6
        for humps, thin in zip(well_modes, narrow, strict=True)
    )
    too_narrow = largest <= LARGEST_CHANNEL and 2 * sum(narrow) > len(narrow)
    if halving > len(gaps) or not (gaps or too_narrow or largest <= LARGEST_LOG):
        unsure = not halving and largest <= 1024 and all(map(is_whole, wells))
        doubt = (
            f"{what} may be channel numbers, but were taken as linear. If they are, set --scale."
        )
        return Guess("linear", doubt if unsure else "")
    scale = _logarithm(
        well_modes, gaps, largest, stated_decades, min(values.min() for values in wells)
    )
    if scale is None:
        raise InputError(
            f"{what} look like logarithms or channel numbers, not a linear signal, and too few "
            f"peaks show which. Set --scale to {CHOICES}."
        )
    named = scale if isinstance(scale, str) else f"channel numbers, {scale:g} to a decade"
    return Guess(
        scale,
        f"{what} are on a logarithmic scale, and were read as {named}. If that is wrong, set "
        f"--scale to {CHOICES}.",
    )


def _even_gap(humps: Modes, peaks: int) -> float:
    """The distance between the brightest peaks if it is the same for all, and otherwise zero."""
    gaps = np.diff(humps.places[-peaks:])
    return float(gaps.mean()) if len(gaps) == peaks - 1 and gaps.max() < 1.3 * gaps.min() else 0.0


def _logarithm(
    well_modes: list[Modes], gaps: list[float], largest: float, stated_decades: float, least: float
) -> str | float | None:
    if largest <= stated_decades + 0.5 and stated_decades:
        return "log10"
    pairs = [humps.places[-1] - humps.places[-2] for humps in well_modes if len(humps.places) > 1]
    if not pairs:
        return None
    per_decade = float(np.median(gaps or pairs)) / math.log10(2)
    # Two peaks alone need not be neighbours, so they can only confirm the commonest scale.
    for name in ("log10", "asinh" if least < 1 else "ln", "log2") if gaps else ("log10",):
        if largest <= LARGEST_LOG and 0.85 < per_decade / PER_DECADE[name] < 1.12:
            return name
    return float(f"{per_decade:.3g}") if gaps else None
