"""The result of a fit, which has the same form for every method."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from distlineage.data.counts import Counts
from distlineage.data.lineages import Lineages
from distlineage.errors import InputError
from distlineage.files import check_format, write_text
from distlineage.results import storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
SUMMARY = "summary.json"


class Status(NamedTuple):
    """How far a method has come. `step` only ever grows."""

    stage: str
    step: int
    done: float = 0
    total: float | None = None
    finished: bool = False


@dataclass
class Findings:
    """What a method contributes to a result."""

    converged: bool
    parameters: dict[str, dict[str, float]]
    warnings: list[str]
    summary: dict[str, Any]
    draws: dict[str, np.ndarray] = field(default_factory=dict)
    draw_statistics: dict[str, np.ndarray] = field(default_factory=dict)
    tables: dict[str, pa.Table] = field(default_factory=dict)
    # Checks of the fitted model, which belong to the report: more tables, and more warnings.
    examine: Callable[[], "Examination"] = lambda: ({}, [])


Examination = tuple[dict[str, pa.Table], list[str]]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A finished fit.

    `summary` is the content of summary.json. `draws` maps each sampled parameter to an array of
    (chain, draw). `tables` holds further findings by name, as Arrow tables.
    """

    summary: dict[str, Any]
    data: Lineages | Counts
    draws: dict[str, np.ndarray]
    draw_statistics: dict[str, np.ndarray]
    tables: dict[str, pa.Table]

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """For each parameter: `estimate`, `sd`, and `lower` and `upper`, which bound 95%."""
        return self.summary["parameters"]

    def table(self) -> pa.Table:
        """The parameters, a row each."""
        return pa.Table.from_pylist([{"parameter": n, **p} for n, p in self.parameters.items()])

    def plots(self) -> dict[str, "Figure"]:
        """The report's figures, by title."""
        from distlineage.results.plots import panels

        return {panel.title: panel.figure for panel in panels(self)}

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write the summary, report, draws and tables into a directory that holds no result."""
        directory = Path(directory)
        refuse_finished(directory)
        write_result(self, directory)

    def __repr__(self) -> str:
        from distlineage.results.text import describe

        return describe(self.summary)

    def _repr_html_(self) -> str:
        from distlineage.results.report import render_summary

        return render_summary(self)


def refuse_finished(directory: Path) -> None:
    if (directory / SUMMARY).exists():
        raise InputError(
            f"{directory} holds a finished run, which is never overwritten. Choose another "
            f"directory, or extend the run with `distlineage resume {directory}`."
        )


def write_result(result: Result, directory: Path) -> None:
    """The summary goes last: it marks the run as finished."""
    from distlineage.results.report import render_report

    storage.keep_data(result.data, directory)
    storage.write_tables(result.tables, directory)
    if result.draws:
        storage.write_draws(result.draws, result.draw_statistics, directory)
    write_text(directory / "report.html", render_report(result))
    write_summary(result.summary, directory)


def write_summary(summary: dict[str, Any], directory: Path) -> None:
    write_text(directory / SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def read_summary(directory: Path) -> dict[str, Any]:
    path = directory / SUMMARY
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        check_format(path, summary["format"], FORMAT)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{directory} holds no readable result ({error}). Name the --out directory of a "
            "finished fit; `distlineage resume` completes one that was stopped."
        ) from None
    return summary


def load(directory: str | os.PathLike[str]) -> Result:
    """Open a result that `fit` or `Result.save` wrote."""
    directory = Path(directory)
    summary = read_summary(directory)
    try:
        draws, statistics = storage.read_draws(directory)
        data, tables = storage.read_data(directory), storage.read_tables(directory)
    except (OSError, KeyError, pa.ArrowException) as error:
        raise InputError(f"A file in {directory} is damaged ({error}). Restore a copy.") from None
    return Result(summary, data, draws, statistics, tables)


def plain(value: Any) -> Any:
    """As JSON holds it: no NumPy types, and null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
