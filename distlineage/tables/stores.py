"""The Arrow IPC files that stores are kept in, with a checksum in their footers."""

from pathlib import Path

import pyarrow as pa

from distlineage import checksums
from distlineage.files import replacing
from distlineage.tables.mapped import mapped

ENDING = 10  # bytes after the footer: its length, and "ARROW1"


def _tail(path: Path) -> int:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - ENDING, 0))
        length, magic = file.read(4), file.read()
    return int.from_bytes(length, "little") + ENDING if magic == b"ARROW1" else 0


def write_arrow_file(table: pa.Table, path: Path) -> None:
    footer = {b"distlineage.checksum": checksums.BLANK}
    with replacing(path) as scratch:
        with pa.ipc.new_file(str(scratch), table.schema, metadata=footer) as writer:
            writer.write_table(table)
        checksums.seal(scratch, _tail(scratch))


def read_arrow_file(path: Path) -> pa.Table:
    checksums.verify(path, "Restore a copy, or convert the source files again.", _tail(path))
    return pa.ipc.open_file(mapped(path)).read_all()
