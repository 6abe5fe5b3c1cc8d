"""Which of a user's files are read while some code runs."""

import os
import site
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from distlineage.files import normal
from distlineage.user_code.places import INSTALLED, is_our_file

COMPILED = (".pyc", ".nbi", ".nbc")  # by Python and by numba
PYTHONS = {Path(sys.prefix).resolve(), Path(sys.base_prefix).resolve()}
_WATCHING: list[set[Path]] = []


def note_opened(files: Iterable[str | os.PathLike[str]]) -> None:
    paths = [normal(file) for file in files]
    for watched in _WATCHING:
        watched.update(paths)


@cache
def _watch() -> None:
    def hook(event: str, details: tuple[Any, ...]) -> None:
        named = _WATCHING and event == "open" and isinstance(details[0], str | os.PathLike)
        if named and not details[2] & (os.O_WRONLY | os.O_RDWR):
            note_opened([details[0]])

    sys.addaudithook(hook)  # which cannot be removed


@contextmanager
def files_opened() -> Iterator[set[Path]]:
    """Those that Python opens. A library that opens files in C, as h5py does, is not seen."""
    _watch()
    _WATCHING.append(paths := set[Path]())
    try:
        yield paths
    finally:
        _WATCHING.pop()


def is_near(path: Path, folder: Path) -> bool:
    """Whether it is the user's, and shares a folder with this one. Hidden folders hold caches and
    credentials, so nothing in one is.
    """
    shared = next(
        (place for place in (folder, *folder.parents) if path.is_relative_to(place)), None
    )
    if shared is None or shared == shared.parent != folder or is_our_file(path):
        return False
    parts = path.relative_to(shared).parts
    hidden = path.suffix in COMPILED or any(part.startswith(".") for part in parts)
    libraries = [*INSTALLED, *map(Path, [*site.getsitepackages(), site.getusersitepackages()])]
    libraries += [place for place in PYTHONS if not folder.resolve().is_relative_to(place)]
    return not hidden and not any(map(path.resolve().is_relative_to, libraries))
