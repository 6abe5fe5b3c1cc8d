"""Load a model from a user's Python file, always as the file now stands."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from distlineage.errors import InputError, suggestion
from distlineage.user_code.places import is_our_file, place_of

MODULE_NAME = "distlineage_model_file"


def load_model(path: Path, name: str, is_model: Callable[[Any], bool]) -> tuple[Any, list[Path]]:
    """The model, and the files that it came from: this one, and those beside it that it imports."""
    if not path.is_file():
        raise InputError(f"There is no model file {path}. Its path is relative to the run file.")
    module, sources = _run_file(path.absolute())
    models = {key: value for key, value in vars(module).items() if is_model(value)}
    if name not in models:
        remedy = (
            suggestion(name, models) if models else f"Add one: {name} = distlineage.Model(...)."
        )
        raise InputError(f"{path} defines no model called {name!r}. {remedy}")
    return models[name], sources


def _run_file(path: Path) -> tuple[ModuleType, list[Path]]:
    """Its modules are forgotten afterwards, so that edits are seen and Ray ships them whole."""
    module, known = ModuleType(MODULE_NAME), set(sys.modules)
    kept_bytecode = sys.dont_write_bytecode
    module.__file__, sys.modules[MODULE_NAME], sys.dont_write_bytecode = str(path), module, True
    sys.path.insert(0, str(path.parent))
    importlib.invalidate_caches()
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{place_of(error, path)}: {type(error).__name__}: {error}. Correct that line."
        ) from None
    finally:
        sys.path.remove(str(path.parent))
        sys.dont_write_bytecode = kept_bytecode
        beside = {
            name: _file_beside(name, path.parent) for name in sorted(set(sys.modules) - known)
        }
        sources = [file for file in beside.values() if file]
        for name in {MODULE_NAME, *filter(beside.get, beside)}:
            del sys.modules[name]
    return module, list(dict.fromkeys([path, *sources]))


def _file_beside(name: str, folder: Path) -> Path | None:
    file = Path(getattr(sys.modules[name], "__file__", None) or "")
    top = name.partition(".")[0]
    is_beside = file == folder / f"{top}.py" or file.is_relative_to(folder / top)
    return file if is_beside and not is_our_file(file) else None
