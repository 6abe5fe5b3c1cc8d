"""The humps of a sample of numbers, found without a model of them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks, peak_widths

BINS, SMOOTHING = 256, 2.0  # the latter in bins


class Modes(NamedTuple):
    places: np.ndarray  # rising
    widths: np.ndarray  # as sds
    valleys: np.ndarray  # the emptiest place between each two


def modes(values: np.ndarray, depth: float) -> Modes:
    """Those that chance does not explain, and from which the density falls by `depth` of itself."""
    low, high = np.quantile(values, [0.001, 0.999]) if len(values) else (0, 0)
    if not high - low > 1e-9 * abs(high):
        return Modes(np.zeros(0), np.zeros(0), np.zeros(0))
    # Whole numbers would fill the bins unevenly.
    spread = np.random.default_rng(0).uniform(-0.5, 0.5, len(values)) * is_whole(values)
    width, count = (high - low) / BINS, BINS + 32
    counts, edges = np.histogram(values + spread, count, (low - 16 * width, high + 16 * width))
    smoothing = SMOOTHING * max(1, 3000 / len(values)) ** 0.3
    density = gaussian_filter1d(counts.astype(float), smoothing, mode="constant")
    chance = np.sqrt((density + 0.5) / (3.5 * smoothing))
    tops = find_peaks(density, prominence=np.maximum(depth * density, 4 * chance))[0]
    emptiest = [
        a + np.median(np.flatnonzero(density[a:b] <= density[a:b].min() + 0.1))
        for a, b in pairwise(tops)
    ]
    return Modes(
        edges[tops] + width / 2,
        peak_widths(density, tops)[0] * width / 2.355,
        edges[0] + (np.array(emptiest) + 0.5) * width,
    )


def is_whole(values: np.ndarray) -> bool:
    return bool((values[:1000] % 1 == 0).all())
