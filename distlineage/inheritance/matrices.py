"""Algebra on the small matrices within kernels, where a call into LAPACK would cost the most."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from distlineage.compiled.jit import lean_inline
from distlineage.compiled.tiles import POINTER


@intrinsic(prefer_literal=True)
def on_the_stack(typing_context: Any, count: Any) -> Any:
    """Room for a constant number of floats, until the caller returns."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), count.literal_value))
        return builder.bitcast(room, ir.DoubleType().as_pointer())

    return POINTER(count), generate


@lean_inline
def invert(matrix: np.ndarray) -> None:
    """In place, by Gauss-Jordan steps. The pivots are the diagonal, so that must be strong."""
    size = len(matrix)
    for k in range(size):
        pivot = 1 / matrix[k, k]
        matrix[k, k] = 1.0
        for j in range(size):
            matrix[k, j] *= pivot
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
