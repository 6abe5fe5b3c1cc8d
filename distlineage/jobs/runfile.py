"""Run files: TOML in, a `Run` out. Nothing in one is evaluated as Python."""

import glob
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from distlineage.data.counts import read_counts
from distlineage.data.delimited import as_utf8
from distlineage.data.options import READ_OPTIONS
from distlineage.data.reading import expand, read_lineages
from distlineage.data.shapes import Design
from distlineage.errors import InputError
from distlineage.files import check_format
from distlineage.jobs.run import METHOD_FOR, Run
from distlineage.likelihood.settings import Likelihood
from distlineage.models.catalogue import built_in, with_options
from distlineage.models.dilution import DyeDilution
from distlineage.models.loading import load_model
from distlineage.settings import check_choice, check_keys, from_table, overridden

FORMAT = 1
TABLES = ("format", "seed", "data", "model", "parameters", "likelihood", "method", "simulate")
METHODS = {method.name: method for method in METHOD_FOR.values()}

# For runs that came from a file: their [data] and [model] tables, with absolute paths, and the
# `files` that the model was read from.
SOURCES: WeakKeyDictionary[Run, dict[str, Any]] = WeakKeyDictionary()


def read_run(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Run:
    """Read a run file and its data. `overrides` maps dotted keys to values, as `--set` does."""
    path = Path(path)
    return build_run(overridden(read_toml(path), overrides or {}), path)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(as_utf8(path.read_bytes(), path).decode())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text such as a path or a prior needs quotes."
        ) from None


def build_run(tables: Mapping[str, Any], path: Path) -> Run:
    """`path` is where the tables came from: it anchors relative paths, and is named in errors."""
    check_format(path, tables.get("format", FORMAT), FORMAT)
    try:
        return _build(tables, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _build(tables: Mapping[str, Any], folder: Path) -> Run:
    check_keys(tables, TABLES, "The run file")
    model, data = tables.get("model", {}), tables.get("data", {})
    built, source = read_model_table(model, folder)
    settings: dict[str, Any] = {
        "model": built,
        "parameters": tables.get("parameters", {}),
        "likelihood": from_table(Likelihood, tables.get("likelihood", {}), "[likelihood]"),
        "method": _method(tables.get("method", {}), METHOD_FOR[type(built)].name),
        "design": from_table(Design, tables["simulate"], "[simulate]")
        if "simulate" in tables
        else None,
        "seed": tables.get("seed", 0),
    }
    Run(**settings)  # checks the rest before the data are read, which may take a while
    if data:
        settings["data"], source["data"] = read_data_table(data, folder, built, settings["design"])
    run = Run(**settings)
    SOURCES[run] = source
    return run


def read_model_table(table: Mapping[str, Any], folder: Path) -> tuple[Any, dict[str, Any]]:
    """The model, and its entries for SOURCES."""
    check_keys(table, table, "[model]")
    if not isinstance(table.get("name"), str):
        raise InputError(
            'The model has no name. Add one under [model], as in name = "fluctuating-level".'
        )
    options = {key: value for key, value in table.items() if key != "name"}
    file, colon, name = table["name"].rpartition(":")
    if colon or name.endswith(".py"):
        if not (colon and file.endswith(".py")):
            raise InputError(
                f"`model.name` is {table['name']!r}. Name the file and the model in it: "
                '"my_model.py:name".'
            )
        model, files = load_model(folder / Path(file).expanduser(), name, tuple(METHOD_FOR))
        return with_options(model, options), {
            "model": {**table, "name": f"{files[0]}:{name}"},
            "files": files,
        }
    if "sbml" in options:
        options["sbml"] = _paths("model.sbml", options["sbml"], folder)[0]
    files = [Path(options["sbml"])] if "sbml" in options else []
    return built_in(name, **options), {"model": {"name": name, **options}, "files": files}


def read_data_table(
    table: Mapping[str, Any], folder: Path, model: Any, design: Design | None
) -> tuple[Any, dict[str, Any]]:
    """The data that this model takes, and the table with absolute paths."""
    if isinstance(model, DyeDilution):
        return _counts(table, folder)
    return _lineages(table, folder, design)


def _counts(table: Mapping[str, Any], folder: Path) -> tuple[Any, dict[str, Any]]:
    check_keys(table, ["path", "columns"], "[data]")
    check_keys(table.get("columns", {}), table.get("columns", {}), "`data.columns`")
    path, *others = _paths("data.path", table.get("path"), folder)
    if others:
        raise InputError(
            "`data.path` names several files of counts. Put them in one, with a `condition` column."
        )
    return read_counts(path, table.get("columns")), {**table, "path": path}


def _lineages(
    table: Mapping[str, Any], folder: Path, design: Design | None
) -> tuple[Any, dict[str, Any]]:
    check_keys(table, ["path", "input", *READ_OPTIONS], "[data]")
    source = dict(table)
    if design and "path" not in table:
        data = design.lineages()
    else:
        paths = _paths("data.path", table.get("path"), folder)
        source["path"] = paths[0] if len(paths) == 1 else paths
        if "measurements" in table:
            source["measurements"] = _paths("data.measurements", table["measurements"], folder)[0]
        data = read_lineages(paths, **{key: source[key] for key in READ_OPTIONS if key in source})
    if "input" in table:
        source["input"], *others = _paths("data.input", table["input"], folder)
        if others:
            raise InputError(
                "`data.input` names several files. Put them in one, with a `group` column."
            )
        data = data.with_input(source["input"])
    return data, source


def _method(table: Any, default: str) -> Any:
    check_keys(table, table, "[method]")
    name = table.get("name", default)
    check_choice("method.name", name, METHODS)
    return from_table(METHODS[name], {k: v for k, v in table.items() if k != "name"}, "[method]")


def _paths(key: str, given: Any, folder: Path) -> list[str]:
    patterns = given if isinstance(given, list) else [given]
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"`{key}` is {given!r}. Name a file, in quotes.")
    anchored = [
        folder / own if (folder / own).exists() else Path(glob.escape(str(folder))) / own
        for own in (Path(pattern).expanduser() for pattern in patterns)
    ]
    return [os.path.abspath(path) for path in expand(anchored)]  # noqa: PTH100
