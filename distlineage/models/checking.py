"""Find mistakes in a model, and report them in its author's terms.

When a model is built, its functions are tried once as plain Python. What only the compiler can
find is reduced, on first use, to the line at fault.
"""

import inspect
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from distlineage.compiled.fingerprint import names_used
from distlineage.errors import InputError, suggestion
from distlineage.models.loading import place_of

COMPILABLE = (
    "Model functions can use numbers, tuples, `math`, NumPy, loops and other such functions, but "
    "no dictionaries, objects or other libraries."
)


class TrialRandom:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)

    def uniform(self) -> float:
        return self._rng.random()

    def normal(self) -> float:
        return self._rng.standard_normal()

    def exponential(self) -> float:
        return self._rng.standard_exponential()

    def gamma(self, shape: float) -> float:
        return self._rng.standard_gamma(shape)

    def poisson(self, mean: float) -> float:
        return float(self._rng.poisson(mean))

    def binomial(self, count: float, chance: float) -> float:
        return float(self._rng.binomial(int(count), chance))


class Trial:
    """Calls one model's functions with made-up arguments."""

    def __init__(self, model: str, values: Mapping[str, Any]) -> None:
        self._model, self._names = model, list(values)
        self.p, self.rng = SimpleNamespace(**values), TrialRandom()

    def call(self, role: str, function: Any, **arguments: Any) -> Any:
        """The function's result, or None if made-up numbers were the only trouble."""
        if function is None or (getattr(function, "__module__", None) or "").startswith(
            "distlineage."
        ):
            return None
        function = getattr(function, "py_func", function)
        if not inspect.isfunction(function) or function.__code__.co_argcount != len(arguments):
            raise self.error(role, f"must be a plain function of ({', '.join(arguments)})")
        if _draws_elsewhere(function):
            raise self.error(
                role, "draws from a global generator, which no seed controls. Use `rng`"
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                result = function(*arguments.values())
        except Exception as error:
            if isinstance(error, ArithmeticError) or (
                isinstance(error, ValueError) and "unpack" not in str(error)
            ):
                return None
            place = place_of(error, Path(function.__code__.co_filename))
            raise self.error(role, f"fails at {place}: {self._explained(error)}") from None
        if result is None:
            raise self.error(role, "returns nothing. End it with `return`")
        return result

    def numbers(self, role: str, value: Any, names: tuple[str, ...], what: str) -> Any:
        """`value` as the kernels would pass it on, or stand-ins if there is none."""
        items = (
            [1.0] * len(names) if value is None else value if isinstance(value, tuple) else [value]
        )
        if len(items) != len(names) or not all(isinstance(item, Real | np.bool_) for item in items):
            shape = (
                "one number"
                if len(names) == 1
                else f"a tuple of {len(names)} numbers ({', '.join(names)})"
            )
            raise self.error(role, f"must give {what} as {shape}, but gave {value!r}")
        return float(items[0]) if len(items) == 1 else tuple(map(float, items))

    def error(self, role: str, problem: str) -> InputError:
        return InputError(
            f"Model {self._model!r}: `{role}` {problem.rstrip('.')}" + "." * (problem[-1] != "?")
        )

    def _explained(self, error: Exception) -> str:
        if isinstance(error, AttributeError) and error.obj is self.p:
            return (
                f"there is no parameter {error.name!r}. {suggestion(error.name or '', self._names)}"
            )
        if "TrialRandom" in str(error):
            draws = [
                f"{name}{inspect.signature(getattr(self.rng, name))}"
                for name in vars(TrialRandom)
                if name[0] != "_"
            ]
            return f"`rng` has only {re.sub(r': float| -> float', '', ', '.join(draws))}"
        return f"{type(error).__name__}: {error}"


def _draws_elsewhere(function: Any) -> bool:
    names = names_used(function.__code__)
    found = [function.__globals__.get(name) for name in names]
    modules = {value.__name__ for value in found if isinstance(value, ModuleType)}
    is_generator = any(
        isinstance(value, np.random.Generator | np.random.RandomState) for value in found
    )
    return (
        is_generator
        or bool({"random", "numpy.random"} & modules)
        or ("numpy" in modules and "random" in names)
    )


@contextmanager
def compiler_errors(model: str, function: Callable[..., Any] | None) -> Iterator[None]:
    from numba.core.errors import NumbaError, UnsupportedBytecodeError

    try:
        yield
    except (NumbaError, UnsupportedBytecodeError) as error:
        text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        lines = [
            line.strip()
            for line in text.splitlines()
            if line.strip() and not line.startswith("Failed in")
        ]
        ours = [line for line in lines if " must be " in line and "number(s)" in line]
        reason = (ours or lines)[0].removeprefix("TypingError: ")[:160].rstrip(".:")
        places = re.findall(r'File "([^"]+)", line (\d+)', text)
        own = [
            f" at {file}, line {line}"
            for file, line in places
            if not re.search(r"(distlineage|numba)[/\\]\w+[/\\]\w+\.py$", file)
        ]
        name = getattr(function, "__name__", "a function")
        raise InputError(
            f"Model {model!r}: `{name}` cannot be compiled{own[0] if own else ''}: {reason}. "
            f"{COMPILABLE}"
        ) from None
