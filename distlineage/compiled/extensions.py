"""Find the Python code behind numba's decorators, so that a fingerprint can follow it.

Some decorators, such as `vectorize`, return an object that holds the function. Others, such as
`overload`, leave the function in one of numba's registries. This is the only module that knows
where numba keeps either.
"""

import threading
from typing import Any, NamedTuple

from numba.core import imputils
from numba.core.ccallback import CFunc
from numba.core.datamodel import default_manager
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.typing import templates
from numba.experimental.jitclass.base import JitClassType
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.gufunc import GUFunc

from distlineage.compiled.libraries import is_library_code


def decorated(value: Any) -> tuple[Any, ...] | None:
    """The function, options and declared types of what a numba decorator returned, or None.

    Types that were inferred from calls are left out, because they grow as the program runs.
    """
    kind = type(value)
    if issubclass(kind, Dispatcher):
        declared = () if value._can_compile else tuple(value.nopython_signatures)
        return value.py_func, _options(value.targetoptions), _options(value.locals), declared
    if issubclass(kind, DUFunc):
        return "vectorize", *_ufunc(value._dispatcher, value.types if value._frozen else ())
    if issubclass(kind, GUFunc):
        builder, declared = value.gufunc_builder, value.types if value._frozen else ()
        return builder.signature, *_ufunc(builder.nb_func, declared)
    if issubclass(kind, CFunc):
        return value._pyfunc, _options(value._compiler.targetoptions), value._sig
    if issubclass(kind, _Intrinsic):
        return "intrinsic", value._defn
    if issubclass(kind, JitClassType):
        return value.__bases__, tuple(value.class_type.struct.items())
    return None


def _ufunc(dispatcher: Any, declared: Any) -> tuple[Any, ...]:
    options = _options(dispatcher.targetoptions), _options(dispatcher.locals)
    return dispatcher.py_func, *options, tuple(declared)


def _options(options: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(sorted(item for item in options.items() if item[1] is not None))


class Extension(NamedTuple):
    """Something that tells numba how to compile a function, a method or a type."""

    name: str
    code: Any
    options: tuple[Any, ...] = ()


def extensions_of(subject: Any) -> list[Extension]:
    """What was registered, outside libraries, for a function, a numba type or a method's name."""
    extensions = _EXTENSIONS.get(_key(subject), [])
    if isinstance(subject, type) and not is_library_code(subject):
        model = default_manager._handlers.get(subject)
        return [*extensions, Extension("data model", model)] if model else extensions
    return extensions


def read_registries() -> None:
    """Take in what has been registered since the last call. The registries only ever grow."""
    typing, lowering = templates.builtin_registry, imputils.builtin_registry
    with _LOCK:
        for function, kind in _unread(typing.globals):
            for template in getattr(kind, "templates", ()):
                _add_template(function, template)
        for template in _unread(typing.attributes):
            owner = _class_of(template.key)
            subject = getattr(template, "_attr", owner) if is_library_code(owner) else owner
            _add_template(subject, template)
        for code, function, _ in _unread(lowering.functions):
            _add(function, code)
        for registry in (lowering.getattrs, lowering.setattrs, lowering.casts, lowering.constants):
            for code, *_, signature in _unread(registry):
                _add(_class_of(signature[0]), code)


_EXTENSIONS: dict[int | str, list[Extension]] = {}
_READ: dict[int, int] = {}  # how many entries of each registry are in `_EXTENSIONS`
_LOCK = threading.Lock()


def _unread(registry: list[Any]) -> list[Any]:
    entries = registry[_READ.get(id(registry), 0) :]
    _READ[id(registry)] = _READ.get(id(registry), 0) + len(entries)
    return entries


def _key(subject: Any) -> int | str:
    return subject if isinstance(subject, str) else id(subject)


def _class_of(kind: Any) -> type:
    return kind if isinstance(kind, type) else type(kind)


def _add_template(subject: Any, template: Any) -> None:
    code = getattr(template, "_overload_func", template)
    if getattr(code, "__name__", "") == "ov_wrap":  # `register_jitable` compiles the subject itself
        code = subject
    _add(subject, code, _options(getattr(template, "_jit_options", {})))


def _add(subject: Any, code: Any, options: tuple[Any, ...] = ()) -> None:
    if not is_library_code(code):
        extension = Extension(getattr(code, "__qualname__", ""), code, options)
        _EXTENSIONS.setdefault(_key(subject), []).append(extension)
