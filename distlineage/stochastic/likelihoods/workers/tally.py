"""Sums of log-likelihood terms that do not depend on how the terms were grouped.

Floating-point addition does, so a term is split into a whole part and a fraction in units of
2**-32, and these are added as integers. Any spread over workers then gives the same bits.
"""

import math

import numpy as np

from distlineage.compiled.jit import kernel

FRACTION = 2.0**32
ZERO_LIKELIHOOD = -(2.0**40)  # stands for minus infinity, and for anything as hopeless


@kernel
def tally(terms: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Add (rows, terms) by group, into (rows, groups, 2)."""
    sums = np.zeros((len(terms), groups, 2), np.int64)
    for row in range(len(terms)):
        for column in range(terms.shape[1]):
            term = terms[row, column]
            term = term if ZERO_LIKELIHOOD < term < -ZERO_LIKELIHOOD else ZERO_LIKELIHOOD
            whole, target = math.floor(term), group[column] if groups > 1 else 0
            sums[row, target, 0] += whole
            sums[row, target, 1] += int((term - whole) * FRACTION)
    return sums


def totals(sums: np.ndarray) -> np.ndarray:
    total = sums[..., 0] + sums[..., 1] / FRACTION
    return np.where(total > ZERO_LIKELIHOOD / 2, total, -np.inf)
