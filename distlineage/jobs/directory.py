"""A run's directory while a fit is at work in it: its lock, run file, checkpoint and journal."""

import platform
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import tomli_w

from distlineage.errors import InputError
from distlineage.files import write_text
from distlineage.jobs.run import Run, data_of
from distlineage.jobs.runfile import FORMAT, SOURCES, dotted
from distlineage.results import checkpoint, storage
from distlineage.results.result import plain
from distlineage.tracking.journal import Journal
from distlineage.tracking.recording import uploading

RUN_FILE = "run.toml"
PACKAGES = ("distlineage", "numpy", "scipy", "numba", "pyarrow", "ray", "mlflow")


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


@contextmanager
def locked(directory: Path) -> Iterator[None]:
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


def clear_false_start(directory: Path) -> None:
    """A fit that failed at once, as on a zero likelihood, leaves nothing worth resuming."""
    if (directory / checkpoint.FILE_NAME).exists() and not checkpoint.load(directory)[0]["begun"]:
        shutil.rmtree(Journal(directory).folder, ignore_errors=True)
        for name in (RUN_FILE, storage.DATA, checkpoint.FILE_NAME):
            (directory / name).unlink(missing_ok=True)


def refuse_foreign(directory: Path) -> None:
    """The user's own run file or store may have the name of one that a fit writes."""
    for name in (RUN_FILE, storage.DATA, storage.POSTERIOR, "report.html"):
        if (directory / name).exists():
            raise InputError(
                f"{directory} already has a {name}, which a fit would replace. Choose another."
            )


def write_run_file(run: Run, settings: Mapping[str, Any], directory: Path) -> None:
    """The run with every default filled in, and a copy of its data."""
    storage.write_data(data_of(run), directory)
    places = SOURCES.get(run) or {"data": {"path": storage.DATA}}
    tables = {"format": FORMAT, "data": places["data"], **settings, **places}
    write_text(directory / RUN_FILE, tomli_w.dumps(plain(tables)))


@contextmanager
def tracked(
    directory: Path, settings: Mapping[str, Any], tags: Mapping[str, str]
) -> Iterator[Journal]:
    journal = Journal(directory)
    described = {f"version.{name}": version for name, version in versions().items()}
    journal.open(
        {key: str(value) for key, value in dotted(settings).items()}, {**described, **tags}
    )
    with uploading(journal):
        try:
            yield journal
        except BaseException as error:
            with suppress(InputError):  # the disk may be what failed
                journal.close("FAILED" if isinstance(error, Exception) else "KILLED")
            raise
        journal.close("FINISHED")
