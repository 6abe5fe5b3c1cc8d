"""The files that a user names, by path or by pattern."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from distlineage.errors import InputError
from distlineage.remote import fetch, is_remote, matching, relocated


def _found(pattern: str) -> list[str]:
    if is_remote(pattern):
        found = matching(pattern)
    else:
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
    if not found:
        raise InputError(f"There is no file {pattern}. Check the path.")
    return found


def expand(patterns: Sequence[str | os.PathLike[str]]) -> list[Path]:
    if not patterns:
        raise InputError("The list of data files is empty. Name at least one.")
    paths: dict[Path, Path] = {}
    for pattern in (os.fspath(pattern) for pattern in patterns):
        found = [fetch(name) if is_remote(name) else Path(name) for name in _found(pattern)]
        paths.update({path.resolve(): path for path in found})
    return list(paths.values())


def named_paths(key: str, given: Any, folder: Path) -> list[str]:
    """The absolute paths that a run file in `folder` gives under this key."""
    patterns = given if isinstance(given, list) else [given]
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"`{key}` is {given!r}. Name a file, in quotes.")
    if not patterns:
        raise InputError("The list of data files is empty. Name at least one.")
    found: list[str] = []
    for pattern in patterns:
        own = relocated(pattern)
        anchored = folder / own if (folder / own).exists() else Path(glob.escape(str(folder))) / own
        if is_remote(pattern):
            found += _found(pattern)
        else:
            found += map(os.path.abspath, _found(str(anchored)))
    return list(dict.fromkeys(found))


def local(place: str | os.PathLike[str]) -> Path:
    """One file, fetched if it is an address."""
    return expand([place])[0] if is_remote(place) else Path(place)
