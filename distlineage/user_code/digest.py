"""Hashes of a model, by which `resume` notices edits.

Checkpoints store two. `model_digest` covers the whole declaration and its plain functions. Every
release has stored it, so neither it nor `source_digest` may ever change. `helpers_digest` follows
a user's functions further, into all that numba can compile with them.
"""

import dataclasses
import hashlib
import sys
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher

from distlineage.compiled.fingerprint import lasting_fingerprint, names_used
from distlineage.compiled.libraries import is_library, package_of
from distlineage.user_code.places import is_our_function

# For the metadata of fields that the first release did not have, whose digests must still match.
NEVER_DIGESTED, DIGESTED_IF_SET = {"digest": "never"}, {"digest": "if set"}


def model_digest(model: Any) -> str:
    """Tells whether a model was edited. Built-in functions go by name, so upgrades can resume."""
    return source_digest(_described(model))


def helpers_digest(model: Any) -> str:
    """Tells whether anything that a user's functions reach was edited."""

    def is_ours(definition: Any) -> bool:
        return package_of(definition) == "distlineage"

    functions = _users_functions(_described(model))
    return source_digest(sorted({lasting_fingerprint(function, is_ours) for function in functions}))


def source_digest(*values: object) -> str:
    """Hash plain values, and functions with the plain helpers and constants that they name."""
    digest = hashlib.sha256()
    for part in _parts(values, (), set()):
        digest.update(part.encode() + b"\0")
    return digest.hexdigest()[:20]


def _counts(field: dataclasses.Field[Any], value: Any) -> bool:
    rule = field.metadata.get("digest")
    return rule is None or (rule == "if set" and value != field.default)


def digested_fields(model: Any) -> dict[str, Any]:
    """These have the same digest as the model itself."""
    skipped = {f.name for f in dataclasses.fields(model) if not _counts(f, getattr(model, f.name))}
    return {key: item for key, item in vars(model).items() if key not in skipped}


def _described(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return _described(digested_fields(value))
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, Mapping):
        return [(key, _described(item)) for key, item in value.items()]
    is_ours = is_our_function(value)
    generated = is_ours and value.__globals__ is not vars(sys.modules[value.__module__])
    return value.__name__ if is_ours and not generated else value


def _users_functions(description: Any) -> Iterator[Any]:
    if isinstance(description, tuple | list):
        for item in description:
            yield from _users_functions(item)
    elif isinstance(description, FunctionType | Dispatcher) and not is_our_function(description):
        yield description


def _parts(value: Any, attributes: tuple[str, ...], seen: set[Any]) -> Iterator[str]:
    if isinstance(value, Dispatcher):
        value = value.py_func
    if isinstance(value, FunctionType | ModuleType):
        visit = (id(value), attributes if isinstance(value, ModuleType) else ())
        if visit in seen or is_library(value):
            yield value.__name__
            return
        seen.add(visit)
    if isinstance(value, FunctionType):
        names = tuple(names_used(value.__code__))
        named = [value.__globals__.get(name) for name in names]
        closed_over = [cell.cell_contents for cell in value.__closure__ or ()]
        yield from _parts((value.__code__, value.__defaults__, named, closed_over), names, seen)
    elif isinstance(value, ModuleType):
        yield from _parts([vars(value).get(name) for name in attributes], attributes, seen)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names} {value.co_argcount}"
        yield from _parts(value.co_consts, attributes, seen)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        for item in value:
            yield from _parts(item, attributes, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield repr(value)
    else:
        name = getattr(value, "__name__", type(value).__name__)
        yield f"{name} {getattr(value, '_fields', '')} {getattr(value, 'layout', '')}"
