"""A run's directory, here or in an object store, with one writer at a time.

One in a store has a local mirror, which is filled with the run's own files, and is copied back
whenever a checkpoint is due.
"""

import logging
import shutil
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from distlineage.errors import InputError
from distlineage.remote.claims import Claim
from distlineage.remote.places import (
    Place,
    download,
    explained,
    files_under,
    is_remote,
    key_of,
    open_store,
    reason,
    upload,
)

log = logging.getLogger(__name__)

PUSH_EVERY = 20.0  # seconds
LAST = ("checkpoint.npz", "summary.json", "calibration.json")  # they imply that the rest is there


class Contents(NamedTuple):
    """What a command keeps in its directory. Whatever else is there is never read."""

    marks: Collection[str]  # any of these shows that the directory is such a command's
    names: Collection[str]  # of all its files and folders, with the marks

    def among(self, present: Collection[str]) -> list[str]:
        """Those of the names present that are the command's own."""
        is_own = any(mark in present for mark in self.marks)
        return [name for name in self.names if is_own and name in present]


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    import filelock

    lock = filelock.FileLock(directory / ".lock", timeout=0)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another process is working in {directory}. Wait for it, or choose another directory."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {directory}: {error.strerror}. Choose another."
        ) from None
    try:
        yield
    finally:
        lock.release()


class _Mirror:
    def __init__(self, place: Place) -> None:
        self.key, self.store, self._pushed = key_of(place), open_store(), 0.0
        self.folder = Path(tempfile.mkdtemp(prefix="distlineage-"), self.key.rpartition("/")[2])
        self.folder.mkdir()
        self._known: dict[Path, tuple[int, int]] = {}

    def fill(self, contents: Contents) -> None:
        """Others' files that have one of the names are left empty, which is enough to refuse."""
        from pyarrow import fs

        listed = self.store.get_file_info(fs.FileSelector(self.key, allow_not_found=True))
        entries = {entry.base_name: entry for entry in listed if entry.base_name in contents.names}
        own = contents.among(entries)
        for name, entry in entries.items():
            (Path.touch if entry.is_file else Path.mkdir)(self.folder / name)
            if name in own:
                for key in [entry.path] if entry.is_file else files_under(self.store, entry.path):
                    download(self.store, key, self.folder / key.removeprefix(f"{self.key}/"))
        self._known = self._stamps()

    def _stamps(self) -> dict[Path, tuple[int, int]]:
        stamps = {}
        for path in self.folder.rglob("[!.]*"):
            with suppress(FileNotFoundError):
                if path.is_file():
                    stamps[path] = (status := path.stat()).st_mtime_ns, status.st_size
        return stamps

    def push(self, claim: Claim) -> None:
        if (stamps := self._stamps()) != self._known and not claim.is_held():
            raise InputError(
                f"Another process took over s3://{self.key} while this one was out of touch, so "
                "this one writes no more there."
            )
        for path in sorted(
            {*stamps, *self._known}, key=lambda file: (file.name in LAST, file.name)
        ):
            key = f"{self.key}/{path.relative_to(self.folder).as_posix()}"
            if path not in stamps:
                with suppress(FileNotFoundError):
                    self.store.delete_file(key)
                del self._known[path]
            elif stamps[path] != self._known.get(path):
                upload(self.store, path, key)
                self._known[path] = stamps[path]

    def push_if_due(self, claim: Claim) -> None:
        if self._pushed and time.monotonic() - self._pushed < PUSH_EVERY:
            return
        try:
            self.push(claim)
        except OSError as error:
            log.warning(
                "Could not write to s3://%s (%s). It will be tried again.", self.key, reason(error)
            )
        self._pushed = time.monotonic()

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except (InputError, KeyboardInterrupt) as error:
            error.args = (str(error).replace(str(self.folder), f"s3://{self.key}"),)
            raise

    def remove(self) -> None:
        shutil.rmtree(self.folder.parent, ignore_errors=True)


@contextmanager
def readable(place: Place, contents: Contents) -> Iterator[Path]:
    """A local directory to read from."""
    if not is_remote(place):
        yield Path(place)
        return
    with explained(place):
        mirror = _Mirror(place)
    try:
        with explained(place):
            mirror.fill(contents)
        with mirror.named_in_errors():
            yield mirror.folder
    finally:
        mirror.remove()


@contextmanager
def claimed(place: Place, contents: Contents) -> Iterator[tuple[Path, Callable[[], None]]]:
    """A local directory to work in alone, and what to call when it is worth keeping as it is."""
    if not is_remote(place):
        with locked(Path(place)):
            yield Path(place), lambda: None
        return
    with explained(place):
        claim = Claim(open_store(), key_of(place))
    try:
        with explained(place):
            (mirror := _Mirror(place)).fill(contents)
        try:
            with mirror.named_in_errors():
                yield mirror.folder, lambda: mirror.push_if_due(claim)
        finally:
            try:
                with explained(place):
                    mirror.push(claim)
            except InputError as error:
                raise InputError(f"{error} The run's files are kept in {mirror.folder}.") from None
            mirror.remove()
    finally:
        claim.release()
