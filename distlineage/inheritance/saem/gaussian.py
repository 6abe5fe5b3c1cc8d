"""The tree of rates when every cell's kinetics are taken as linear.

A cell's readings are then a Gaussian factor on her coordinates, and her state at birth is a linear
function of her mother's. All cells are jointly Gaussian, and each is linked only to her mother and
daughters, so two passes do for a tree what a Kalman smoother does for a series.

What a cell is handed is v: her mother's rates, and her own state at birth. The pass up starts from
the leaves. It multiplies a cell's own factor by those that her daughters sent, and integrates her
rates out against their law given her mother's. That leaves a Gaussian factor on v, to send to the
mother, and the cell's law given v and her subtree. The pass down chains those laws from the roots,
which gives each cell's mean and covariance given everything, and her covariance with her mother.
The cost is linear in the number of cells.

The states must be carried along. A slow protein ties a daughter's rates to her mother's far more
closely than inheritance does, and without that tie the data would seem to say more than they do.
"""

from typing import NamedTuple

import numpy as np

from distlineage.compiled.jit import kernel, lean
from distlineage.inheritance.matrices import invert


class Sites(NamedTuple):
    """Per cell, the factor exp(pull' z - z' precision z / 2) on her coordinates z."""

    parent: np.ndarray
    precision: np.ndarray
    pull: np.ndarray
    # Her state at birth is `born + link z_mother`. That of a known root is just `born`.
    born: np.ndarray
    link: np.ndarray
    free_roots: bool


class Laws(NamedTuple):
    """Per cell, with log rates as deviations from b. What is sampled of her, given her subtree, is
    N(offset + gain v, covariance). The subtree's factor on v is exp(pull' v - v' bend v / 2).
    """

    offset: np.ndarray
    gain: np.ndarray
    covariance: np.ndarray
    pull: np.ndarray
    bend: np.ndarray


@lean
def _born(sites: Sites, cell: int, k: int, b: np.ndarray) -> float:
    """One variable of her state at birth, if her mother's rates were b and her state zero."""
    total = sites.born[cell, k]
    for j in range(len(b)):
        total += sites.link[cell, k, j] * b[j]
    return total


@kernel
def pass_up(sites: Sites, a: np.ndarray, mean: np.ndarray, priors: np.ndarray) -> Laws:
    """`mean` and the precisions `priors` are as `Problem.prior` gives them."""
    (count, size), d = sites.pull.shape, len(a)
    offset, gain = np.zeros((count, size)), np.zeros((count, size, size))
    covariance, pull, bend = np.zeros_like(gain), sites.pull.copy(), sites.precision.copy()
    b, through, half = mean[:d], np.empty((d, size)), np.empty((size, size))
    rates_only, everything, rest = np.empty((d, d)), np.empty((size, size)), np.empty(size)
    for cell in range(count - 1, -1, -1):
        mother = sites.parent[cell]
        root = int(mother < 0)
        own = everything if root and sites.free_roots else rates_only
        free = len(own)
        for i in range(size):
            for j in range(d):
                pull[cell, i] -= sites.precision[cell, i, j] * b[j]
            for k in range(d, size if root else d):
                known = -bend[cell, i, k] * sites.born[cell, k - d]
                pull[cell, i] += priors[1, i, k] * mean[k] if free > d else known
        for i in range(free):
            for j in range(free):
                own[i, j] = bend[cell, i, j] + priors[root, i, j]
            own[i, i] *= 1 + 1e-12
        invert(own)
        for i in range(free):
            for j in range(free):
                covariance[cell, i, j] = (own[i, j] + own[j, i]) / 2
                offset[cell, i] += own[i, j] * pull[cell, j]
        if root:
            continue

        for i in range(d):  # how v pulls on her rates; then `pull` and `bend` turn to v
            pull[cell, i] = 0.0
            for j in range(size):
                through[i, j] = priors[0, i, j] * a[j] if j < d else -bend[cell, i, j]
                bend[cell, i, j] = bend[cell, j, i] = 0.0
        for i in range(d):
            for j in range(d):
                bend[cell, i, j] = a[i] * through[i, j]
            for k in range(d):
                for j in range(size):
                    gain[cell, i, j] += own[i, k] * through[k, j]
        for k in range(d):
            for i in range(size):
                pull[cell, i] += through[k, i] * offset[cell, k]
                for j in range(size):
                    bend[cell, i, j] -= through[k, i] * gain[cell, k, j]

        for i in range(size):  # and from v to her mother's coordinates
            rest[i] = pull[cell, i]
            for j in range(size):
                half[i, j] = bend[cell, i, j] if j < d else 0.0
        for k in range(size - d):
            born = _born(sites, cell, k, b)
            for i in range(size):
                rest[i] -= bend[cell, i, d + k] * born
                for j in range(size):
                    half[i, j] += bend[cell, i, d + k] * sites.link[cell, k, j]
        for i in range(size):
            pull[mother, i] += rest[i] if i < d else 0.0
            for j in range(size if i < d else 0):
                bend[mother, i, j] += half[i, j]
            for k in range(size - d):
                pull[mother, i] += sites.link[cell, k, i] * rest[d + k]
                for j in range(size):
                    bend[mother, i, j] += sites.link[cell, k, i] * half[d + k, j]
    return Laws(offset, gain, covariance, pull, bend)


@kernel
def pass_down(sites: Sites, b: np.ndarray, laws: Laws) -> np.ndarray:
    """The expected sufficient statistics. `offset` and `covariance` become the marginals."""
    mean, covariance, gain, link = laws.offset, laws.covariance, laws.gain, sites.link
    (count, size), d = mean.shape, len(b)
    statistics, row = np.zeros((2, 1 + 2 * d, 1 + 2 * d)), np.ones(1 + 2 * d)
    v, spread, cross = np.empty(size), np.empty((size, size)), np.empty((size, size))
    for cell in range(count):
        mother = sites.parent[cell]
        if mother >= 0:
            for i in range(size):  # v's mean, and in `cross` its covariance with the mother
                v[i] = mean[mother, i] if i < d else _born(sites, cell, i - d, b)
                for j in range(size):
                    cross[i, j] = covariance[mother, i, j] if i < d else 0.0
                for k in range(size if i >= d else 0):
                    v[i] += link[cell, i - d, k] * mean[mother, k]
                    for j in range(size):
                        cross[i, j] += link[cell, i - d, k] * covariance[mother, k, j]
                for j in range(size):
                    spread[i, j] = cross[i, j] if j < d else 0.0
                    for k in range(size if j >= d else 0):
                        spread[i, j] += cross[i, k] * link[cell, j - d, k]
            for i in range(d):  # her rates' mean, and in `cross` their covariance with v
                for j in range(size):
                    mean[cell, i] += gain[cell, i, j] * v[j]
                    cross[i, j] = 0.0
                    for k in range(size):
                        cross[i, j] += gain[cell, i, k] * spread[k, j]
                    for k in range(d):
                        covariance[cell, i, k] += cross[i, j] * gain[cell, k, j]
                for j in range(d):
                    statistics[0, 1 + i, 1 + d + j] += cross[i, j]
                    statistics[0, 1 + d + j, 1 + i] += cross[i, j]
                    statistics[0, 1 + d + i, 1 + d + j] += spread[i, j]
            for k in range(d, size):
                mean[cell, k] = v[k]
                for j in range(size):
                    shared = cross[j, k] if j < d else spread[j, k]
                    covariance[cell, j, k] = covariance[cell, k, j] = shared
        elif not sites.free_roots:
            for k in range(d, size):
                mean[cell, k] = sites.born[cell, k - d]
        kind = int(mother < 0)
        for i in range(d):
            row[1 + i] = b[i] + mean[cell, i]
            row[1 + d + i] = b[i] + mean[mother, i] if mother >= 0 else 0.0
            for j in range(d):
                statistics[kind, 1 + i, 1 + j] += covariance[cell, i, j]
        for i in range(len(row)):
            for j in range(len(row)):
                statistics[kind, i, j] += row[i] * row[j]
    return statistics
