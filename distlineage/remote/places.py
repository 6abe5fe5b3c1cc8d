"""Addresses, and single files in object storage."""

import atexit
import fnmatch
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from distlineage.errors import InputError, without_secrets

Place = str | os.PathLike[str]
ADDRESS = re.compile(r"s3:/+")  # a Path has only one of the slashes
COMPANION = re.compile(r"(?i)(spots|edges|peaks)[^/]*$")
# In a submitted job: where the submitter's files were unpacked, and her home directory.
ROOT, HOME = "DISTLINEAGE_SUBMITTED_ROOT", "DISTLINEAGE_SUBMITTED_HOME"


def is_remote(place: Place) -> bool:
    return bool(ADDRESS.match(os.fspath(place)))


def relocated(place: Place) -> Path:
    """A user's path as it is here, which in a submitted job is not where she had it."""
    text, root = os.fspath(place), os.environ.get(ROOT)
    if root is None:
        return Path(text).expanduser()
    path = Path(re.sub(r"^~(?=/|$)", lambda _: os.environ[HOME], text))
    return (
        Path(root, *path.parts[1:])
        if path.is_absolute() and not path.is_relative_to(root)
        else path
    )


def as_submitted(text: str) -> str:
    """With the paths in it as their owner knows them."""
    return text.replace(os.environ[ROOT], "") if ROOT in os.environ else text


def key_of(place: Place) -> str:
    return ADDRESS.sub("", os.fspath(place), count=1).rstrip("/")


def _setting(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)


def _endpoint() -> str | None:
    return _setting("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")


def reason(error: Exception) -> str:
    return without_secrets(str(error), _endpoint())


def open_store() -> Any:
    from pyarrow import fs

    return fs.S3FileSystem(
        region=_setting("AWS_REGION", "AWS_DEFAULT_REGION"),
        endpoint_override=_endpoint(),
        connect_timeout=10,
    )


@contextmanager
def explained(place: Place) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach s3://{key_of(place)}: {reason(error)}. Check the bucket, "
            "the AWS credentials, AWS_REGION and any AWS_ENDPOINT_URL."
        ) from None


def files_under(store: Any, key: str) -> list[str]:
    from pyarrow import fs

    entries = store.get_file_info(fs.FileSelector(key, allow_not_found=True, recursive=True))
    return sorted(
        entry.path for entry in entries if entry.is_file and ".." not in entry.path.split("/")
    )


def download(store: Any, key: str, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with store.open_input_stream(key, compression=None) as source, path.open("wb") as target:
        shutil.copyfileobj(source, target, 1 << 23)


def upload(store: Any, path: Path, key: str) -> None:
    with path.open("rb") as source, store.open_output_stream(key, compression=None) as target:
        shutil.copyfileobj(source, target, 1 << 23)


@cache
def _fetched() -> Path:
    folder = tempfile.mkdtemp(prefix="distlineage-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def matching(pattern: Place) -> list[str]:
    """The addresses in the store that equal this one, or match it as a pattern."""
    from pyarrow import fs

    with explained(pattern):
        store, key = open_store(), key_of(pattern)
        if store.get_file_info(key).type != fs.FileType.NotFound:
            return [f"s3://{key}"]
        fixed = re.split(r"[*?[]", key)[0]
        candidates = files_under(store, fixed.rpartition("/")[0]) if fixed != key else []
    return [
        f"s3://{candidate}"
        for candidate in fnmatch.filter(candidates, key)
        if candidate.count("/") == key.count("/")
    ]


def fetch(place: Place) -> Path:
    """A local copy of a file or folder, and of the files beside it whose names begin alike."""
    from pyarrow import fs

    with explained(place):
        store, key = open_store(), key_of(place)
        folder, _, name = key.rpartition("/")
        # A tracker's table of links, or the peak fit of some counts, is read with the named file.
        stem = re.sub(r"(?i)(spots|edges)?\.[^.]*$", "", name)
        beside = [
            entry.path for entry in store.get_file_info(fs.FileSelector(folder)) if entry.is_file
        ]
        keys = [
            file_key
            for file_key in beside
            if file_key == key
            or (file_key.startswith(f"{folder}/{stem}") and COMPANION.search(file_key))
        ]
        for file_key in keys if key in keys else files_under(store, key):
            download(store, file_key, _fetched() / file_key)
    return _fetched() / key


@contextmanager
def written(place: Place) -> Iterator[Path]:
    """Where to write one file. For an address, it is sent afterwards, with any beside it."""
    if not is_remote(place):
        yield Path(place)
        return
    folder, _, name = key_of(place).rpartition("/")
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch, name)
        with explained(place):
            for path in Path(scratch).iterdir():
                upload(open_store(), path, f"{folder}/{path.name}")
