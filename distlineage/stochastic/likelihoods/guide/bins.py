"""The proposal for a uniform draw: equally likely bins, whose ends are learned for each move.

A rare event needs a draw near 0 or 1, so most bins crowd there. The bin next to the crowd then
holds the last of the draws that succeed, and is thousands of times as wide as they are. Filled
evenly, it would give them rare and huge weights, and learning would never see them. So a bin is
filled evenly in the log of the distance from the nearer end of (0, 1).
"""

import numpy as np

from distlineage.compiled.jit import inline, kernel
from distlineage.compiled.vector import floor, octave, power_of_two
from distlineage.stochastic.likelihoods.guide.layout import BINS

PARTS = 4 * BINS  # in which a proposal's success is counted
UNSTEERED = 0.25  # the share of proposed uniforms that are spread as the model's own
RARE, WORTHWHILE = 0.02, 0.08  # a regime's chance, and a variance of weights, that halve steering
EVEN = np.linspace(0, 1, BINS + 1)
_TAIL = np.array([0, 3e-4, 3e-3, 0.012, 0.04, 0.1, 0.2, 0.34])
FOR_RARE_EVENTS = np.concatenate([_TAIL, [0.5], 1 - _TAIL[::-1]])


@inline
def within_bin(low: float, high: float, share: float) -> tuple[float, float]:
    """The draw that has this share of the bin below it, and its derivative by the share.

    The outermost bins, and any that lie within one octave, are filled evenly.
    """
    upper = low + high > 1
    near, far = 1 - high if upper else low, 1 - low if upper else high
    outward, span = 1 - share if upper else share, octave(far) - octave(near)
    place = octave(near) + outward * span
    unit = power_of_two(floor(place))
    distance = unit * (1 + (place - floor(place))) if near > 0 else outward * far
    return 1 - distance if upper else distance, unit * span if near > 0 else far


@kernel
def _parted(knots: np.ndarray) -> np.ndarray:
    """The ends of each row's parts."""
    edges, each = np.ones((len(knots), PARTS + 1)), PARTS // BINS
    for row in range(len(knots)):
        for part in range(PARTS):
            low, high = knots[row, part // each], knots[row, part // each + 1]
            edges[row, part] = within_bin(low, high, part % each / each)[0]
    return edges


def respaced(knots: np.ndarray, won: np.ndarray) -> np.ndarray:
    """Knots at the quantiles of the successful draws, mixed with the model's own."""
    edges = _parted(np.array(knots.reshape(-1, BINS + 1), order="C"))
    edges = edges.reshape(*won.shape[:-1], PARTS + 1)
    widths, total = np.diff(edges), won.sum(axis=-1, keepdims=True)
    success = np.nan_to_num(won / total)
    # Few particles, or a gain that chance would explain, are no reason to steer.
    gain = (np.square(success) / widths.clip(1e-300)).sum(axis=-1, keepdims=True) - 1
    share = (1 - UNSTEERED) * total / (total + RARE) * gain.clip(0) / (gain.clip(0) + WORTHWHILE)
    totals = np.cumsum(share * success + (1 - share) * widths, axis=-1)
    totals = np.concatenate([np.zeros_like(total), totals / totals[..., -1:]], axis=-1)
    part = (totals[..., None, 1:-1] <= EVEN[1:-1, None]).sum(axis=-1)
    (low, high), (left, right) = (
        [np.take_along_axis(values, part + k, axis=-1) for k in range(2)]
        for values in (totals, edges)
    )
    moved = np.broadcast_to(EVEN, knots.shape).copy()
    moved[..., 1:-1] = left + (right - left) * (EVEN[1:-1] - low) / (high - low)
    return np.where((np.diff(moved) > 1e-14).all(axis=-1, keepdims=True), moved, knots)
