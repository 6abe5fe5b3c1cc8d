"""The files that a user names, by path or by pattern."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from distlineage.errors import InputError
from distlineage.remote import fetch, is_remote, matching, relocated


def _matches(pattern: str) -> list[str]:
    if is_remote(pattern):
        files = matching(pattern)
    else:
        files = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
    if not files:
        raise InputError(f"There is no file {pattern}. Check the path.")
    return files


def expand(patterns: Sequence[str | os.PathLike[str]]) -> list[Path]:
    if not patterns:
        raise InputError("The list of data files is empty. Name at least one.")
    paths: dict[Path, Path] = {}
    for pattern in (os.fspath(pattern) for pattern in patterns):
        files = [fetch(name) if is_remote(name) else Path(name) for name in _matches(pattern)]
        paths.update({path.resolve(): path for path in files})
    return list(paths.values())


def named_paths(key: str, entry: Any, folder: Path) -> list[str]:
    """The absolute paths that a run file in `folder` gives under this key."""
    patterns = entry if isinstance(entry, list) else [entry]
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"`{key}` is {entry!r}. Name a file, in quotes.")
    if not patterns:
        raise InputError("The list of data files is empty. Name at least one.")
    paths: list[str] = []
    for pattern in patterns:
        path = relocated(pattern)
        in_folder = (
            folder / path if (folder / path).exists() else Path(glob.escape(str(folder))) / path
        )
        if is_remote(pattern):
            paths += _matches(pattern)
        else:
            paths += map(os.path.abspath, _matches(str(in_folder)))
    return list(dict.fromkeys(paths))


def local(place: str | os.PathLike[str]) -> Path:
    """One file, fetched if it is an address."""
    return expand([place])[0] if is_remote(place) else Path(place)
