"""`load` and `write_data`: stored things, opened and written by the wing that they belong to."""

import os
from pathlib import Path
from typing import Any

import pyarrow as pa

from distlineage.errors import InputError
from distlineage.jobs.wings import WINGS
from distlineage.results import storage
from distlineage.results.result import Result, read_summary
from distlineage.tables.writing import write_table


def load(directory: str | os.PathLike[str]) -> Result:
    """Open a result that `fit` or `Result.save` wrote."""
    directory = Path(directory)
    summary = read_summary(directory)
    try:
        wing, (draws, statistics) = WINGS[summary["method"]], storage.read_draws(directory)
        data, tables = wing.open_data(directory / storage.DATA), storage.read_tables(directory)
    except (OSError, KeyError, pa.ArrowException) as error:
        raise InputError(f"A file in {directory} is damaged ({error}). Restore a copy.") from None
    return Result(summary, data, draws, statistics, tables, wing)


def write_data(data: Any, path: str | os.PathLike[str]) -> None:
    """Write the tidy table to a `.csv` or `.parquet` file, or the Arrow store to any other."""
    path, wings = Path(path), [w for w in WINGS.values() if isinstance(data, w.data_type)]
    if not wings:
        raise InputError(f"Cannot write a {type(data).__name__}. Give data that distlineage read.")
    if path.suffix.lower() in (".csv", ".parquet"):
        write_table(data.to_table(), path)
    else:
        wings[0].store_data(data, path)
