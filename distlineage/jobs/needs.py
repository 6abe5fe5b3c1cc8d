"""The files that runs need. Readers open files beside the named ones, so reading is watched."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from distlineage.errors import InputError
from distlineage.jobs.families import path_keys
from distlineage.jobs.run import checked
from distlineage.jobs.runfile import build_run, read_toml
from distlineage.remote import is_remote
from distlineage.settings import overridden
from distlineage.tables.paths import named_paths
from distlineage.user_code.places import is_our_file

_WATCHING: list[set[Path]] = []


@cache
def _watch() -> None:
    def hook(event: str, details: tuple[Any, ...]) -> None:
        if _WATCHING and event == "open" and isinstance(details[0], str | os.PathLike):
            _WATCHING[-1].add(Path(details[0]).absolute())

    sys.addaudithook(hook)  # which cannot be removed


def files_of_runs(runs: Sequence[tuple[Path, Mapping[str, Any]]], *, strict: bool) -> set[Path]:
    """Each run is a file and its overrides. Unless `strict`, a faulty one is left to fail later."""
    _watch()
    named, seen, opened = {path.absolute() for path, _ in runs}, set(), set[Path]()
    _WATCHING.append(opened)
    try:
        for path, overrides in runs:
            tables = overridden(read_toml(path), overrides)
            about = json.dumps([str(path), tables.get("data"), tables.get("model")], default=str)
            if about not in seen:
                seen.add(about)
                with nullcontext() if strict else suppress(InputError):
                    named |= _named(tables, path)
    finally:
        _WATCHING.pop()
    folders = {path.parent for path in named}
    beside = {path for path in opened if path.parent in folders and path.is_file()}
    return named | {path for path in beside if not is_our_file(path)}


def _named(tables: dict[str, Any], path: Path) -> set[Path]:
    data = tables.get("data", {})
    entries = {
        key: data[key] for key in path_keys("data") if isinstance(data, dict) and key in data
    }
    places = [
        place
        for entry in entries.values()
        for place in (entry if isinstance(entry, list) else [entry])
    ]
    data_files = [
        file
        for place in places
        if not is_remote(str(place))
        for file in named_paths("data.path", place, path.parent)
    ]
    if any(is_remote(str(place)) for place in places):
        # The job fetches remote data itself.
        tables = {key: table for key, table in tables.items() if key != "data"}
    return {*map(Path, data_files), *checked(build_run(tables, path)).source.get("files", [])}
