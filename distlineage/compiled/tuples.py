"""Arithmetic on states, which are floats or tuples of them, without leaving registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic

DOUBLE = ir.DoubleType()


def _kinds(kind: Any) -> list[Any]:
    return list(kind) if isinstance(kind, types.BaseTuple) else [kind]


def _floats(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    values = cgutils.unpack_tuple(builder, value) if isinstance(kind, types.BaseTuple) else [value]
    pairs = zip(values, _kinds(kind), strict=True)
    return [context.cast(builder, item, item_kind, types.float64) for item, item_kind in pairs]


@intrinsic
def plus_scaled(typing_context: Any, x: Any, h: Any, weights: Any, slopes: Any) -> Any:
    """x + h * sum(weights[i] * slopes[i])."""
    if any(len(_kinds(slope)) != len(_kinds(x)) for slope in slopes):
        raise TypingError(f"the derivatives must be {len(_kinds(x))} number(s), one for each state")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        totals = _floats(context, builder, x, args[0])
        terms = zip(
            _floats(context, builder, weights, args[2]),
            slopes,
            cgutils.unpack_tuple(builder, args[3]),
            strict=True,
        )
        for weight, kind, slope in terms:
            factor = builder.fmul(args[1], weight)
            parts = zip(totals, _floats(context, builder, kind, slope), strict=True)
            totals = [builder.fadd(total, builder.fmul(factor, part)) for total, part in parts]
        return (
            context.make_tuple(builder, x, totals) if isinstance(x, types.BaseTuple) else totals[0]
        )

    return x(x, types.float64, weights, slopes), generate


@intrinsic
def largest_share(typing_context: Any, coarse: Any, fine: Any) -> Any:
    """The largest difference of two states, each variable relative to its own size and the sum's.

    The second term keeps a variable that passes thcoarse zero from demanding endless precision.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        absolute = builder.module.declare_intrinsic("llvm.fabs", [DOUBLE])
        a, b = _floats(context, builder, coarse, args[0]), _floats(context, builder, fine, args[1])
        sizes, floor, largest = (
            [builder.call(absolute, [v]) for v in b],
            DOUBLE(1e-300),
            DOUBLE(0.0),
        )
        for size in sizes:
            floor = builder.fadd(floor, builder.fmul(size, DOUBLE(1e-6)))
        for one, other, size in zip(a, b, sizes, strict=True):
            gap = builder.call(absolute, [builder.fsub(one, other)])
            share = builder.fdiv(gap, builder.fadd(size, floor))
            keep = builder.or_(
                builder.fcmp_ordered(">=", largest, share),
                builder.fcmp_unordered("uno", largest, largest),
            )
            largest = builder.select(keep, largest, share)
        return largest

    return types.float64(coarse, fine), generate


@intrinsic
def as_tuple(typing_context: Any, x: Any) -> Any:
    """A lone float as a tuple of one."""
    result = types.UniTuple(types.float64, len(_kinds(x)))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, result, _floats(context, builder, x, args[0]))

    return result(x), generate
