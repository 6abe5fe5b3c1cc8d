"""Write lineages and other tables, in the format that the file name asks for."""

import os
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distlineage.data.counts import Counts, write_counts_store
from distlineage.data.lineages import Lineages
from distlineage.data.sheet import FORMULA
from distlineage.data.store import write_store
from distlineage.files import replacing


def write_data(data: Lineages | Counts, path: str | os.PathLike[str]) -> None:
    """Write the tidy table to a `.csv` or `.parquet` file, or the Arrow store to any other."""
    path = Path(path)
    if path.suffix.lower() in (".csv", ".parquet"):
        write_table(data.to_table(), path)
    elif isinstance(data, Counts):
        write_counts_store(data, path)
    else:
        write_store(data, path)


def write_table(table: pa.Table, path: Path) -> None:
    with replacing(path) as scratch:
        if path.suffix.lower() == ".parquet":
            from pyarrow import parquet

            parquet.write_table(table, scratch)
        else:
            columns = [_as_text(c) if pa.types.is_string(c.type) else c for c in table.columns]
            names = _as_text(pa.array(table.column_names)).to_pylist()
            pyarrow.csv.write_csv(pa.table(columns, names=names), scratch)


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring_regex(column, f"^{FORMULA}", r"'\1")
