"""`read_lineages`: from files, or a table in memory, to lineages."""

import glob
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distlineage.data.assemble import assemble
from distlineage.data.lineages import SCHEMA, Lineages
from distlineage.data.roles import Columns, check_roles, expected_headers, tidy_rows
from distlineage.data.sheet import Sheet, as_sheet, read_arrow, read_text_sheet
from distlineage.data.store import is_store, open_store
from distlineage.errors import InputError


def read_lineages(source: Any, columns: Columns | None = None) -> Lineages:
    """Read lineages from a path, a glob, a list of either, or an Arrow or pandas table.

    `columns` maps roles (`cell`, `parent`, `time`, `value`, `birth`, `group`) to headers that
    are not recognised. What had to be repaired is listed in the result's `repairs`.
    """
    roles = check_roles({} if columns is None else columns)
    if not isinstance(source, str | os.PathLike | list | tuple):
        return assemble(tidy_rows(as_sheet(source), roles))
    paths = expand(source if isinstance(source, list | tuple) else [source])
    parts = [_read_file(path, roles) for path in paths]
    return parts[0] if len(parts) == 1 else _combine(parts, paths)


def expand(patterns: Sequence[str | os.PathLike[str]]) -> list[Path]:
    if not patterns:
        raise InputError("The list of data files is empty. Name at least one.")
    paths: dict[Path, Path] = {}
    for pattern in (os.fspath(pattern) for pattern in patterns):
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        if not found:
            raise InputError(f"There is no file {pattern}. Check the path.")
        paths.update({Path(name).resolve(): Path(name) for name in found})
    return list(paths.values())


def _read_file(path: Path, roles: Mapping[str, list[str]]) -> Lineages:
    table = read_arrow(path)
    if table is None:
        return assemble(tidy_rows(read_text_sheet(path, expected_headers(roles)), roles))
    if is_store(table):
        return _with_channels(open_store(table, path), roles.get("value"), path)
    return assemble(tidy_rows(Sheet.of(table, str(path)), roles))


def _with_channels(stored: Lineages, wanted: list[str] | None, path: Path) -> Lineages:
    if wanted is None or tuple(wanted) == stored.channels:
        return stored
    sheet = Sheet(str(path), list(stored.channels), [pa.chunked_array([v]) for v in stored.value.T])
    chosen = stored.with_values(np.column_stack([sheet.numbers(name) for name in wanted]), wanted)
    return Lineages(chosen.cells, wanted, stored.repairs, stored.inputs)


def _combine(parts: list[Lineages], paths: list[Path]) -> Lineages:
    """Ids restart in each file, so each file's name goes in front of its groups."""
    shared = os.path.commonpath([path.absolute().parent for path in paths])
    batches, repairs, start = [], [], 0
    for part, path in zip(parts, paths, strict=True):
        if len(part.channels) != len(parts[0].channels):
            raise InputError(
                f"{path} has {len(part.channels)} value columns, but {paths[0]} has "
                f"{len(parts[0].channels)}. Choose the same ones with --column value=HEADER."
            )
        name = path.absolute().relative_to(shared).as_posix()
        group = part.cells["group"]
        group = pc.if_else(pc.equal(group, ""), name, pc.binary_join_element_wise(name, group, "/"))
        parent = pa.array(np.where(part.parent < 0, -1, part.parent + start))
        columns = [group, part.cells["cell"], parent, *part.cells.columns[3:]]
        batches.append(pa.record_batch(columns, schema=SCHEMA))
        repairs += [f"{name}: {repair}" for repair in part.repairs]
        start += len(part.parent)
    return Lineages(pa.concat_batches(batches), parts[0].channels, repairs)
