"""The zip archives in which a submitted job's files travel."""

import shutil
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from distlineage.errors import InputError
from distlineage.files import replacing
from distlineage.remote.directories import LAST


def _files(path: Path) -> Iterator[Path]:
    if path.is_dir():
        for inner in sorted(path.iterdir()):
            yield from _files(inner)
    elif path.is_file():
        yield path


def pack(paths: Iterable[Path], archive: Path | IO[bytes], within: Path | None = None) -> None:
    """Files and folders, under their paths from `within`, or else from the root."""
    files = {file for path in paths for file in _files(path)}
    options = {"compresslevel": 1, "strict_timestamps": False}
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, **options) as packed:  # type: ignore[call-overload]
        for file in sorted(files, key=lambda file: (file.name in LAST, file.name, file)):
            packed.write(file, file.relative_to(within or file.anchor))


def unpack(archive: Path | IO[bytes], folder: Path) -> None:
    """Each file is written whole, and those that mark a run as finished come last."""
    with zipfile.ZipFile(archive) as packed:
        for name in packed.namelist():
            if Path(name).anchor or ".." in Path(name).parts:
                raise InputError(f"The job's archive has {name!r}, which lies outside {folder}.")
            with (
                replacing(folder / name) as scratch,
                packed.open(name) as source,
                scratch.open("wb") as target,
            ):
                shutil.copyfileobj(source, target)
