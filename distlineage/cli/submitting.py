"""`submit`: send a command to a cluster with every file that it needs, and bring back its result.

The files travel as one archive, under their absolute paths, so that whatever a run file names is
found in the same place relative to it. Ray's jobs hand back nothing but their log, so the result
comes in that, as lines of text which are taken out before the rest is shown.
"""

import base64
import json
import os
import re
import sys
import tarfile
import tempfile
import uuid
from argparse import Namespace
from pathlib import Path
from typing import IO, Any

from distlineage.errors import InputError
from distlineage.jobs.needs import files_of_runs
from distlineage.jobs.sweep import read_members
from distlineage.remote import is_remote
from distlineage.runners.ray_jobs import run_job
from distlineage.tracking.journal import Journal
from distlineage.tracking.recording import uploading

ARCHIVE, ORDER = "files.tar.gz", "order.json"
LARGEST = 480e6  # bytes; Ray takes no more


def destination(options: Namespace) -> Any:
    return options.directory if options.command == "resume" else options.out


def submit(
    address: str, arguments: list[str], options: Namespace, overrides: dict[str, Any]
) -> int:
    """`options` are the parsed `arguments`."""
    name, out = f"distlineage-{uuid.uuid4().hex[:12]}", destination(options)
    files = _needed(options, overrides) | (
        set() if is_remote(out) or not out.exists() else {out.absolute()}
    )
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile() as returned:
        with tarfile.open(
            archive := Path(scratch, ARCHIVE), "w:gz", compresslevel=1, dereference=True
        ) as packed:
            for path in sorted(files):
                packed.add(path, os.path.normpath(path).lstrip("/"))
        if archive.stat().st_size > LARGEST:
            raise InputError(
                f"The files come to over {LARGEST / 1e6:.0f} MB, which is more than Ray takes. Put "
                "the data in object storage, and name them by an s3:// address."
            )
        order = {
            "name": name,
            "arguments": arguments,
            "folder": str(Path.cwd()),
            "home": str(Path.home()),
        }
        Path(scratch, ORDER).write_text(json.dumps(order), encoding="utf-8")
        listener = _Listener(name, returned)
        ending = run_job(
            address,
            name,
            "exec python -m distlineage.cli.submitted",
            Path(scratch),
            {},
            listener.hear,
        )
        if listener.status is None:
            raise InputError(
                f"The job ended without a result ({ending}). Its output is above. Check that the "
                "head has the same distlineage as this machine, and enough memory."
            )
        if returned.tell():
            returned.seek(0)
            with tarfile.open(fileobj=returned) as packed:
                packed.extractall(out, filter="data")
    if not is_remote(out) and (journal := Journal(out)).exists() and listener.unrecorded:
        with uploading(journal, patient=True):
            pass
    return listener.status


def _needed(options: Namespace, overrides: dict[str, Any]) -> set[Path]:
    if options.command == "resume":  # a run's directory has copies of its data and its model
        return set()
    if options.command == "sweep":
        members = read_members(options.sweep, overrides)
        return {
            options.sweep.absolute(),
            *files_of_runs([(m.run_file, m.overrides) for m in members], strict=False),
        }
    return files_of_runs([(options.run, overrides)], strict=True)


class _Listener:
    def __init__(self, name: str, returned: IO[bytes]) -> None:
        self._name, self._returned, self._unfinished = name, returned, ""
        self.status: int | None = None
        self.unrecorded = False

    def hear(self, text: str) -> None:
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        for line in lines:
            before, marked, rest = line.partition(f"@{self._name} ")
            kind, _, content = rest.partition(" ")
            if before or not marked:
                print(self._as_here(before), file=sys.stderr, flush=True)
            if kind == "files":
                self._returned.write(base64.b64decode(content))
            elif kind == "end":
                self.status, self.unrecorded, printed = json.loads(content)
                print(self._as_here(printed), end="")

    def _as_here(self, text: str) -> str:
        return re.sub(rf"/\S*{self._name}-\w+", "", text)
