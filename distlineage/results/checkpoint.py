"""Checkpoints: a method's state as JSON and arrays in one `.npz` file, with no pickle.

A state is a tree of dataclasses, lists, dicts, arrays and plain values. Its type hints say how to
rebuild it. Where a hint is an abstract class, the file says which of its subclasses is meant, and
that is the only way in which it can name a class.
"""

import dataclasses
import json
import types
import typing
import zipfile
from abc import ABC
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from distlineage import checksums
from distlineage.errors import InputError
from distlineage.files import check_format, replacing

FORMAT = 2
FILE_NAME = "checkpoint.npz"
REMEDY = "Restore a copy, or fit again in a new directory."
DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)
# For the metadata of a field that is not stored, and whose value is given to `read` by its name.
SUPPLIED = {"supplied": True}


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    path: Path
    format: int
    about: dict[str, Any]
    state: Any  # as JSON, with a name in place of each array

    def read(self, kind: Any, *keys: str, supplied: Mapping[str, Any] = {}) -> Any:
        """The state, or the part of it under these keys, as an object of that type."""
        with _opened(self.path) as arrays:
            part = self.state
            for key in keys:
                part = None if part is None else part[key]
            return _rebuild(part, kind, arrays, supplied)


def save(directory: Path, about: dict[str, Any], state: Any) -> None:
    arrays: dict[int, tuple[str, np.ndarray]] = {}
    header = {"format": FORMAT, "about": about, "state": _flatten(state, arrays)}
    named: dict[str, Any] = dict(arrays.values())
    with replacing(directory / FILE_NAME) as scratch:
        with scratch.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **named)
        with zipfile.ZipFile(scratch, "a") as archive:
            archive.comment = checksums.BLANK
        checksums.seal(scratch)


def load(directory: Path) -> Checkpoint:
    path = directory / FILE_NAME
    if not path.exists():
        raise InputError(f"{directory} has no checkpoint. Name the --out directory of a fit.")
    checksums.verify(path, REMEDY)
    with _opened(path) as arrays:
        header = json.loads(arrays["header"].tobytes())
        check_format(path, header["format"], FORMAT)
        return Checkpoint(path, header["format"], header["about"], header["state"])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            yield arrays
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path} is damaged ({error}). {REMEDY}") from None


def _keys(kind: Any) -> dict[str, str]:
    """Each stored field by its key in the file, which `stored_as` keeps if the field is renamed."""
    stored = (field for field in dataclasses.fields(kind) if "supplied" not in field.metadata)
    return {field.metadata.get("stored_as", field.name): field.name for field in stored}


def _flatten(value: Any, arrays: dict[int, tuple[str, np.ndarray]]) -> Any:
    """An array that is in several places is stored once."""
    if dataclasses.is_dataclass(value):
        items = {key: _flatten(getattr(value, name), arrays) for key, name in _keys(value).items()}
        return {"class": type(value).__name__, **items} if isinstance(value, ABC) else items
    if isinstance(value, np.ndarray):
        return arrays.setdefault(id(value), (f"array{len(arrays)}", value))[0]
    if isinstance(value, list):
        return [_flatten(item, arrays) for item in value]
    if isinstance(value, dict):
        return {key: _flatten(item, arrays) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _descendants(kind: Any) -> Iterator[type]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _descendants(subclass)


def _rebuild(value: Any, kind: Any, arrays: Any, supplied: Mapping[str, Any]) -> Any:
    if value is None:
        return None
    if isinstance(kind, types.UnionType):
        (kind,) = set(typing.get_args(kind)) - {types.NoneType}
    if typing.get_origin(kind) is list:
        return [_rebuild(item, typing.get_args(kind)[0], arrays, supplied) for item in value]
    if typing.get_origin(kind) is dict:
        of_items = typing.get_args(kind)[1]
        return {key: _rebuild(item, of_items, arrays, supplied) for key, item in value.items()}
    if isinstance(kind, type) and issubclass(kind, ABC):
        value = dict(value)
        kind = {subclass.__name__: subclass for subclass in _descendants(kind)}[value.pop("class")]
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        return arrays[value] if kind is np.ndarray else value
    hints, names = typing.get_type_hints(kind), _keys(kind)
    fields = {
        f.name: supplied[f.name] for f in dataclasses.fields(kind) if "supplied" in f.metadata
    }
    for key, item in value.items():
        fields[names[key]] = _rebuild(item, hints[names[key]], arrays, supplied)
    return kind(**fields)
