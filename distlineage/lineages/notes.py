"""What reading a file decided, and what about the result deserves a second look."""

import re
from dataclasses import dataclass, field

import numpy as np

from distlineage.errors import listed

FEWEST_TO_ASK = 10
TIME_UNIT = re.compile(
    r"(?:^|[\W_])(ms|s|sec|seconds?|mins?|minutes?|h|hrs?|hours?|days?)[\])]?$", re.IGNORECASE
)


@dataclass
class Notes:
    roles: dict[str, list[str]] = field(default_factory=dict)  # the headers that took each
    links: str = ""  # what the ids were taken to mean
    left_out: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)  # their names, without folders

    def lines(self) -> list[str]:
        found = [f"{role}: {listed(names)}" for role, names in self.roles.items() if names]
        found += [f"links: {self.links}"] * bool(self.links)
        return found + [f"left out: {listed(self.left_out, 20)}"] * bool(self.left_out)


def units_of(data: object) -> dict[str, str]:
    """Of "time" and "value", as far as the headers say."""
    roles, channels = notes_of(data).roles, getattr(data, "channels", [])
    headers = [name for role in ("time", "birth", "end") for name in roles.get(role, ())]
    found = TIME_UNIT.search(headers[0]) if headers else None
    named = {"value": channels[0]} if len(channels) == 1 else {}
    return named | ({"time": found[1]} if found else {})


def notes_of(data: object) -> Notes:
    """Of any kind of data. Only lineages have any."""
    return getattr(data, "notes", None) or Notes()


def questions(parent: np.ndarray, readings: np.ndarray, lives_on: np.ndarray) -> list[str]:
    """For cells whose births the file did not give. `readings` counts each one's."""
    daughters, found = np.bincount(parent[parent >= 0], minlength=len(parent)), []
    single, mothers = int((readings == 1).sum()), int(((daughters > 0) & ~lives_on).sum())
    lone = int(((daughters == 1) & ~lives_on).sum())
    if single > max(len(parent) / 2, FEWEST_TO_ASK):
        found.append(
            f"{single:,} of {len(parent):,} cells have one reading. Is each id really a "
            "cell? If it "
            'is one reading of a cell, set `data.ids` to "readings".'
        )
    if lone > max(mothers / 2, FEWEST_TO_ASK):
        found.append(
            f"{lone:,} of {mothers:,} mothers have one daughter. Was only one followed, as in a "
            "mother machine? If the links just join pieces of a track, set "
            '`data.lone_daughters` to "gap".'
        )
    if len(parent) > FEWEST_TO_ASK and not daughters.any():
        found.append(
            f"None of the {len(parent):,} cells has a daughter. Did none divide? If some did, name "
            "the column of mothers with --column parent=HEADER."
        )
    return found
