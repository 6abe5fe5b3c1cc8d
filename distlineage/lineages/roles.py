"""Which column plays which role, by the user's word or by the usual spellings of headers."""

import re

import numpy as np
import pyarrow.compute as pc

from distlineage.errors import InputError, listed
from distlineage.lineages.assemble import Measured
from distlineage.lineages.options import ROLES, ReadOptions
from distlineage.tables.delimited import plain_name
from distlineage.tables.sheet import Sheet

FRAMES = ("frame", "frames", "frameid", "frameindex", "framenumber", "timepoint", "imagenumber")
TRACKS = ("trackid", "track", "tracklabel", "label")
# Tiers of spellings. The first tier that matches decides, and two matches within it are an error.
SPELLINGS = {
    "cell": (
        ("cell",),
        ("cellid", "idcell", "celllabel", "cellname"),
        ("id", "spotid", "nodeid"),
        TRACKS,
    ),
    "parent": (
        ("parent",),
        (
            "parentid",
            "idparent",
            "idpar",
            "parentcell",
            "parentcellid",
            "mother",
            "motherid",
            "mothercell",
        ),
        ("parenttrackid", "parenttrack", "parentlabel"),
    ),
    "time": (
        ("time",),
        ("timemin", "timeminutes", "minutes", "timeh", "timehours", "times", "positiont", "t"),
        FRAMES,
    ),
    "birth": (("birth",), ("birthtime", "timeofbirth", "born")),
}
GROUPS = (
    "group",
    "tree",
    "movie",
    "moviename",
    "movieid",
    "position",
    "positionid",
    "pos",
    "fov",
    "lane",
    "well",
)
INTENSITY = re.compile(r"intensity|^fluo|^reading$|^signal|^value|[gycrb]fp|mcherry|venus")
NOT_A_LEVEL = re.compile(
    r"std|^min|^max|minintens|maxintens|variance|skew|kurtosis|background|bg$|location|quartile|mad"
)
EXPECTED = [
    *(name for tiers in SPELLINGS.values() for tier in tiers for name in tier),
    *GROUPS,
    "value",
]


def expected_headers(options: ReadOptions) -> list[str]:
    return [*EXPECTED, *(name for role in ROLES for name in options.named(role) or ())]


def _unclaimed(names: list[str], options: ReadOptions) -> list[str]:
    claimed = {plain_name(name) for role in ROLES for name in options.named(role) or ()}
    return [name for name in names if plain_name(name) not in claimed]


def optional_header(sheet: Sheet, role: str, options: ReadOptions) -> str | None:
    if named := options.named(role):
        return named[0]
    tiers = SPELLINGS[role]
    for tier in (FRAMES, *tiers) if role == "time" and options.frame_interval else tiers:
        found = _unclaimed(sheet.matching(tier), options)
        if len(found) > 1:
            raise _undecided(sheet, role, f"could be any of {listed(found)}")
        if found:
            return found[0]
    return None


def header(sheet: Sheet, role: str, options: ReadOptions) -> str:
    found = optional_header(sheet, role, options)
    if found is None:
        raise _undecided(sheet, role, "is not among its headers")
    return found


def _undecided(sheet: Sheet, role: str, problem: str) -> InputError:
    return InputError(
        f"{sheet.source}: the {role!r} column {problem}. Name it with --column {role}=HEADER, "
        f"or under [data] columns in the run file. The headers are {listed(sheet.names, 40)}."
    )


def is_intensity(name: str) -> bool:
    return bool(INTENSITY.search(plain_name(name))) and not NOT_A_LEVEL.search(plain_name(name))


def value_headers(sheet: Sheet, options: ReadOptions) -> list[str]:
    """With no clear choice, every candidate: a model then refuses until the user picks."""
    if (named := options.named("value")) is not None:
        return named
    candidates = [n for n in sheet.names if n.startswith("value.") or is_intensity(n)]
    found = _unclaimed(sheet.matching(["value"]) or candidates, options)
    return [name for name in found if name != options.background]


def _group_headers(sheet: Sheet, options: ReadOptions) -> list[str]:
    if (named := options.named("group")) is not None:
        return named

    def is_coordinate(name: str) -> bool:
        return pc.any(
            pc.match_substring_regex(sheet.labels(name).dictionary, r"^-?\d+[.,]\d*[1-9]\d*$")
        ).as_py()

    found = _unclaimed(sheet.matching(GROUPS), options)
    return [
        name for name in found if not (plain_name(name).startswith("pos") and is_coordinate(name))
    ]


def measured(sheet: Sheet, options: ReadOptions, time_header: str | None = None) -> Measured:
    names = value_headers(sheet, options)
    value = (
        np.column_stack([sheet.numbers(name) for name in names])
        if names
        else np.empty((len(sheet), 0))
    )
    if isinstance(options.background, str):
        value = value - sheet.numbers(options.background)[:, None]
    elif options.background:
        value = value - options.background
    time = sheet.numbers(time_header or header(sheet, "time", options))
    return Measured(
        sheet.joined_labels(_group_headers(sheet, options)),
        time * options.frame_interval if options.frame_interval else time,
        value,
        [name.removeprefix("value.") for name in names],
    )
