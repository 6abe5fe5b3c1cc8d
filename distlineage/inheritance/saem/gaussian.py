"""The tree of rates when each cell's readings are replaced by a Gaussian factor.

All is then in closed form. The rates of all cells are jointly Gaussian, and each is linked only to
her mother and daughters, so two passes do for a tree what a Kalman smoother does for a series.

The pass up starts from the leaves. It multiplies a cell's own factor by those that her daughters
sent, and integrates her rates out against their law given her mother's. That leaves a Gaussian
factor to send to the mother, and the cell's law given her mother and her subtree. The pass down
chains those laws from the roots, which gives each cell's mean and covariance given everything, and
her covariance with her mother. The cost is linear in the number of cells.

That gives the curvature which accelerates SAEM, a steady anchor for Louis's identity, and the
proposals by which the log-likelihood is estimated.
"""

from typing import NamedTuple

import numpy as np

from distlineage.compiled.jit import kernel
from distlineage.inheritance.matrices import invert


class Sites(NamedTuple):
    """Per cell, the factor exp(pull' phi - phi' precision phi / 2)."""

    precision: np.ndarray
    pull: np.ndarray


@kernel
def pass_up(
    parent: np.ndarray, sites: Sites, a: np.ndarray, b: np.ndarray, inverses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """In deviations u from b, with `inverses` those of Omega and Sigma.

    Returns the factor that each cell's descendants put on her (precision, pull), and her law
    given her mother and her subtree: N(offset + gain u_mother, covariance).
    """
    count, d = sites.pull.shape
    below, pulled = np.zeros((count, d, d)), np.zeros((count, d))
    covariance, gain, offset, pull = (
        np.empty_like(below),
        np.zeros_like(below),
        np.zeros_like(pulled),
        np.empty(d),
    )
    for cell in range(count - 1, -1, -1):
        mother = parent[cell]
        for i in range(d):
            pull[i] = sites.pull[cell, i] + pulled[cell, i]
            for j in range(d):
                pull[i] -= sites.precision[cell, i, j] * b[j]
                own = sites.precision[cell, i, j] + below[cell, i, j]
                covariance[cell, i, j] = own + inverses[int(mother < 0), i, j]
        invert(covariance[cell])
        for i in range(d):
            for k in range(d):
                offset[cell, i] += covariance[cell, i, k] * pull[k]
                for j in range(d if mother >= 0 else 0):
                    gain[cell, i, j] += covariance[cell, i, k] * inverses[0, k, j] * a[j]
        for i in range(d if mother >= 0 else 0):
            for k in range(d):
                pulled[mother, i] += gain[cell, k, i] * pull[k]
                below[mother, i, k] += a[i] * inverses[0, i, k] * a[k]
                for j in range(d):
                    below[mother, i, j] -= a[i] * inverses[0, i, k] * gain[cell, k, j]
    return below, pulled, offset, gain, covariance


@kernel
def pass_down(
    parent: np.ndarray, b: np.ndarray, offset: np.ndarray, gain: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """The expected sufficient statistics. Overwrites `offset` and `covariance` with marginals."""
    count, d = offset.shape
    statistics, row, cross = (
        np.zeros((2, 1 + 2 * d, 1 + 2 * d)),
        np.ones(1 + 2 * d),
        np.empty((d, d)),
    )
    for cell in range(count):
        mother, kind = parent[cell], int(parent[cell] < 0)
        for i in range(d if mother >= 0 else 0):
            for j in range(d):
                offset[cell, i] += gain[cell, i, j] * offset[mother, j]
                cross[i, j] = 0.0
                for k in range(d):
                    cross[i, j] += gain[cell, i, k] * covariance[mother, k, j]
                for k in range(d):
                    covariance[cell, i, k] += cross[i, j] * gain[cell, k, j]
                statistics[0, 1 + i, 1 + d + j] += cross[i, j]
                statistics[0, 1 + d + j, 1 + i] += cross[i, j]
                statistics[0, 1 + d + i, 1 + d + j] += covariance[mother, i, j]
        for i in range(d):
            row[1 + i] = b[i] + offset[cell, i]
            row[1 + d + i] = b[i] + offset[mother, i] if mother >= 0 else 0.0
            for j in range(d):
                statistics[kind, 1 + i, 1 + j] += covariance[cell, i, j]
        for i in range(len(row)):
            for j in range(len(row)):
                statistics[kind, i, j] += row[i] * row[j]
    return statistics
