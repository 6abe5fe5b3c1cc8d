"""One table reader for every kind of input: named columns, taken as numbers or as labels."""

import csv
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distlineage.errors import InputError, listed, suggestion
from distlineage.tables.binary import WORKBOOK, Binary, binary_kind
from distlineage.tables.delimited import (
    find_header,
    parse_body,
    plain_name,
    read_text,
    with_row_names,
)
from distlineage.tables.mapped import mapped
from distlineage.tables.stores import read_arrow_file
from distlineage.tables.workbook import read_grids, read_workbook

log = logging.getLogger(__name__)

MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"]
NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
# Spreadsheets run text that starts like this, so written CSV has an apostrophe in front of it.
FORMULA = r"('*(?:[=@\t\r]|[-+].*[^\d.]))"
LIKE_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
SUBHEADER_SEARCH = FOOTER_SEARCH = 30  # rows
GRID_SIZE = 4000  # rows
FOOTERS = ("total", "totals", "grandtotal", "sum", "mean", "average", "median", "sd", "stdev")


@dataclass(frozen=True)
class Sheet:
    source: str
    names: list[str]
    columns: list[pa.ChunkedArray]
    header_line: int | None = None
    delimiter: str | None = None
    origin: np.ndarray | None = None  # each row's number in the source, if rows were taken

    @classmethod
    def of(cls, table: pa.Table, source: str) -> "Sheet":
        return cls(source, [str(name) for name in table.column_names], table.columns)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def take(self, rows: np.ndarray) -> "Sheet":
        """Some rows, in order: chunk by chunk, as Arrow would first join the chunks."""

        def taken(column: pa.ChunkedArray) -> pa.ChunkedArray:
            edges = np.cumsum([0, *map(len, column.chunks)])
            parts = np.split(rows, np.searchsorted(rows, edges[1:-1]))
            chunks = [
                chunk.take(part - start)
                for chunk, part, start in zip(column.chunks, parts, edges, strict=False)
            ]
            return pa.chunked_array(chunks, column.type)

        origin = rows if self.origin is None else self.origin[rows]
        return replace(self, columns=list(map(taken, self.columns)), origin=origin)

    def without(self, names: Collection[str]) -> "Sheet":
        kept = [position for position, name in enumerate(self.names) if name not in names]
        return replace(
            self, names=[self.names[k] for k in kept], columns=[self.columns[k] for k in kept]
        )

    def check_headed(self) -> None:
        """Refuse a table whose header is its first row of numbers."""
        names = [name for name in self.names if not name.startswith("(unnamed")]
        if self.header_line is None or names == [str(k) for k in range(len(names))]:
            return  # pandas numbers the columns that it has no names for
        names = names[0].split() if len(names) == 1 else names
        top = self.take(np.arange(min(len(self), SUBHEADER_SEARCH)))
        words = [name for name in names if not _is_number_or_missing(name)]
        above_numbers = any(
            name in top.names and not top.is_words(name) and top.labels(name).null_count < len(top)
            for name in words
        )
        if len(words) <= len(names) / 2 and not above_numbers and len(names) > 1:
            raise InputError(
                f"{self.source} has no header: line {self.header_line} holds {listed(names, 6)}. "
                "Add a first line that names the columns."
            )

    def spread(self, count: int) -> "Sheet":
        """About so many rows, from all through the table."""
        if len(self) <= 2 * count:
            return self
        if count not in (kept := vars(self).setdefault("samples", {})):
            kept[count] = self.take(
                np.sort(np.random.default_rng(0).choice(len(self), count, replace=False))
            )
        return kept[count]

    def with_columns(self, columns: Mapping[str, Any]) -> "Sheet":
        added = [
            column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
            for column in columns.values()
        ]
        return replace(self, names=[*self.names, *columns], columns=[*self.columns, *added])

    def place(self, row: int) -> str:
        row = row if self.origin is None else int(self.origin[row])
        if self.header_line is None:
            return f"{self.source}, row {row + 1}"
        return f"{self.source}, line {self.header_line + row + 1}"

    def matching(self, spellings: Collection[str]) -> list[str]:
        """The headers that are one of these plain names."""
        return [name for name in self.names if plain_name(name) in spellings]

    def column(self, name: str) -> pa.ChunkedArray:
        positions = [i for i, header in enumerate(self.names) if header == name] or [
            i for i, header in enumerate(self.names) if plain_name(header) == plain_name(name)
        ]
        if not positions:
            raise InputError(
                f"{self.source} has no column {name!r}; it has {listed(self.names, 40)}. "
                + suggestion(name, self.names)
            )
        if len(positions) > 1:
            raise InputError(
                f"{self.source} has {len(positions)} columns named {name!r}. Rename one."
            )
        return self.columns[positions[0]]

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

    def is_text(self, name: str) -> bool:
        """Whether a column has words and no number, as remarks do."""
        words = self.labels(name).dictionary.drop_null()
        return len(words) > 0 and not pc.any(pc.match_substring_regex(words, r"^[-+.]*\d")).as_py()

    def is_words(self, name: str) -> bool:
        """Whether it has no numbers at all: it is text, or yes and no, or it is not plain."""
        try:
            return self.is_text(name)
        except InputError:
            return self.names.count(name) == 1

    def joined_labels(self, names: Sequence[str]) -> pa.DictionaryArray:
        """Several label columns as one, such as strain/movie."""
        parts = [self.labels(name) for name in names]
        if len(parts) == 1:
            return parts[0]
        if not parts:
            return pa.nulls(len(self), pa.string()).dictionary_encode()
        texts = [part.cast(pa.string()) for part in parts]
        joined = pc.binary_join_element_wise(*texts, "/", null_handling="replace")
        return pc.if_else(
            pc.equal(joined, "/" * (len(parts) - 1)), None, joined
        ).dictionary_encode()

    def numbers(self, name: str) -> np.ndarray:
        """A column as finite floats, nan where missing."""
        column = self.column(name)
        if pa.types.is_temporal(column.type):
            self._refuse_type(name, "numbers")
        if self.delimiter not in (None, ",") and self._has_thousands_points(name):
            column = pc.replace_substring(column, ".", "")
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
        spaced = pc.match_substring_regex(cleaned, r"^[-+]?\d{1,3}(\pZ\d{3})+([.,]\d*)?$")
        if pc.any(spaced).as_py():
            cleaned = pc.if_else(spaced, pc.replace_substring_regex(cleaned, r"\pZ", ""), cleaned)
        for thousands, point in (",.", ".,"):
            grouped = rf"^[-+]?\d{{1,3}}([{thousands}]\d{{3}})+"
            others = pc.match_substring_regex(
                cleaned, rf"{grouped}([{point}]\d*)?$|^[^{thousands}]*$"
            )
            if (
                pc.any(pc.match_substring_regex(cleaned, rf"{grouped}[{point}]")).as_py()
                and pc.all(others).as_py()
            ):
                cleaned = pc.replace_substring(cleaned, thousands, "")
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

    def _has_thousands_points(self, name: str) -> bool:
        """As in 1.234, where other columns have decimal commas, and so a point cannot be one."""

        def has(column: pa.ChunkedArray, pattern: str) -> bool:
            return pa.types.is_string(column.type) and bool(
                pc.any(pc.match_substring_regex(column, pattern)).as_py()
            )

        def is_grouped(column: pa.ChunkedArray) -> bool:
            fits = pa.types.is_string(column.type) and pc.match_substring_regex(
                column, r"^\s*[-+]?[1-9]\d{0,2}(\.\d{3})+\s*$|^[^.,]*$"
            )
            return has(column, r"\.") and pc.all(fits).as_py()

        sample = self.spread(3000)
        has_points = is_grouped(sample.column(name)) and any(
            has(other, r"^\s*-?[\d.]+,\d+\s*$") for other in sample.columns
        )
        if (has_points := has_points and is_grouped(self.column(name))) and name not in (
            said := vars(self).setdefault("said", set())
        ):
            said.add(name)
            log.warning(
                "%s has decimal commas, so the points in %r were read as marking thousands.",
                self.source,
                name,
            )
        return has_points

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


def _is_number_or_missing(field: str) -> bool:
    return bool(LIKE_NUMBER.fullmatch(field)) or field.lower() in MISSING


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
            return read_arrow_file(path)
        if magic.startswith(b"\xff\xff\xff\xff"):
            return pa.ipc.open_stream(mapped(path)).read_all()
        if magic.startswith(b"PAR1"):
            from pyarrow import parquet

            return parquet.ParquetFile(path, page_checksum_verification=True).read()
    except (OSError, pa.ArrowException) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {path}: {reason}. Check the path, and that the file is complete."
        ) from None
    return None


def read_source(path: Path) -> pa.Table | bytes | Binary:
    """An Arrow table, or text as UTF-8, or else the kind of file; whatever it is named."""
    table = read_arrow(path)
    return table if table is not None else binary_kind(path) or read_text(path)


def read_sheet(path: Path, expected: Sequence[str] = (), title: str | None = None) -> Sheet:
    """`expected` headers help to find the header row, and `title` picks a workbook's sheet."""
    return source_sheet(read_source(path), path, expected, title)


def source_sheet(
    source: pa.Table | bytes | Binary | None, path: Path, expected: Sequence[str], title: str | None
) -> Sheet:
    known = {plain_name(name) for name in expected}
    if isinstance(source, Binary) and source != WORKBOOK:
        raise InputError(f"{path} is {source.name}, which is not a table. {source.remedy}")
    if isinstance(source, Binary):
        title, line, names, columns = read_workbook(path, known, title)
        sheet = Sheet(f"{path}, sheet {title!r}", names, columns, line)
    elif isinstance(source, bytes):
        header = with_row_names(source, find_header(source, known, path))
        columns = parse_body(source, header, path)
        sheet = Sheet(str(path), header.names, columns, header.line, header.delimiter)
    else:
        return Sheet.of(source, str(path))
    return _with_distinct_names(_without_footers(_without_subheaders(sheet)))


def source_grids(
    source: pa.Table | bytes | Binary, path: Path
) -> Iterator[tuple[Sheet, list[list[str]]]]:
    """For layouts with no single header: an empty sheet that names places, and the rows of text."""
    if source is WORKBOOK:
        for title, grid in read_grids(path, GRID_SIZE, GRID_SIZE // 4).items():
            yield Sheet(f"{path}, sheet {title!r}", [], [], 0), grid
    elif isinstance(source, bytes) and len(source) < 100 * GRID_SIZE:
        delimiter = max("\t;,", key=lambda sign: source.count(sign.encode()) * (1 + (sign != ",")))
        with suppress(csv.Error):
            rows = csv.reader(source.decode().splitlines(), delimiter=delimiter)
            grid = [[field.strip() for field in row] for row in rows]
            yield Sheet(str(path), [], [], 0, delimiter), grid


def _with_distinct_names(sheet: Sheet) -> Sheet:
    """Name the columns that have no header, and keep one of any that is there twice."""
    names: list[str] = []
    columns: list[pa.ChunkedArray] = []
    for number, (name, column) in enumerate(zip(sheet.names, sheet.columns, strict=True), 1):
        if not (name and name in names and columns[names.index(name)].equals(column)):
            names.append(name or f"(unnamed {number})")
            columns.append(column)
    return replace(sheet, names=names, columns=columns)


def _without_footers(sheet: Sheet) -> Sheet:
    """Drop the totals and remarks below a table. A label that recurs is a real one."""
    end = len(sheet)
    if end and not any(column[-1].as_py().strip() for column in sheet.columns):
        filled = reduce(pc.or_, (pc.not_equal(column, "") for column in sheet.columns))
        end = int(np.flatnonzero(filled.to_numpy()).max(initial=-1)) + 1
    for row in range(end - 1, max(end - FOOTER_SEARCH, 0), -1):
        fields = [column[row].as_py().strip() for column in sheet.columns]
        if not any(fields):
            continue
        first = sheet.columns[0]
        is_remark = (
            not any(fields[1:])
            and not _is_number_or_missing(fields[0])
            and (
                fields[0].startswith(("#", "```"))
                or (len(fields) > 1 and LIKE_NUMBER.fullmatch(first[0].as_py().strip()))
            )
        )
        is_summary = plain_name(fields[0]) in FOOTERS and pc.index(first, first[row]).as_py() == row
        if not (is_remark or is_summary):
            break
        log.warning(
            "%s was left out, as a row headed %r is a %s.",
            sheet.place(row),
            fields[0][:60],
            "summary" if is_summary else "remark",
        )
        end = row
    return replace(sheet, columns=[column[:end] for column in sheet.columns])


def _without_subheaders(sheet: Sheet) -> Sheet:
    """Drop rows of long names or units: those with no number, but text above a column of them."""
    top = [
        [field.strip() for field in column[:SUBHEADER_SEARCH].to_pylist()]
        for column in sheet.columns
    ]
    numeric = np.array(
        [[bool(LIKE_NUMBER.fullmatch(field)) for field in fields] for fields in top], bool
    )
    if not numeric.any():
        return sheet
    text = ~numeric & np.array(
        [[field.lower() not in MISSING for field in fields] for fields in top]
    )
    count = int(numeric.any(axis=0).argmax())
    of_numbers = numeric.any(axis=1) & ~text[:, count:].any(axis=1)
    labelling = np.flatnonzero(text[of_numbers, :count].any(axis=0))
    skipped = int(labelling[-1]) + 1 if len(labelling) else 0
    columns = [column[skipped:] for column in sheet.columns]
    # A header that spans several columns, as Mastodon writes, is told apart by the row below it.
    names = [
        f"{name} {fields[0]}" if skipped and sheet.names.count(name) > 1 and fields[0] else name
        for name, fields in zip(sheet.names, top, strict=True)
    ]
    return replace(
        sheet, names=names, columns=columns, header_line=(sheet.header_line or 0) + skipped
    )
