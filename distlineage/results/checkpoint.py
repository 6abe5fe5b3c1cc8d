"""Checkpoints: a method's state as JSON and arrays in one `.npz` file, with no pickle.

A state is a tree of dataclasses, lists, arrays and plain values. Its type hints say how to
rebuild it, so a file can never name the class that it is loaded into.
"""

import dataclasses
import json
import types
import typing
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from distlineage.errors import InputError
from distlineage.files import check_format, replacing

FORMAT = 1
FILE_NAME = "checkpoint.npz"
DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)


def save(directory: Path, about: dict[str, Any], state: Any) -> None:
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "about": about, "state": _flatten(state, arrays)}
    with replacing(directory / FILE_NAME) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def load(directory: Path, state_type: Any = None) -> tuple[dict[str, Any], Any]:
    """What `save` was given. Without a `state_type`, the state is left out."""
    path = directory / FILE_NAME
    if not path.exists():
        raise InputError(f"{directory} has no checkpoint. Name the --out directory of a fit.")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            check_format(path, header["format"], FORMAT)
            return header["about"], state_type and _rebuild(header["state"], state_type, arrays)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged ({error}). Restore a copy, or fit again in a new directory."
        ) from None


def _keys(kind: Any) -> dict[str, str]:
    """Each field by its key in the file, which `stored_as` keeps when the field is renamed."""
    return {f.metadata.get("stored_as", f.name): f.name for f in dataclasses.fields(kind)}


def _flatten(value: Any, arrays: dict[str, Any]) -> Any:
    if dataclasses.is_dataclass(value):
        return {key: _flatten(getattr(value, name), arrays) for key, name in _keys(value).items()}
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return name
    if isinstance(value, list):
        return [_flatten(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(value: Any, kind: Any, arrays: Any) -> Any:
    if value is None:
        return None
    if isinstance(kind, types.UnionType):
        (kind,) = set(typing.get_args(kind)) - {types.NoneType}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        items = {_keys(kind)[key]: item for key, item in value.items()}
        return kind(**{name: _rebuild(item, hints[name], arrays) for name, item in items.items()})
    if typing.get_origin(kind) is list:
        return [_rebuild(item, typing.get_args(kind)[0], arrays) for item in value]
    return arrays[value] if kind is np.ndarray else value
