"""`sweep`: many variants of a run, each fitted whole on a worker, and one table of them all."""

import itertools
import json
import logging
import os
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from distlineage.errors import InputError
from distlineage.jobs import calibration, recorded
from distlineage.jobs import directory as run_directory
from distlineage.jobs.families import path_keys
from distlineage.jobs.members import Member, hashed, named_by_content, review_earlier
from distlineage.jobs.planning import calibrate_members
from distlineage.jobs.runfile import read_toml
from distlineage.jobs.sweeping import run_members
from distlineage.remote import is_remote
from distlineage.remote.directories import Contents, claimed
from distlineage.results import checkpoint, report, text
from distlineage.results.result import SUMMARY, read_summary
from distlineage.results.sweep_table import sweep_row, write_sweep
from distlineage.runners.base import Runner
from distlineage.runners.threads import Threads
from distlineage.settings import check_choice, check_integer, check_keys, dotted, overridden
from distlineage.tracking.journal import FOLDER, MEMBERS, Heading, Journal

log = logging.getLogger(__name__)

MOST_MEMBERS = 10_000
OUTPUTS = (report.FILE_NAME, "comparison.csv", "comparison.parquet", "comparison.png")
OF_OTHERS = (checkpoint.FILE_NAME, SUMMARY, calibration.SUMMARY)
CONTENTS = Contents([MEMBERS], [MEMBERS, FOLDER, *OF_OTHERS])


def sweep(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    runner: Runner | None = None,
    track: bool = True,
) -> pa.Table:
    """Fit every member of a sweep file, and return the table that compares them.

    A member that fails is listed with its error. Running the sweep again skips the finished
    members, resumes the stopped ones and retries the rest. A member whose data or model has
    changed is fitted afresh. If the file has command = "calibrate", each member is calibrated
    instead, which compares designs of an experiment.
    """
    members = read_members(Path(path), overrides or {})
    replicates = _replicates(read_toml(Path(path)))
    work: Any = partial(calibrate_members, replicates=replicates) if replicates else run_members
    outcome = calibration.read_calibration if replicates else read_summary
    run_directory.refuse_fleeting(out)
    with claimed(out, CONTENTS) as (directory, saved), ExitStack() as stack:
        if any((directory / name).exists() for name in OF_OTHERS):
            raise InputError(f"{directory} holds a fit or a calibration. Choose another directory.")
        folder, journal = directory / MEMBERS, None
        members = named_by_content(members, folder)
        if track:
            heading = Heading({"sweep": Path(path).name, "members": len(members)}, {}, OUTPUTS)
            journal = stack.enter_context(run_directory.tracked(directory, heading, patient=True))
        review_earlier(members, folder, journal, calibration.SUMMARY if replicates else SUMMARY)
        errors = work(members, folder, runner or Threads(), journal, saved)
        rows = [
            sweep_row(m.name, m.varied, errors.get(m.name) or outcome(folder / m.name))
            for m in members
        ]
        table = write_sweep(rows, [member.label for member in members], directory, MEMBERS)
        if journal:
            _conclude(journal, members, rows)
        return table


def _conclude(journal: Journal, members: list[Member], rows: list[dict[str, Any]]) -> None:
    """The description is kept narrow, as a wide one pushes the rest off MLflow's page."""
    failed = sum(row["status"] == "failed" for row in rows)
    shown = ("status", "verdict", "passed", "log_evidence.estimate", "aic")
    keys = [key for key in shown if any(key in row for row in rows)]
    brief = [
        {"member": member.label[-60:], **{key: row.get(key) for key in keys}}
        for member, row in zip(members, rows, strict=True)
    ]
    heading = f"{len(rows) - failed:,} of {len(rows):,} members finished."
    journal.log_last(0, {"members.finished": len(rows) - failed, "members.failed": failed})
    journal.tag(recorded.description(heading, [text.aligned(text.table_rows(brief))]))
    if failed:
        journal.close("FAILED", f"{failed:,} of {len(rows):,} members failed.")


def _replicates(tables: Mapping[str, Any]) -> int:
    """How many each member's calibration has, or 0 if the members are to be fitted."""
    check_choice("command", command := tables.get("command", "fit"), ("fit", "calibrate"))
    if command == "calibrate":
        check_integer("replicates", replicates := tables.get("replicates", 40), 10)
        return replicates
    if "replicates" in tables:
        raise InputError(
            'A sweep\'s `replicates` needs command = "calibrate". Add that, or remove it.'
        )
    return 0


def read_members(path: Path, shared: Mapping[str, Any]) -> list[Member]:
    tables = read_toml(path)
    check_keys(tables, ["run", "grid", "list", "command", "replicates"], str(path))
    runs, entries = tables.get("run"), tables.get("list", [{}])
    runs = runs if isinstance(runs, list) else [runs]
    if not runs or not all(isinstance(run, str) for run in runs):
        raise InputError(
            f'{path} needs `run`: the run file to vary, as in run = "fit.toml", or a list of them.'
        )
    if not (
        isinstance(entries, list) and entries and all(isinstance(entry, dict) for entry in entries)
    ):
        raise InputError(
            f"{path}: write each entry of `list` as a [[list]] table of run-file keys."
        )
    check_keys(tables.get("grid", {}), tables.get("grid", {}), "[grid]")
    grid, count = dotted(tables.get("grid", {})), len(runs) * len(entries)
    for key, values in grid.items():
        if not (isinstance(values, list) and values):
            raise InputError(
                f"{path}: `{key}` under [grid] is {values!r}. Give a list of values to try."
            )
        count *= len(values)
    if count > MOST_MEMBERS:
        raise InputError(f"{path} has {count:,} members; the limit is {MOST_MEMBERS:,}. Split it.")
    members, bases = {}, {run: read_toml(path.parent / run) for run in runs}
    for run, entry, *values in itertools.product(runs, entries, *grid.values()):
        settings = {**dotted(entry), **dict(zip(grid, values, strict=True))}
        content = json.dumps(
            [run, overridden(bases[run], {**shared, **settings})], sort_keys=True, default=str
        )
        content += f" {replicates} replicates" if (replicates := _replicates(tables)) else ""
        name = hashed(content)
        resolved = {
            key: _resolved(key, value, path.absolute().parent) for key, value in settings.items()
        }
        varied = {"run": run, **settings} if len(runs) > 1 else settings
        changed = overridden(bases[run], {**shared, **resolved})
        members[name] = Member(path.absolute().parent / run, varied, changed, name)
    return list(members.values())


def _resolved(key: str, value: Any, folder: Path) -> Any:
    """Paths in a sweep file are relative to it."""
    table, _, inner_key = key.partition(".")
    if isinstance(value, list) and inner_key in path_keys(table):
        return [_resolved(key, item, folder) for item in value]
    is_path = inner_key in path_keys(table) or (key == "model.name" and ".py:" in str(value))
    return (
        str(folder / value)
        if is_path and isinstance(value, str) and not is_remote(value)
        else value
    )
