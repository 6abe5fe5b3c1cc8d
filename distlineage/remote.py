"""Places that are not on this machine's own disk: `s3://` addresses, and a submitter's files.

Everything else works on local files. Data are fetched first. A run's directory has a local mirror,
which is filled from the store and copied back whenever a checkpoint is due.
"""

import atexit
import fnmatch
import logging
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from distlineage.errors import InputError

log = logging.getLogger(__name__)

Place = str | os.PathLike[str]
ADDRESS = re.compile(r"s3:/+")  # a Path has only one of the slashes
COMPANION = re.compile(r"(?i)(spots|edges|peaks)[^/]*$")
PUSH_EVERY = 20.0  # seconds
LAST = ("checkpoint.npz", "summary.json")  # sent last, as they imply that the rest is there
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


def _key(place: Place) -> str:
    return ADDRESS.sub("", os.fspath(place), count=1).rstrip("/")


def _store() -> Any:
    from pyarrow import fs

    def setting(*names: str) -> str | None:
        return next(filter(None, map(os.environ.get, names)), None)

    return fs.S3FileSystem(
        region=setting("AWS_REGION", "AWS_DEFAULT_REGION"),
        endpoint_override=setting("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"),
        connect_timeout=10,
    )


@contextmanager
def _explained(place: Place) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach s3://{_key(place)}: {error}. Check the bucket, the AWS credentials, "
            "AWS_REGION and any AWS_ENDPOINT_URL."
        ) from None


def _files_under(store: Any, key: str) -> list[str]:
    from pyarrow import fs

    entries = store.get_file_info(fs.FileSelector(key, allow_not_found=True, recursive=True))
    return sorted(
        entry.path for entry in entries if entry.is_file and ".." not in entry.path.split("/")
    )


def _download(store: Any, key: str, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with store.open_input_stream(key, compression=None) as source, path.open("wb") as target:
        shutil.copyfileobj(source, target, 1 << 23)


def _upload(store: Any, path: Path, key: str) -> None:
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

    with _explained(pattern):
        store, key = _store(), _key(pattern)
        if store.get_file_info(key).type != fs.FileType.NotFound:
            return [f"s3://{key}"]
        fixed = re.split(r"[*?[]", key)[0]
        candidates = _files_under(store, fixed.rpartition("/")[0]) if fixed != key else []
    return [
        f"s3://{candidate}"
        for candidate in fnmatch.filter(candidates, key)
        if candidate.count("/") == key.count("/")
    ]


def fetch(place: Place) -> Path:
    """A local copy of a file or folder, and of the files beside it whose names begin alike."""
    from pyarrow import fs

    with _explained(place):
        store, key = _store(), _key(place)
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
        for file_key in keys if key in keys else _files_under(store, key):
            _download(store, file_key, _fetched() / file_key)
    return _fetched() / key


@contextmanager
def written(place: Place) -> Iterator[Path]:
    """Where to write one file. For an address, it is sent afterwards, with any beside it."""
    if not is_remote(place):
        yield Path(place)
        return
    folder, _, name = _key(place).rpartition("/")
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch, name)
        with _explained(place):
            for path in Path(scratch).iterdir():
                _upload(_store(), path, f"{folder}/{path.name}")


class _Mirror:
    def __init__(self, place: Place) -> None:
        self.key, self._store, self._pushed = _key(place), _store(), 0.0
        self.folder = Path(tempfile.mkdtemp(prefix="distlineage-"), self.key.rpartition("/")[2])
        for key in _files_under(self._store, self.key):
            _download(self._store, key, self.folder / key.removeprefix(f"{self.key}/"))
        self._known = self._stamps()

    def _stamps(self) -> dict[Path, tuple[int, int]]:
        stamps = {}
        for path in self.folder.rglob("[!.]*"):
            with suppress(FileNotFoundError):
                if path.is_file():
                    stamps[path] = (status := path.stat()).st_mtime_ns, status.st_size
        return stamps

    def push(self) -> None:
        stamps = self._stamps()
        for path in sorted(
            {*stamps, *self._known}, key=lambda file: (file.name in LAST, file.name)
        ):
            key = f"{self.key}/{path.relative_to(self.folder).as_posix()}"
            if path not in stamps:
                with suppress(FileNotFoundError):
                    self._store.delete_file(key)
                del self._known[path]
            elif stamps[path] != self._known.get(path):
                _upload(self._store, path, key)
                self._known[path] = stamps[path]

    def push_if_due(self) -> None:
        """A store that cannot be written is an error at first, and later worth only a warning."""
        if not self._pushed:
            with _explained(f"s3://{self.key}"):
                self.push()
        elif time.monotonic() - self._pushed < PUSH_EVERY:
            return
        try:
            self.push()
        except OSError as error:
            log.warning("Could not write to s3://%s (%s). It will be tried again.", self.key, error)
        self._pushed = time.monotonic()


@contextmanager
def mirrored(place: Place) -> Iterator[tuple[Path, Callable[[], None]]]:
    """A local directory to work in, and what to call when it is worth keeping as it stands."""
    if not is_remote(place):
        yield Path(place), lambda: None
        return
    with _explained(place):
        mirror = _Mirror(place)
    try:
        yield mirror.folder, mirror.push_if_due
    except (InputError, KeyboardInterrupt) as error:
        error.args = (str(error).replace(str(mirror.folder), f"s3://{mirror.key}"),)
        raise
    finally:
        try:
            with _explained(place):
                mirror.push()
        except InputError as error:
            raise InputError(f"{error} The run's files are kept in {mirror.folder}.") from None
        shutil.rmtree(mirror.folder.parent, ignore_errors=True)
