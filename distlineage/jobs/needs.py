"""The files that runs need. Readers and models open files of their own, so reading is watched."""

import json
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from distlineage.errors import InputError
from distlineage.files import normal
from distlineage.jobs.families import path_keys
from distlineage.jobs.run import checked
from distlineage.jobs.runfile import build_run
from distlineage.remote import is_remote
from distlineage.tables.paths import named_paths
from distlineage.user_code.opened import files_opened, is_near


def files_of_runs(runs: Sequence[tuple[Path, dict[str, Any]]], *, strict: bool) -> set[Path]:
    """Each run is a file and its tables. Unless `strict`, a faulty one is left to fail later."""
    named, seen = {path.absolute() for path, _ in runs}, set()
    with files_opened() as opened:
        for path, tables in runs:
            about = json.dumps([str(path), tables.get("data"), tables.get("model")], default=str)
            if about not in seen:
                with nullcontext() if strict else suppress(InputError):
                    named |= _named(tables, path)
                    seen.add(about)
    named = {normal(path) for path in named}
    folders = {path.parent for path in named}
    read = {path for path in opened if path.is_file()}
    return named | {path for path in read if any(is_near(path, folder) for folder in folders)}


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
