"""Which code belongs to Python or to a numerical library, and so is never edited."""

import sys
import sysconfig
from types import FunctionType, ModuleType
from typing import Any

LIBRARIES = ("builtins", "llvmlite", "math", "numba", "numpy", "scipy")
PYTHON = sysconfig.get_path("stdlib")


def is_library(value: FunctionType | ModuleType) -> bool:
    """Whether it bears a numerical library's name. numba has its own version of such a function."""
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
    return module.partition(".")[0] in LIBRARIES


def package_of(definition: Any) -> str:
    """The top-level package in which a function, class or module was written."""
    if isinstance(definition, FunctionType):  # A wrapper borrows its `__module__`.
        module = definition.__globals__.get("__name__")
    elif isinstance(definition, ModuleType):
        module = definition.__name__
    else:
        module = getattr(definition, "__module__", None)
    return str(module).partition(".")[0]


def is_library_code(definition: Any) -> bool:
    """Whether it was written in a numerical library or in Python's own."""
    package = package_of(definition)
    if package in LIBRARIES:
        return True
    # A user's module may have the name of one of Python's, such as `signal`.
    module = definition if isinstance(definition, ModuleType) else sys.modules.get(package)
    if module is None or package not in sys.stdlib_module_names:
        return False
    return getattr(module, "__file__", PYTHON).startswith(PYTHON)
