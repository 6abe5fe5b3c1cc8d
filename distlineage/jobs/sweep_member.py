"""A sweep's member on a worker, which fits for a while in a copy of its directory.

The call takes the directory's files and returns those that changed, so it is safe to repeat, needs
no shared disk, and leaves the head nothing to do but keep files.
"""

import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from distlineage.errors import InputError
from distlineage.family.protocol import Checked
from distlineage.files import replacing
from distlineage.jobs.driver import FitOptions, start_or_resume
from distlineage.jobs.interrupts import Stopped
from distlineage.results import checkpoint, storage
from distlineage.results.result import SUMMARY
from distlineage.runners import serving
from distlineage.runners.actors import Ray
from distlineage.runners.threads import Threads
from distlineage.tracking.journal import FOLDER

TURN = 30.0  # seconds of fitting, after which the head gets a checkpoint
Files = dict[str, bytes]


class Outcome(NamedTuple):
    files: Files
    finished: bool
    error: str
    seconds: float


@dataclass(frozen=True)
class OneActor(Threads):
    def describe(self) -> str:
        return "1 Ray actor(s)"


class Fitter:
    def fit(
        self, run: Checked, files: Files, tags: dict[str, str] | None, runner: Threads | Ray
    ) -> Outcome:
        began, finished, error = time.monotonic(), False, ""
        deadline = cache(lambda: time.monotonic() + TURN)  # from the first step, after compiling

        def pause() -> bool:
            return serving.dismissed.is_set() or time.monotonic() > deadline()

        with tempfile.TemporaryDirectory() as scratch:
            write_files(files, directory := Path(scratch))
            try:
                start_or_resume(
                    run,
                    directory,
                    runner,
                    FitOptions(False, tags, True, pause=pause, at_home=False),
                )
                finished = True
            except Stopped:
                pass
            except InputError as refusal:
                error = str(refusal)
            written = _read(
                directory, [path for path in directory.rglob("[!.]*") if path.name != storage.DATA]
            )
        changed = {name: content for name, content in written.items() if files.get(name) != content}
        return Outcome(changed, finished, error, time.monotonic() - began)


def _read(directory: Path, paths: list[Path]) -> Files:
    return {
        path.relative_to(directory).as_posix(): path.read_bytes()
        for path in paths
        if path.is_file()
    }


def state_files(directory: Path) -> Files:
    """What a worker needs in order to go on."""
    return _read(
        directory, [directory / checkpoint.FILE_NAME, *(directory / FOLDER).glob("*.json*")]
    )


def write_files(files: Mapping[str, bytes], directory: Path) -> None:
    for name in sorted(files, key=lambda name: (name == SUMMARY, name == checkpoint.FILE_NAME)):
        with replacing(directory / name) as scratch:
            scratch.write_bytes(files[name])
