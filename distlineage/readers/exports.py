"""Tables that programs and labs are known to write. Each entry says what its headers mean.

An entry only spares the user some flags, so whatever the user gives goes before it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from distlineage.readers.names import HALVED
from distlineage.readers.options import ReadOptions
from distlineage.tables.delimited import plain_name
from distlineage.tables.sheet import Sheet


class Export(NamedTuple):
    name: str
    marks: tuple[str, ...]  # other headers that it has, beside those in `columns`
    columns: Mapping[str, Any]
    fates: Mapping[str, str] = {}
    related: bool = True

    @property
    def headers(self) -> list[str]:
        return [*self.marks, *(name for name in self.columns.values() if name != HALVED)]


EXPORTS = [
    Export(
        "MoMA",
        ("genealogy", "cell_rank"),
        {"fate": "type_of_end"},
        {"user_pruning": "censored", "pruned": "censored"},
    ),
    Export(
        "tTt or QTFy",
        ("TimePoint",),
        {"cell": "CellNr", "parent": HALVED, "group": "TreeID"},
    ),
    Export("trackpy", ("frame", "mass", "ecc"), {"cell": "particle"}, related=False),
    Export(
        "the Jun lab's steady-state cycles",
        (),
        {"lifetime": "gen_time_min_ss", "birth_value": "s_b_um_ss", "end_value": "s_d_um_ss"},
        related=False,
    ),
]


def as_exported(sheet: Sheet, options: ReadOptions, has_links: bool) -> tuple[ReadOptions, str]:
    """The options with what is known of this table, and the name of its kind, if any.

    If its owner has added a column of links, that goes before what the entry says of links.
    """
    for export in EXPORTS:
        wanted = set(map(plain_name, export.headers))
        if wanted <= set(map(plain_name, sheet.names)) and not (
            has_links and ("parent" in export.columns or not export.related)
        ):
            columns = {
                role: name if name == HALVED else sheet.matching([plain_name(name)])[0]
                for role, name in export.columns.items()
            }
            return replace(
                options,
                columns={**columns, **options.columns},
                fates={**export.fates, **options.fates},
                related=options.related and export.related,
            ), export.name
    return options, ""
