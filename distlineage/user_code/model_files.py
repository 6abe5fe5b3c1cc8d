"""Load a model from a user's Python file, always as the file now stands."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from distlineage.errors import InputError, suggestion
from distlineage.files import normal
from distlineage.user_code.opened import files_opened, is_near, note_opened
from distlineage.user_code.places import is_our_file, place_of

MODULE_NAME = "distlineage_model_file"


def load_model(path: Path, name: str, is_model: Callable[[Any], bool]) -> tuple[Any, list[Path]]:
    """The model, and its files: this one, and those in its folder that it imports or reads."""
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
    search_path = list(sys.path)
    sys.path.insert(0, str(path.parent))
    importlib.invalidate_caches()
    try:
        with files_opened() as opened:
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{place_of(error, path)}: {type(error).__name__}: {error}. Correct that line."
        ) from None
    finally:
        added = [entry for entry in sys.path if entry not in search_path]
        own = [entry for entry in added if is_near(normal(entry), normal(path.parent))]
        for entry in {str(path.parent), *own}:
            sys.path.remove(entry)
        folders = [path.parent, *map(Path, own)]
        sys.dont_write_bytecode = kept_bytecode
        beside = {name: _file_in(name, folders) for name in sorted(set(sys.modules) - known)}
        sources = [file for file in beside.values() if file]
        note_opened(sources)  # Python may have read only their bytecode
        for name in {MODULE_NAME, *filter(beside.get, beside)}:
            del sys.modules[name]
    folder = normal(path.parent)
    read = [file for file in sorted(opened) if is_near(file, folder) and file.is_file()]
    files = [file for file in map(normal, [*sources, *read]) if file.is_relative_to(folder)]
    return module, list(
        dict.fromkeys([path, *(path.parent / f.relative_to(folder) for f in files)])
    )


def _file_in(name: str, folders: list[Path]) -> Path | None:
    file = Path(getattr(sys.modules[name], "__file__", None) or "")
    top = name.partition(".")[0]
    inside = any(
        file == place / f"{top}.py" or file.is_relative_to(place / top) for place in folders
    )
    return file if inside and not is_our_file(file) else None
