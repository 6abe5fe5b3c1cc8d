"""The ways a function is compiled here, and how its compiled code is cached."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

from numba import njit
from numba.core.caching import FunctionCache

from distlineage.compiled.fingerprint import fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf or nan, as in NumPy: raising would stop loops from vectorising.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True}
HELPER_OPTIONS = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def stamped(function: Any, **options: Any) -> Any:
    """Put the fingerprint in the name, which names the cache file and the linker symbol."""
    function.__qualname__ = f"{function.__name__}_{fingerprint(function, options)}"
    return function


class _KernelCache(FunctionCache):
    """numba's cache, with what is known only at the first call added to its key.

    That is the order of the fields in a named tuple that is passed in, and any helper that is
    defined below the kernel.
    """

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(signature, codegen), fingerprint(self._py_func, signature)


def kernel(function: Function, **options: Any) -> Function:
    """An entry point: called from Python, cached on disk, run without the GIL."""
    dispatcher = njit(**OPTIONS, **options)(stamped(function, **options))
    dispatcher._cache = _KernelCache(function)
    return dispatcher


def lean_kernel(function: Function) -> Function:
    """An entry point that allocates nothing; see `lean`."""
    return kernel(function, _nrt=False)


def helper(function: Function, **options: Any) -> Function:
    """Called from kernels, and cached as part of them."""
    return njit(**HELPER_OPTIONS, **options)(stamped(function, **options))


def inline(function: Function) -> Function:
    """A helper that is always inlined, so that the loop around it can vectorise."""
    return helper(function, forceinline=True)


def lean(function: Function) -> Function:
    """A helper that allocates nothing, and so is spared counting references to its arrays."""
    return helper(function, _nrt=False)


def lean_inline(function: Function) -> Function:
    """Both `lean` and `inline`, for what is called on every particle."""
    return helper(function, _nrt=False, forceinline=True)


def stage(function: Function) -> Function:
    """A part of a kernel, called in one place and pasted in there before compiling.

    numba optimises a helper again within each caller, so deep nesting is slow to compile.
    """
    return helper(function, inline="always")


def reduction(function: Function) -> Function:
    """A lean helper whose sums may be reordered, so that they vectorise."""
    return helper(function, _nrt=False, fastmath={"reassoc", "nsz"})


def specialised(template: Any, **names: Any) -> Any:
    """A copy of a function in which some global names stand for other things."""
    return FunctionType(
        template.__code__,
        {**template.__globals__, **names},
        template.__name__,
        template.__defaults__,
        template.__closure__,
    )
