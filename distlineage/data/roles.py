"""Which column plays which role, by the user's word or by the usual spellings of headers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distlineage.data.assemble import Rows
from distlineage.data.sheet import Sheet
from distlineage.errors import InputError, listed, suggestion

Columns = Mapping[str, str | Sequence[str]]

# A role's own name wins; after that, several matching headers are an error, except as `group`.
SPELLINGS = {
    "cell": ("cell", "cellid", "idcell", "id"),
    "parent": ("parent", "parentid", "idparent", "idpar", "mother", "motherid"),
    "time": ("time", "t", "timemin", "minutes"),
    "value": ("value", "intensity", "fluorescence", "reading"),
    "birth": ("birth", "birthtime", "born"),
    "group": ("group", "tree", "movie", "position"),
}
REQUIRED = ("cell", "parent", "time")
PLURAL = ("value", "group")


def check_roles(columns: Columns) -> dict[str, list[str]]:
    """The user's mapping, with every entry a list of headers."""
    if not isinstance(columns, Mapping):
        raise InputError('`columns` maps roles to headers, as in columns = { value = "fluo1" }.')
    checked = {}
    for role, given in columns.items():
        if role not in SPELLINGS:
            raise InputError(f"{role!r} is not a column role. {suggestion(role, SPELLINGS)}")
        names: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
        if not all(isinstance(n, str) for n in names) or (role not in PLURAL and len(names) != 1):
            raise InputError(f"The column for {role!r} must be one header, not {given!r}.")
        checked[role] = names
    return checked


def expected_headers(columns: Mapping[str, list[str]]) -> list[str]:
    return [name for names in (*SPELLINGS.values(), *columns.values()) for name in names]


def _headers(sheet: Sheet, role: str, columns: Mapping[str, list[str]]) -> list[str]:
    if role in columns:
        return columns[role]
    claimed = {name for names in columns.values() for name in names}
    found = [name for name in sheet.matching(SPELLINGS[role]) if name not in claimed]
    if role == "group":
        return found
    if role == "value" and not found:
        return [name for name in sheet.names if name.startswith("value.")]
    found = [name for name in sheet.matching([role]) if name in found] or found
    if len(found) > 1 or (role in REQUIRED and not found):
        problem = f"could be any of {listed(found)}" if found else "is not among its headers"
        raise InputError(
            f"{sheet.source}: the {role!r} column {problem}. Name it with --column {role}=HEADER, "
            f"or under [data] columns in the run file. The headers are {listed(sheet.names, 40)}."
        )
    return found


def tidy_rows(sheet: Sheet, columns: Mapping[str, list[str]]) -> Rows:
    headers = {role: _headers(sheet, role, columns) for role in SPELLINGS}
    values = [sheet.numbers(name) for name in headers["value"]]
    return Rows(
        source=sheet.source,
        place=sheet.place,
        group=sheet.joined_labels(headers["group"]),
        cell=sheet.labels(*headers["cell"]),
        parent=sheet.labels(*headers["parent"]),
        birth=sheet.numbers(*headers["birth"]) if headers["birth"] else None,
        time=sheet.numbers(*headers["time"]),
        value=np.column_stack(values) if values else np.empty((len(sheet), 0)),
        channels=[name.removeprefix("value.") for name in headers["value"]],
    )
