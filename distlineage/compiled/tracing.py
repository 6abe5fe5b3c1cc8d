"""Compile small linear algebra by running it once on stand-ins for numbers.

Arithmetic on a `Number` does not compute: it writes the LLVM instruction that will. NumPy arrays
can hold them, so `a @ b` on small arrays becomes straight-line code, with every loop unrolled and
every known zero left out. That code vectorises across particles, and compiles in a fraction of the
time that numba would need to type it. The same formulas run on plain floats, as tests use them.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partialmethod
from typing import Any, NamedTuple

import numpy as np
from numba import cfunc, types
from numba.core import cgutils
from numba.extending import intrinsic

from distlineage.compiled import vector
from distlineage.compiled.jit import specialised
from distlineage.compiled.tiles import ROUTINE
from distlineage.compiled.vector import DOUBLE, WORD

ARITHMETIC = {"+": "add", "-": "sub", "*": "mul"}
BODY: Any = None


@dataclass(frozen=True, eq=False)
class Number:
    """A float, a whole number or a truth value, as it will be when the code runs."""

    builder: Any
    value: Any

    def real(self) -> Any:
        if self.value.type == DOUBLE:
            return self.value
        convert = self.builder.sitofp if self.value.type == WORD else self.builder.uitofp
        return convert(self.value, DOUBLE)

    def whole(self) -> "Number":
        return self._new(self.builder.fptosi(self.real(), WORD))

    def _new(self, value: Any) -> "Number":
        return Number(self.builder, value)

    def _combine(self, sign: str, reflected: bool, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not isinstance(other, Number):
            if sign == "*" and other in (0, 1):
                return self if other else 0.0
            if other == 0 and (sign == "+" or (sign == "-" and not reflected)):
                return self
        whole = sign != "/" and _is_whole(self) and _is_whole(other)
        a, b = (_operand(item, whole) for item in ((other, self) if reflected else (self, other)))
        if sign in "+-*/":
            name = ARITHMETIC[sign] if whole else "f" + ARITHMETIC.get(sign, "div")
            return self._new(getattr(self.builder, name)(a, b))
        compare = self.builder.icmp_signed if whole else self.builder.fcmp_ordered
        return self._new(compare(sign, a, b))

    __add__, __radd__ = partialmethod(_combine, "+", False), partialmethod(_combine, "+", True)
    __sub__, __rsub__ = partialmethod(_combine, "-", False), partialmethod(_combine, "-", True)
    __mul__, __rmul__ = partialmethod(_combine, "*", False), partialmethod(_combine, "*", True)
    __truediv__ = partialmethod(_combine, "/", False)
    __rtruediv__ = partialmethod(_combine, "/", True)
    __lt__, __le__ = partialmethod(_combine, "<", False), partialmethod(_combine, "<=", False)
    __gt__, __ge__ = partialmethod(_combine, ">", False), partialmethod(_combine, ">=", False)
    equals = partialmethod(_combine, "==", False)

    def __neg__(self) -> "Number":
        return self._new(self.builder.fneg(self.real()))

    def __abs__(self) -> "Number":
        return self._new(vector.call_intrinsic(self.builder, "llvm.fabs", self.real()))

    def __and__(self, other: Any) -> Any:
        if not isinstance(other, Number):
            return self if other else False
        return self._new(self.builder.and_(self.value, other.value))

    __rand__ = __and__

    def __invert__(self) -> "Number":
        return self._new(self.builder.not_(self.value))

    def __bool__(self) -> bool:
        raise TypeError("a Number has no value yet: use `where` or `Trace.when`")


def _is_whole(item: Any) -> bool:
    return (
        item.value.type == WORD if isinstance(item, Number) else isinstance(item, int | np.integer)
    )


def _operand(item: Any, whole: bool = False) -> Any:
    if isinstance(item, Number):
        return item.value if whole else item.real()
    return WORD(int(item)) if whole else DOUBLE(float(item))


def _function(emit: Callable[[Any, Any], Any], plain: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: (
        Number(x.builder, emit(x.builder, x.real())) if isinstance(x, Number) else plain(x)
    )


exp, log = _function(vector.emit_exp, np.exp), _function(vector.emit_log, np.log)
sqrt = _function(vector.emit_sqrt, np.sqrt)


def where(condition: Any, then: Any, otherwise: Any) -> Any:
    """A choice by a traced condition, a plain one, or an array with one for each element."""
    if isinstance(condition, np.ndarray):
        return np.where(condition, then, otherwise)
    if not isinstance(condition, Number):
        return then if condition else otherwise
    if isinstance(then, np.ndarray) or isinstance(otherwise, np.ndarray):
        return each(lambda a, b: where(condition, a, b), then, otherwise)
    if not (isinstance(then, Number) or isinstance(otherwise, Number)) and then == otherwise:
        return then
    chosen = condition.builder.select(condition.value, _operand(then), _operand(otherwise))
    return Number(condition.builder, chosen)


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def larger(a: Any, b: Any) -> Any:
    """Or `b`, if either is nan."""
    return where(a > b, a, b)


def clip(x: Any, limit: float) -> Any:
    return where(x > limit, limit, where(x < -limit, -limit, x))


def finite(values: Any) -> Any:
    """Whether all of them are."""
    return sum(abs(value) for value in np.ravel(values)) < math.inf


class Typed(NamedTuple):
    """An argument that is not made of numbers."""

    kind: Any
    value: Any


@dataclass(frozen=True)
class Memory:
    """Floats behind a pointer. An array of positions reads or writes an array of them."""

    builder: Any
    pointer: Any
    promise: tuple[tuple[str, Any], ...] = ()  # that no other Memory overlaps this one

    def at(self, position: Any) -> "Memory":
        return replace(
            self, pointer=self.builder.gep(self.pointer, [_operand(position, True)], True)
        )

    def _marked(self, instruction: Any) -> Any:
        for name, node in self.promise:
            instruction.set_metadata(name, node)
        return instruction

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, np.ndarray):
            return each(self.__getitem__, position)
        return Number(self.builder, self._marked(self.builder.load(self.at(position).pointer)))

    def __setitem__(self, position: Any, value: Any) -> None:
        if isinstance(position, np.ndarray):
            each(self.__setitem__, position, value)
        else:
            self._marked(self.builder.store(_operand(value), self.at(position).pointer))


@dataclass(frozen=True)
class Trace:
    """The function that is being written."""

    context: Any
    builder: Any

    def variables(self, *values: Any) -> Memory:
        """Numbers that loops and branches may change. They end up in registers."""
        pointer = cgutils.alloca_once(self.builder, DOUBLE, max(len(values), 1))
        memory = Memory(self.builder, pointer)
        for position, value in enumerate(values):
            memory[position] = value
        return memory

    @contextmanager
    def when(self, condition: Number) -> Iterator[None]:
        with self.builder.if_then(condition.value):
            yield

    @contextmanager
    def loop(self, count: Any, *, vectorised: bool = False) -> Iterator[Number]:
        with vector.counted_loop(self.builder, _operand(count, True), vectorised) as index:
            yield Number(self.builder, index)

    def call(self, function: Any, *arguments: Any) -> np.ndarray:
        """Call a compiled function on numbers and tuples. Returns its numbers, flattened."""
        kinds, values = zip(*map(self._typed, arguments), strict=True)
        function.compile(kinds)
        compiled = function.overloads[kinds]
        self.context.add_linking_libs([compiled.library])
        result = self.context.call_internal(
            self.builder, compiled.fndesc, compiled.signature, values
        )
        return np.array(list(self._numbers(compiled.signature.return_type, result)), object)

    def _typed(self, item: Any) -> Typed:
        if isinstance(item, Typed):
            return item
        if isinstance(item, tuple):
            parts = [self._typed(part) for part in item]
            kind = types.BaseTuple.from_types([part.kind for part in parts], type(item))
            return Typed(
                kind, self.context.make_tuple(self.builder, kind, [p.value for p in parts])
            )
        whole = _is_whole(item)
        return Typed(types.uint64 if whole else types.float64, _operand(item, whole))

    def _numbers(self, kind: Any, value: Any) -> Iterator[Number]:
        if isinstance(kind, types.BaseTuple):
            for pair in zip(
                kind, cgutils.unpack_tuple(self.builder, value, len(kind)), strict=True
            ):
                yield from self._numbers(*pair)
        else:
            wanted = kind if kind == types.uint64 else types.float64
            yield Number(self.builder, self.context.cast(self.builder, value, kind, wanted))


def _shell(a: Any, b: Any, c: Any, count: int, d: Any, e: Any, key: np.uint64) -> None:
    BODY(a, b, c, count, d, e, key)


def traced_routine(name: str, body: Callable[..., None]) -> Any:
    """A cached routine from `body(trace, *arguments)`. What it writes must overlap nothing else."""

    @intrinsic
    def written(_: Any, a: Any, b: Any, c: Any, count: Any, d: Any, e: Any, key: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            body(Trace(context, builder), *_arguments(builder, args))
            return context.get_dummy_value()

        return ROUTINE, generate

    shell = specialised(_shell, BODY=written)
    shell.__qualname__ = name
    return cfunc(ROUTINE, cache=True, error_model="numpy")(shell)


def _arguments(builder: Any, args: Any) -> Iterator[Any]:
    node = builder.module.add_metadata
    domain = node(["arguments"])
    scopes = [node([f"argument {position}", domain]) for position in range(len(args))]
    for value, scope in zip(args, scopes, strict=True):
        others = node([other for other in scopes if other is not scope])
        promise = ("alias.scope", node([scope])), ("noalias", others)
        yield Number(builder, value) if value.type == WORD else Memory(builder, value, promise)
