"""Excel workbooks, as columns of text."""

import itertools
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from distlineage.errors import InputError, listed, needs_extra, suggestion
from distlineage.tables import delimited

MOST_CELLS = 20_000_000


def read_workbook(
    path: Path, expected: Collection[str], chosen: str | None
) -> tuple[str, int, list[str], list[pa.ChunkedArray]]:
    """The sheet's title, its header's row number, its headers and its columns."""
    with _opened(path) as book:
        return _read(_choose(book, path, expected, chosen), path, expected)


def read_grids(path: Path, most_rows: int, most_columns: int) -> dict[str, list[list[str]]]:
    """By title, the top left of each sheet as rows of text."""
    with _opened(path) as book:
        return {
            sheet.title: [
                list(map(_text, row))
                for row in sheet.iter_rows(1, most_rows, 1, most_columns, values_only=True)
            ]
            for sheet in book.worksheets
        }


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with needs_extra("excel", "Reading Excel workbooks"):
        import defusedxml  # noqa: F401  (with it installed, openpyxl expands no entities)
        import openpyxl
    try:
        with zipfile.ZipFile(path) as archive:
            delimited.check_unzipped(sum(item.file_size for item in archive.infolist()), path)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            yield openpyxl.load_workbook(file, read_only=True, data_only=True)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"{path} is not a readable Excel workbook ({error}). Save it again, or as CSV."
        ) from None


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _header(sheet: Any, expected: Collection[str]) -> tuple[int, int, list[str]]:
    """How many expected names the best row has, its number, and its fields."""
    sheet.reset_dimensions()
    rows = [
        list(map(_text, row))
        for row in itertools.islice(sheet.values, delimited.HEADER_SEARCH_LINES)
    ]
    scores = [
        (len(set(map(delimited.plain_name, row)) & set(expected)), min(sum(map(bool, row)), 2))
        for row in rows
    ]
    best = scores.index(max(scores)) if rows else 0
    return (scores[best][0], best + 1, rows[best]) if rows and any(rows[best]) else (-1, 0, [])


def _choose(book: Any, path: Path, expected: Collection[str], chosen: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if chosen is not None:
        if str(chosen) not in sheets:
            raise InputError(f"{path} has no sheet {chosen!r}. {suggestion(str(chosen), sheets)}")
        return sheets[str(chosen)]
    scores = {title: min(_header(sheet, expected)[0], 2) for title, sheet in sheets.items()}
    best = [title for title, score in scores.items() if score == max(scores.values()) >= 0]
    if len(best) != 1:
        raise InputError(
            f"{path} has tables on the sheets {listed(best)}. Choose one with `data.sheet`."
            if best
            else f"{path} is empty. It needs a header and rows."
        )
    return sheets[best[0]]


def _read(
    sheet: Any, path: Path, expected: Collection[str]
) -> tuple[str, int, list[str], list[pa.ChunkedArray]]:
    _, line, names = _header(sheet, expected)
    names = names[: max((i + 1 for i, name in enumerate(names) if name), default=0)]
    most_rows = MOST_CELLS // max(len(names), 1)
    rows = list(
        itertools.islice(
            sheet.iter_rows(line + 1, max_col=len(names) or 1, values_only=True), most_rows + 1
        )
    )
    if len(rows) > most_rows or len(names) > delimited.MOST_COLUMNS:
        raise InputError(f"{path} has over {MOST_CELLS:,} cells on a sheet. Save it as CSV.")
    columns = [
        pa.chunked_array([[_text(row[k]) for row in rows]], pa.string()) for k in range(len(names))
    ]
    return sheet.title, line, names, columns
