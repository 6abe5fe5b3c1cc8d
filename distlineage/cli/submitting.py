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
import tempfile
import uuid
from argparse import Namespace
from pathlib import Path
from typing import IO, Any, NamedTuple

from distlineage.cli import archives
from distlineage.errors import InputError
from distlineage.files import normal
from distlineage.jobs import calibration, sweep
from distlineage.jobs.directory import fit_contents
from distlineage.jobs.needs import files_of_runs
from distlineage.jobs.runfile import read_toml
from distlineage.remote import is_remote
from distlineage.remote.directories import locked
from distlineage.results.storage import RUN_FILE
from distlineage.runners.ray_jobs import run_job
from distlineage.settings import overridden
from distlineage.tracking.journal import Journal
from distlineage.tracking.recording import uploading

ARCHIVE, ORDER = "files.zip", "order.json"
LARGEST = 100 * 2**20 - 2**16  # bytes: what Ray's dashboard takes, less room for the wrapping


def destination(options: Namespace) -> Any:
    return options.directory if options.command == "resume" else options.out


def kept_files(options: Namespace) -> list[Path]:
    """The command's own files in its directory, which may hold much else."""
    of_sweep = sweep.CONTENTS._replace(names=[*sweep.CONTENTS.names, *sweep.OUTPUTS])
    kinds = {"sweep": of_sweep, "calibrate": calibration.CONTENTS}
    paths = (
        destination(options) / name for name in kinds.get(options.command, fit_contents()).names
    )
    return [normal(path) for path in paths if path.exists()]


def submit(
    address: str,
    arguments: list[str],
    options: Namespace,
    overrides: dict[str, Any],
    included: list[Path],
) -> int:
    """`options` are the parsed `arguments`."""
    for path in included:
        if not path.exists():
            raise InputError(f"There is no {path} to include. Check the path.")
    files = _needed(options, overrides) | {normal(p) for p in included}
    if is_remote(out := destination(options)):
        return _run(address, arguments, files, out).status
    with locked(out):
        ending = _run(address, arguments, files | {*kept_files(options)}, out)
        if ending.unrecorded and (journal := Journal(out)).exists():
            with uploading(journal, patient=True):
                pass
    return ending.status


class _Ending(NamedTuple):
    status: int
    unrecorded: bool  # the cluster has no MLflow, so the record is this machine's to send


def _run(address: str, arguments: list[str], files: set[Path], out: Any) -> _Ending:
    name = f"distlineage-{uuid.uuid4().hex[:12]}"
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile() as returned:
        archives.pack(files, archive := Path(scratch, ARCHIVE))
        if (size := archive.stat().st_size) > LARGEST:
            raise InputError(
                f"The files come to {size / 2**20:.1f} MiB when compressed, and Ray takes less "
                "than 100 MiB. Put the data and --out in object storage, and name them by s3:// "
                "addresses."
            )
        home = os.path.expanduser("~")  # noqa: PTH111
        order = {"name": name, "arguments": arguments, "folder": str(Path.cwd()), "home": home}
        Path(scratch, ORDER).write_text(json.dumps(order), encoding="utf-8")
        listener, command = _Listener(name, returned), "exec python -m distlineage.cli.submitted"
        said = run_job(address, name, command, Path(scratch), {}, listener.hear)
        if listener.ending is None:
            raise InputError(
                f"The job ended without a result ({said}). Its output is above. Check that the "
                "head has the same distlineage as this machine, and enough memory."
            )
        if returned.tell():
            archives.unpack(returned, out)
    return listener.ending


def _needed(options: Namespace, overrides: dict[str, Any]) -> set[Path]:
    if options.command == "sweep":
        runs = [(m.run_file, m.tables) for m in sweep.read_members(options.sweep, overrides)]
        return {normal(options.sweep), *files_of_runs(runs, strict=False)}
    if options.command != "resume":
        tables = overridden(read_toml(options.run), overrides)
        return files_of_runs([(options.run, tables)], strict=True)
    return set() if is_remote(options.directory) else _uncopied(options.directory / RUN_FILE)


def _uncopied(run_file: Path) -> set[Path]:
    """A run has copies of its data and its model. One that reads outside its own folder needs the
    originals, from which those paths start.
    """
    tables = {**read_toml(run_file), "data": {}}
    model_file = Path(tables.get("model", {}).get("name", "").rpartition(":")[0])
    files = files_of_runs([(run_file, tables)], strict=False) - {normal(run_file)}
    return set() if all(file.is_relative_to(normal(model_file.parent)) for file in files) else files


class _Listener:
    def __init__(self, name: str, returned: IO[bytes]) -> None:
        self._name, self._returned, self._unfinished = name, returned, ""
        self.ending: _Ending | None = None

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
                status, unrecorded, printed = json.loads(content)
                self.ending = _Ending(status, unrecorded)
                print(self._as_here(printed), end="")

    def _as_here(self, text: str) -> str:
        return re.sub(rf"/\S*{self._name}-\w+", "", text)
