"""The files that a user names, by path or by pattern."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from distlineage.errors import InputError


def expand(patterns: Sequence[str | os.PathLike[str]]) -> list[Path]:
    if not patterns:
        raise InputError("The list of data files is empty. Name at least one.")
    paths: dict[Path, Path] = {}
    for pattern in (os.fspath(pattern) for pattern in patterns):
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        if not found:
            raise InputError(f"There is no file {pattern}. Check the path.")
        paths.update({Path(name).resolve(): Path(name) for name in found})
    return list(paths.values())


def named_paths(key: str, given: Any, folder: Path) -> list[str]:
    """The absolute paths that a run file in `folder` gives under this key."""
    patterns = given if isinstance(given, list) else [given]
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"`{key}` is {given!r}. Name a file, in quotes.")
    anchored = [
        folder / own if (folder / own).exists() else Path(glob.escape(str(folder))) / own
        for own in (Path(pattern).expanduser() for pattern in patterns)
    ]
    return [os.path.abspath(path) for path in expand(anchored)]  # noqa: PTH100
