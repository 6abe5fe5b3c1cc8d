"""A hash of everything that decides what a function compiles to.

numba's own cache looks only at the file of the outermost function, so it runs stale code after
a helper or a constant elsewhere has changed. Kernels are cached under this hash instead.
"""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher

LIBRARIES = ("builtins", "llvmlite", "math", "numba", "numpy", "scipy")
# Intrinsics are opaque objects, so the files that define them count as a whole.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
FOUNDATION = hashlib.sha256(_SOURCES).hexdigest()


def fingerprint(*values: object) -> str:
    """A `source_digest` that also changes with the way this package compiles."""
    return source_digest(FOUNDATION, *values)


def source_digest(*values: object) -> str:
    """Hash functions, with the helpers and constants that they name, and plain values."""
    digest = hashlib.sha256()
    for part in _parts(values, (), set()):
        digest.update(part.encode() + b"\0")
    return digest.hexdigest()[:20]


def names_used(code: CodeType) -> list[str]:
    """The global and attribute names in a function and in those nested in it."""
    nested = (item for item in code.co_consts if isinstance(item, CodeType))
    return [*code.co_names, *(name for item in nested for name in names_used(item))]


def is_library(value: FunctionType | ModuleType) -> bool:
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
    return module.partition(".")[0] in LIBRARIES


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
        found = [value.__globals__.get(name) for name in names]
        closed_over = [cell.cell_contents for cell in value.__closure__ or ()]
        yield from _parts((value.__code__, value.__defaults__, found, closed_over), names, seen)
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
