"""Delimited text as people save it, parsed into columns of text."""

import codecs
import csv
import gzip
import io
import logging
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from unicodedata import normalize

import pyarrow as pa
import pyarrow.csv

from distlineage.errors import InputError

log = logging.getLogger(__name__)

DELIMITERS = ",\t;| "
HEADER_SEARCH_LINES = 100
HEADER_SEARCH_BYTES = 1 << 20
MOST_COLUMNS = 20_000
MOST_BYTES = 8 << 30
MOST_SWELLING, HARMLESS_BYTES = 300, 64 << 20  # real tables unzip to under 30 times their size
BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class Header:
    names: list[str]
    delimiter: str
    line: int
    end: int  # the byte after it


@lru_cache(4096)
def plain_name(header: str) -> str:
    """A header without its letter case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", normalize("NFC", header).casefold())


def check_unzipped(size: int, path: Path) -> None:
    if size > min(MOST_BYTES, max(HARMLESS_BYTES, MOST_SWELLING * path.stat().st_size)):
        raise InputError(
            f"{path} holds over {MOST_BYTES >> 30} GiB, or over {MOST_SWELLING} times its zipped "
            "size. Unzip it, split it, or save it as Parquet."
        )


def read_text(path: Path) -> bytes:
    """A file's text as UTF-8, unzipped if need be."""
    check_unzipped(path.stat().st_size, path)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        unzipped = bytearray()
        try:
            with gzip.open(path) as file:
                while block := file.read(1 << 24):
                    unzipped += block
                    check_unzipped(len(unzipped), path)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file: {error}. Copy it again.") from None
        content = bytes(unzipped)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is in Excel's old binary format. Save it as .xlsx or as CSV.")
    return as_utf8(content, path)


def as_utf8(content: bytes, path: Path) -> bytes:
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    if encoding is None and content.isascii():
        return content
    for candidate in [encoding] if encoding else ["utf-8-sig", "cp1252"]:
        try:
            text = content.decode(candidate)
        except UnicodeDecodeError:
            continue
        if candidate == "cp1252":  # nothing in a file says which code page it has
            log.warning(
                "%s is not UTF-8, and was read as Western European Windows text. If names look "
                "wrong, save it as CSV in UTF-8.",
                path,
            )
        return text.encode()
    raise InputError(f"{path} is not text in a known encoding. Save it as CSV in UTF-8.")


def find_header(content: bytes, expected: Collection[str], path: Path) -> Header:
    """The line that holds most of the `expected` plain names; failing that, the first wide one."""
    best, best_score, end = None, (0, 0), 0
    lines = content[:HEADER_SEARCH_BYTES].splitlines(keepends=True)[:HEADER_SEARCH_LINES]
    for number, line in enumerate(lines, start=1):
        end += len(line)
        text = line.decode(errors="replace").strip("\r\n")
        text = re.sub(r"^[#%] +", "", text)  # as numpy.savetxt writes a header
        if "\0" in text:
            raise InputError(f"{path} is not a text table. Save it as CSV, Parquet or Arrow.")
        for delimiter in DELIMITERS:
            try:
                fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            names = [field.strip() for field in fields]
            names = names[:-1] if delimiter == " " and names[-1:] == [""] else names
            known = len({plain_name(name) for name in names}.intersection(expected))
            if delimiter == " " and (known < 3 or len(re.findall("[,;]", text)) > 2):
                continue  # prose has spaces too, as have headers
            if delimiter == "|" and known < 3 and re.search("[,;\t]", text):
                continue  # FlowJo's headers have bars in them
            score = (known, min(sum(map(bool, names)), 2))
            if score > best_score:
                best, best_score = Header(names, delimiter, number, end), score
    if best is None:
        raise InputError(f"{path} is empty. It needs a header and one row per reading.")
    if len(best.names) > MOST_COLUMNS:
        raise InputError(f"{path} has over {MOST_COLUMNS:,} columns. Keep those that are needed.")
    return best


def with_row_names(content: bytes, header: Header) -> Header:
    """R's write.table names each row, in a field for which the header has none."""
    lines = (
        content[header.end : header.end + HEADER_SEARCH_BYTES // 16]
        .decode(errors="replace")
        .splitlines()[:30]
    )
    try:
        rows = [
            row
            for row in csv.reader(
                lines[:-1] or lines, delimiter=header.delimiter, skipinitialspace=True
            )
            if row
        ]
    except csv.Error:
        return header
    longer = all(len(row) == len(header.names) + 1 for row in rows) and any(
        row[-1].strip() for row in rows
    )
    named = len(rows) > 2 and longer and len({row[0] for row in rows}) == len(rows)
    return replace(header, names=["", *header.names]) if named else header


def parse_body(content: bytes, header: Header, path: Path) -> list[pa.ChunkedArray]:
    """One column of text per header name. Empty lines stay, so that rows keep their numbers."""
    names = [str(position) for position in range(len(header.names))]
    if header.delimiter != " ":
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(content).slice(header.end)),
                pyarrow.csv.ReadOptions(column_names=names),
                pyarrow.csv.ParseOptions(delimiter=header.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            ).columns
        except pa.ArrowInvalid:
            pass
    return _parse_ragged(content[header.end :].decode(), header, path)


def _parse_ragged(body: str, header: Header, path: Path) -> list[pa.ChunkedArray]:
    """The slow way, for rows that leave out their last empty fields or add some."""
    width = len(header.names)
    columns: list[list[str]] = [[] for _ in range(width)]
    rows = csv.reader(
        io.StringIO(body, newline=""), delimiter=header.delimiter, skipinitialspace=True
    )
    try:
        for row in rows:
            if any(field.strip() for field in row[width:]):
                raise csv.Error(f"it has {len(row)} fields, but the header has {width}")
            for column, field in zip(columns, row + [""] * (width - len(row)), strict=False):
                column.append(field)
    except csv.Error as error:
        raise InputError(
            f"{path}, line {header.line + rows.line_num}: {error}. Put quotes around fields that "
            f"contain {header.delimiter!r}."
        ) from None
    return [pa.chunked_array([column], pa.string()) for column in columns]
