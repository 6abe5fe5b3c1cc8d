"""Where a depth-first walk over a forest keeps each waiting cell, in as few slots as will do."""

import numpy as np

from distlineage.compiled.jit import kernel


@kernel
def assign_slots(mother: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each segment's slot, whether she has daughters, and each mother's last division."""
    waiting = np.zeros(2 * len(mother), np.int64)
    for segment in mother:
        if segment >= 0:
            waiting[segment] += 1
    has_daughters = np.zeros(len(waiting), np.bool_)
    slot, last_of_mother = np.empty_like(waiting), np.zeros(len(mother), np.bool_)
    free, spare, used = np.empty_like(waiting), 0, 0
    for division in range(len(mother)):
        for segment in range(2 * division, 2 * division + 2):
            has_daughters[segment] = waiting[segment] > 0
            if spare:
                spare -= 1
                slot[segment] = free[spare]
            else:
                slot[segment] = used
                used += 1
        if mother[division] >= 0:
            waiting[mother[division]] -= 1
            last_of_mother[division] = waiting[mother[division]] == 0
        for segment in (mother[division], 2 * division, 2 * division + 1):
            if segment >= 0 and waiting[segment] == 0:
                free[spare] = slot[segment]
                spare += 1
    return slot, has_daughters, last_of_mother
