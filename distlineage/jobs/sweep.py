"""`sweep`: many variants of a run, each in a process of its own, and one table of them all."""

import hashlib
import itertools
import json
import logging
import os
import subprocess
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from distlineage.errors import InputError
from distlineage.jobs import directory as run_directory
from distlineage.jobs.interrupts import Stopped, deferred_signals
from distlineage.jobs.runfile import read_toml
from distlineage.jobs.wings import path_keys
from distlineage.processes import start_module
from distlineage.results import comparison
from distlineage.results.result import SUMMARY, read_summary
from distlineage.runners.actors import Ray
from distlineage.runners.base import Runner
from distlineage.runners.threads import Threads
from distlineage.settings import check_keys, dotted, overridden
from distlineage.tracking.journal import PARENT_TAG, Journal

log = logging.getLogger(__name__)

MOST_MEMBERS = 10_000


@dataclass(frozen=True)
class Member:
    run_file: Path
    varied: dict[str, Any]  # as the sweep file has them
    overrides: dict[str, Any]  # with paths made absolute, and any that all members share
    name: str

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.varied.items()) or self.name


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
    members, resumes the stopped ones and retries the rest.
    """
    directory, members = Path(out), read_members(Path(path), overrides or {})
    with run_directory.locked(directory), ExitStack() as stack:
        tags = None
        if track:
            settings = {"sweep": Path(path).name, "members": len(members)}
            tags = {
                PARENT_TAG: stack.enter_context(
                    run_directory.tracked(directory, settings, {})
                ).about()["token"]
            }
        errors = _run_members(members, directory / "members", runner or Threads(), tags)
        rows = [
            comparison.sweep_row(
                member.name,
                member.varied,
                errors.get(member.name) or read_summary(directory / "members" / member.name),
            )
            for member in members
        ]
        return comparison.write_sweep(rows, [member.label for member in members], directory)


def read_members(path: Path, shared: Mapping[str, Any]) -> list[Member]:
    tables = read_toml(path)
    check_keys(tables, ["run", "grid", "list"], str(path))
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
        own = {**dotted(entry), **dict(zip(grid, values, strict=True))}
        content = json.dumps(
            [run, overridden(bases[run], {**shared, **own})], sort_keys=True, default=str
        )
        name = hashlib.sha256(content.encode()).hexdigest()[:10]
        anchored = {
            key: _anchored(key, value, path.absolute().parent) for key, value in own.items()
        }
        varied = {"run": run, **own} if len(runs) > 1 else own
        members[name] = Member(path.absolute().parent / run, varied, {**shared, **anchored}, name)
    return list(members.values())


def _anchored(key: str, value: Any, folder: Path) -> Any:
    """Paths in a sweep file are relative to it."""
    table, _, own = key.partition(".")
    if isinstance(value, list) and own in path_keys(table):
        return [_anchored(key, item, folder) for item in value]
    is_path = own in path_keys(table) or (key == "model.name" and ".py:" in str(value))
    return str(folder / value) if is_path and isinstance(value, str) else value


def _is_done(directory: Path, tracked: bool) -> bool:
    journal = Journal(directory)
    owed = tracked and journal.exists() and journal.marked("complete") is None
    return (directory / SUMMARY).exists() and not owed


def _run_members(
    members: list[Member], folder: Path, runner: Runner, tags: dict[str, str] | None
) -> dict[str, str]:
    """Returns the error of each member that failed."""
    waiting = [member for member in members if not _is_done(folder / member.name, tags is not None)]
    log.info("%d of %d members to run", len(waiting), len(members))
    if not waiting:
        return {}
    at_once = min(runner.size(), len(waiting))
    address, environment = runner.invitation() if isinstance(runner, Ray) else (None, {})
    shared = {"address": address, "workers": runner.size() // at_once}
    running: dict[str, tuple[Member, subprocess.Popen[bytes]]] = {}
    errors: dict[str, str] = {}
    with deferred_signals() as signals:
        try:
            while (waiting or running) and not signals:
                if waiting and len(running) < at_once:
                    member = waiting.pop(0)
                    running[member.name] = member, _start(member, folder, shared, tags, environment)
                for member, process in [
                    pair for pair in running.values() if pair[1].poll() is not None
                ]:
                    running.pop(member.name)[1].communicate()
                    if process.returncode:
                        errors[member.name] = _last_words(
                            folder / f"{member.name}.log", process.returncode
                        )
                        log.warning("%s failed: %s", member.label, errors[member.name])
                    log.info("%d member(s) to go", len(waiting) + len(running))
                time.sleep(0.05)
        finally:
            for _, process in running.values():
                process.terminate()
            for _, process in running.values():
                process.communicate()
    if signals:
        raise Stopped(signals[0], "Stopped. The same command goes on from here.")
    return errors


def _start(
    member: Member,
    folder: Path,
    shared: dict[str, Any],
    tags: dict[str, str] | None,
    environment: Mapping[str, str],
) -> "subprocess.Popen[bytes]":
    order = {
        **shared,
        "run_file": str(member.run_file),
        "overrides": member.overrides,
        "out": str(folder / member.name),
        "tags": tags and {**tags, "mlflow.runName": member.label[:250]},
    }
    folder.mkdir(exist_ok=True)
    with (folder / f"{member.name}.log").open("wb") as output:
        return start_module(
            "distlineage.jobs.sweep_member", json.dumps(order, default=str), environment, output
        )


def _last_words(path: Path, status: int) -> str:
    lines = path.read_text(errors="replace").strip().splitlines()
    return lines[-1] if lines and status > 0 else f"its process ended with status {status}"
