"""The spillover matrix of an FCS file: how much of each stain (row) each detector (column) sees.

Compensation multiplies the detectors' values by its inverse. `$SPILLOVER` and `SPILL` say which
channels the matrix is for. The older `$COMP` often does not, vendors write it either way round or
already inverted, and some have applied it before saving. So it gives several candidates, among
which the events must decide.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

KEYS = ("spillover", "spill", "comp")
NOT_FLUORESCENCE = re.compile(r"(fsc?|ssc?)([^a-z]|$)|.*(time|width|event)", re.IGNORECASE)


class Spillover(NamedTuple):
    names: list[str]  # of channels; one that the file lacks stays as the matrix spells it
    unmixing: dict[str, np.ndarray]  # candidates by description; column j gives channel j
    problem: str = ""  # why a matrix that the file mentions cannot be used


def spillover(text: Mapping[str, str], channels: Sequence[str], stains: Sequence[str]) -> Spillover:
    """Raises ValueError for a matrix that is damaged or singular."""
    problem = ""
    for key in filter(text.get, KEYS):
        count, *fields = (field.strip() for field in text[key].rstrip(", ").split(","))
        if key == "comp" and not (count.isdigit() and len(fields) >= int(count) ** 2):
            problem = "its $COMP is not a matrix that can be read"
            continue
        size = int(count)
        if len(fields) == size and not (size == 1 and fields[0][:1].isdigit()):
            if size > 0 and not problem:
                problem = "its spillover keyword names channels, but has no numbers"
            continue
        matrix = np.array(fields[-size * size :], float).reshape(size, size)
        labels = fields[: -size * size] or _unnamed(channels, size)
        if len(labels) != size:
            if key != "comp":
                raise ValueError
            problem = "its $COMP does not say which channels it is for"
            continue
        matrix = matrix / 100 if np.allclose(np.diag(matrix), 100) else matrix
        if not (np.isfinite(matrix).all() and np.linalg.cond(matrix) < 1e12):
            raise ValueError
        names = [_channel(label, channels, stains) for label in labels]
        if not set(names) & set(channels):
            problem = "its spillover matrix names none of its channels"
            continue
        return Spillover(names, _readings(matrix) if key == "comp" else {"": np.linalg.inv(matrix)})
    if any(re.fullmatch(r"dfc\d+to\d+", key) and value.strip("0.") for key, value in text.items()):
        problem = "its $DFCiTOj keywords are taken as compensation that the instrument has done"
    return Spillover([], {}, problem)


def _readings(matrix: np.ndarray) -> dict[str, np.ndarray]:
    is_inverse = (matrix - np.diag(np.diag(matrix))).sum() < 0
    unmixing = matrix if is_inverse else np.linalg.inv(matrix)
    return {
        "as already applied": np.eye(len(matrix)),
        "with a row for each stain": unmixing,
        "with a column for each stain": unmixing.T,
    }


def _unnamed(channels: Sequence[str], size: int) -> list[str]:
    fluorescence = [name for name in channels if not NOT_FLUORESCENCE.match(name)]
    timeless = [name for name in channels if "time" not in name.lower()]
    return next(
        (list(names) for names in (channels, fluorescence, timeless) if len(names) == size), []
    )


def _channel(label: str, channels: Sequence[str], stains: Sequence[str]) -> str:
    """The channel that a label in the matrix means, by its name, its stain or its number."""

    def bare(name: str) -> str:
        return re.sub(r"[\W_]", "", name).casefold()

    if label in channels:
        return label
    for names in (stains, channels):
        # <FITC-A> is FITC-A after compensation, and must not get it twice.
        matches = [
            n for n, name in enumerate(names) if bare(name) == bare(label) and "<" not in name
        ]
        if len(matches) == 1 and bare(label):
            return channels[matches[0]]
    number = re.fullmatch(r"\$?P?(\d+)N?", label, re.IGNORECASE)
    return channels[int(number[1]) - 1] if number and 0 < int(number[1]) <= len(channels) else label


def roughness(signal: np.ndarray, unit: float) -> float:
    """The entropy of a dye's histogram. Spillover, left in or overdone, blurs and raises it."""
    counts = np.unique(np.floor(20 * np.arcsinh(signal / unit)), return_counts=True)[1]
    shares = counts / counts.sum()
    return float(-shares @ np.log(shares))
