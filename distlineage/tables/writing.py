"""Write a table, in the format that the file name asks for."""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distlineage.files import replacing
from distlineage.tables.sheet import FORMULA


def write_table(table: pa.Table, path: Path) -> None:
    with replacing(path) as scratch:
        if path.suffix.lower() == ".parquet":
            from pyarrow import parquet

            parquet.write_table(table, scratch, write_page_checksum=True)
        else:
            columns = [_as_text(c) if pa.types.is_string(c.type) else c for c in table.columns]
            names = _as_text(pa.array(table.column_names)).to_pylist()
            pyarrow.csv.write_csv(pa.table(columns, names=names), scratch)


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring_regex(column, f"^{FORMULA}", r"'\1")
