"""A run's directory while a fit is at work in it: its run file, checkpoint and journal."""

import logging
import os
import platform
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from importlib import metadata
from itertools import pairwise
from pathlib import Path
from typing import Any

import tomli_w

from distlineage.errors import InputError
from distlineage.family.protocol import Checked
from distlineage.files import replacing, write_text
from distlineage.jobs.families import FAMILIES, path_keys
from distlineage.jobs.run import Run
from distlineage.jobs.runfile import FORMAT, build_run, read_toml
from distlineage.remote import is_remote, relocated
from distlineage.remote.directories import Contents
from distlineage.remote.places import Place
from distlineage.results import checkpoint, storage
from distlineage.results.storage import MODEL_COPY, RUN_FILE
from distlineage.settings import overridden, plain
from distlineage.tracking.journal import FOLDER, Heading, Journal
from distlineage.tracking.recording import uploading

log = logging.getLogger(__name__)

RAY_UNPACKS_INTO = ("runtime_resources", "working_dir_files")
PACKAGES = ("distlineage", "numpy", "scipy", "numba", "pyarrow", "ray", "mlflow")


@cache
def versions() -> dict[str, str]:
    installed = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            installed[package] = metadata.version(package)
    return installed


def refuse_fleeting(out: Place) -> None:
    in_job = "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ and not is_remote(out)
    if in_job and RAY_UNPACKS_INTO in pairwise(Path(out).resolve().parts):
        raise InputError(
            f"{out} is inside this Ray job's temporary directory, and would vanish with it. "
            "Use `distlineage submit`, or give --out an s3:// address or a path that lasts."
        )


def fit_contents() -> Contents:
    exported = dict.fromkeys(name for family in FAMILIES.values() for name in family.exported)
    names = (checkpoint.FILE_NAME, storage.DATA, FOLDER, *storage.outputs(exported))
    return Contents((checkpoint.FILE_NAME, storage.SUMMARY), names)


def clear_false_start(directory: Path) -> None:
    """A fit that failed at once, as on a zero likelihood, leaves nothing worth resuming."""
    if (directory / checkpoint.FILE_NAME).exists() and not checkpoint.load(directory).about[
        "begun"
    ]:
        for folder in (Journal(directory).folder, directory / MODEL_COPY):
            shutil.rmtree(folder, ignore_errors=True)
        for name in (RUN_FILE, storage.DATA, checkpoint.FILE_NAME):
            (directory / name).unlink(missing_ok=True)


def write_run_file(run: Checked, directory: Path) -> None:
    """The run with every default filled in, and copies of its data and its model's files."""
    storage.keep_data(run.family.store_data, run.data, directory)
    places = {"data": {"path": storage.DATA}, **run.source}
    files = places.pop("files", [])
    for file in files:
        copy = directory / MODEL_COPY / file.relative_to(files[0].parent)
        if not copy.exists():
            with replacing(copy) as scratch:
                shutil.copyfile(file, scratch)
    model = {**run.tables["model"], **places.get("model", {})}
    tables = {"format": FORMAT, "data": places["data"], **run.tables, "model": model}
    write_text(directory / RUN_FILE, tomli_w.dumps(plain(tables)))


def read_own_run(directory: Path, overrides: Mapping[str, Any]) -> Run:
    """The run in a directory. Where its files are gone, as after a Ray job, the copies stand in."""
    tables = overridden(read_toml(directory / RUN_FILE), overrides)
    data, model = tables.get("data", {}), tables.get("model", {})
    named = [data[key] for key in path_keys("data") if key in data]
    paths = [path for entry in named for path in (entry if isinstance(entry, list) else [entry])]
    if not any(key.startswith("data.") for key in overrides) and not all(
        is_remote(path) or (directory / relocated(path)).exists() for path in paths
    ):
        log.info("The data files are gone; using the run's own copy.")
        tables["data"] = {"path": storage.DATA}
    file, colon, name = model.get("name", "").rpartition(":")
    if colon and not (directory / relocated(file)).exists():
        model["name"] = f"{MODEL_COPY}/{Path(file).name}:{name}"
    for key in path_keys("model"):
        if key in model and not (directory / relocated(model[key])).exists():
            model[key] = f"{MODEL_COPY}/{Path(model[key]).name}"
    return build_run(tables, directory / RUN_FILE)


@contextmanager
def tracked(
    directory: Path, heading: Heading, *, uploads: bool = True, patient: bool = False
) -> Iterator[Journal]:
    """The record ends as finished, unless the block raises or closes the journal itself."""
    journal = Journal(directory)
    described = {f"version.{name}": version for name, version in versions().items()}
    journal.open(heading._replace(tags={**described, **heading.tags}))
    with uploading(journal, patient=patient) if uploads else nullcontext():
        try:
            yield journal
        except BaseException as error:
            with suppress(InputError):  # the disk may be what failed
                if isinstance(error, Exception):
                    journal.close("FAILED", str(error) or repr(error))
                else:
                    journal.close("KILLED")
            raise
        if journal.about()["status"] == "RUNNING":
            journal.close("FINISHED")
