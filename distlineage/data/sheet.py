"""One table reader for every kind of input: named columns, taken as numbers or as labels."""

import gzip
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distlineage.data.delimited import as_utf8, find_header, parse_body, plain_name
from distlineage.errors import InputError, listed, suggestion

MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"]
NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
# Spreadsheets run text that starts like this, so written CSV has an apostrophe in front of it.
FORMULA = r"('*(?:[=@\t\r]|[-+].*[^\d.]))"
MAX_UNZIPPED_BYTES = 16 << 30


@dataclass(frozen=True)
class Sheet:
    source: str
    names: list[str]
    columns: list[pa.ChunkedArray]
    header_line: int | None = None
    delimiter: str | None = None

    @classmethod
    def of(cls, table: pa.Table, source: str) -> "Sheet":
        return cls(source, [str(name) for name in table.column_names], table.columns)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def place(self, row: int) -> str:
        if self.header_line is None:
            return f"{self.source}, row {row + 1}"
        return f"{self.source}, line {self.header_line + row + 1}"

    def matching(self, spellings: Collection[str]) -> list[str]:
        """The headers that are one of these plain names."""
        return [name for name in self.names if plain_name(name) in spellings]

    def column(self, name: str) -> pa.ChunkedArray:
        found = [i for i, header in enumerate(self.names) if header == name] or [
            i for i, header in enumerate(self.names) if plain_name(header) == plain_name(name)
        ]
        if not found:
            raise InputError(
                f"{self.source} has no column {name!r}; it has {listed(self.names, 40)}. "
                + suggestion(name, self.names)
            )
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns named {name!r}. Rename one.")
        return self.columns[found[0]]

    def labels(self, name: str) -> pa.DictionaryArray:
        """A column as trimmed text, null where missing. Only distinct values are converted."""
        column = self.column(name)
        try:
            if pa.types.is_dictionary(column.type):
                column = column.cast(column.type.value_type)
            coded = pc.dictionary_encode(column).combine_chunks()
            text = _without_missing(coded.dictionary.cast(pa.string()))
        except pa.ArrowException:
            self._refuse_type(name, "ids")
        if self.delimiter and pc.any(pc.starts_with(text, "'")).as_py():
            text = pc.replace_substring_regex(text, f"^'{FORMULA}", r"\1")
        return pa.DictionaryArray.from_arrays(coded.indices, text)

    def joined_labels(self, names: Sequence[str]) -> pa.DictionaryArray:
        """Several label columns as one, such as strain/movie."""
        parts = [self.labels(name) for name in names]
        if len(parts) == 1:
            return parts[0]
        if not parts:
            return pa.nulls(len(self), pa.string()).dictionary_encode()
        texts = [part.cast(pa.string()) for part in parts]
        return pc.binary_join_element_wise(*texts, "/").dictionary_encode()

    def numbers(self, name: str) -> np.ndarray:
        """A column as finite floats, nan where missing."""
        column = self.column(name)
        if pa.types.is_temporal(column.type):
            self._refuse_type(name, "numbers")
        try:
            parsed = pc.cast(column, pa.float64(), safe=False)
        except pa.ArrowInvalid:
            parsed = self._parse_untidy(name, _without_missing(column.cast(pa.string())))
        except pa.ArrowException:
            self._refuse_type(name, "numbers")
        numbers = parsed.to_numpy()
        if np.isinf(numbers).any():
            raise InputError(
                f"{self.place(int(np.isinf(numbers).argmax()))}: {name!r} is infinite. "
                "Correct it, or leave it empty."
            )
        return numbers

    def _parse_untidy(self, name: str, text: pa.ChunkedArray) -> pa.ChunkedArray:
        try:
            return text.cast(pa.float64())
        except pa.ArrowInvalid:
            cleaned = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
        if self._has_decimal_commas(cleaned):
            cleaned = pc.replace_substring(cleaned, ",", ".")
        row = pc.index(pc.match_substring_regex(cleaned, NUMBER), False).as_py()
        if row >= 0:
            raise InputError(
                f"{self.place(row)}: {name!r} holds {listed([text[row].as_py()])}, which is not a "
                "plain number. Write it like 1234.5, without units or thousands separators, or "
                "leave it empty."
            )
        return cleaned.cast(pa.float64())

    def _has_decimal_commas(self, text: pa.ChunkedArray) -> bool:
        if pc.any(pc.match_substring(text, ".")).as_py():
            return False
        with_comma = text.filter(pc.match_substring(text, ","))
        could_be_thousands = pc.match_substring_regex(with_comma, r"^[-+]?[1-9]\d{0,2}(,\d{3})+$")
        return self.delimiter == ";" or not pc.all(could_be_thousands).as_py()

    def _refuse_type(self, name: str, wanted: str) -> NoReturn:
        raise InputError(
            f"{self.source}: column {name!r} has type {self.column(name).type}. "
            f"Convert it to plain {wanted}."
        )


def _without_missing(text: pa.Array) -> pa.Array:
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(MISSING)), None, text)


def as_sheet(table: Any) -> Sheet:
    """From an Arrow or pandas table, or a mapping of columns."""
    try:
        return Sheet.of(pa.table(table), "The table")
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"Cannot read this {type(table).__name__} as a table ({error}). Pass a path, or a "
            "table whose columns each have one type."
        ) from None


def read_arrow(path: Path) -> pa.Table | None:
    """The table in a Parquet or Arrow IPC file, or None for any other kind of file."""
    try:
        with path.open("rb") as file:
            magic = file.read(6)
        if magic == b"ARROW1":
            return pa.ipc.open_file(pa.memory_map(str(path))).read_all()
        if magic.startswith(b"\xff\xff\xff\xff"):
            return pa.ipc.open_stream(pa.memory_map(str(path))).read_all()
        if magic.startswith(b"PAR1"):
            from pyarrow import parquet

            return parquet.ParquetFile(path).read()
    except (OSError, pa.ArrowException) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {path}: {reason}. Check the path, and that the file is complete."
        ) from None
    return None


def read_sheet(path: Path, expected: Sequence[str] = ()) -> Sheet:
    """Read a table, whatever its file is named. `expected` headers help to find the header row."""
    table = read_arrow(path)
    return read_text_sheet(path, expected) if table is None else Sheet.of(table, str(path))


def read_text_sheet(path: Path, expected: Sequence[str]) -> Sheet:
    content = as_utf8(_read_bytes(path), path)
    header = find_header(content, {plain_name(name) for name in expected}, path)
    columns = parse_body(content, header, path)
    return Sheet(str(path), header.names, columns, header.line, header.delimiter)


def _read_bytes(path: Path) -> bytes:
    content = path.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    unzipped = bytearray()
    try:
        with gzip.open(path) as file:
            while block := file.read(1 << 24):
                unzipped += block
                if len(unzipped) > MAX_UNZIPPED_BYTES:
                    raise InputError(f"{path} unzips to over 16 GiB. Split it into several files.")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}. Copy it again.") from None
    return bytes(unzipped)
