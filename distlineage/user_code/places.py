"""Whose code a file holds. That is decided by where packages really are, never by names."""

import sysconfig
import traceback
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).resolve().parents[1]
INSTALLED = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]


def is_our_file(file: str | Path) -> bool:
    return Path(file).is_absolute() and Path(file).resolve().is_relative_to(PACKAGE)


def is_our_function(value: Any) -> bool:
    code = getattr(getattr(value, "py_func", value), "__code__", None)
    return code is not None and is_our_file(code.co_filename)


def is_users_file(file: str, beside: str | Path) -> bool:
    """`beside` is a file of the user's model, which may itself be an installed package's."""
    path = Path(file).resolve()
    installed = file.startswith("<frozen") or any(map(path.is_relative_to, INSTALLED))
    return not is_our_file(file) and (path.parent == Path(beside).resolve().parent or not installed)


def place_of(error: BaseException, path: Path) -> str:
    """The deepest line of the user's own code that an error passed through."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}"
    frames = traceback.extract_tb(error.__traceback__)
    users_frames = [frame for frame in frames if is_users_file(frame.filename, path)]
    return (
        f"{users_frames[-1].filename}, line {users_frames[-1].lineno}"
        if users_frames
        else str(path)
    )
