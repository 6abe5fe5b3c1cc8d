"""Draw cells' rates from their population, and readings from their kinetics."""

from collections.abc import Sequence

import numpy as np

from distlineage.compiled.jit import kernel
from distlineage.inheritance.populations import Populations
from distlineage.inheritance.problem import Problem
from distlineage.lineages.lineages import Lineages


def simulate_cells(
    problem: Problem,
    theta: np.ndarray,
    rng: np.random.Generator,
    root_states: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Log rates per cell, and a reading per time point and channel.

    Unknown root states are drawn from the rows of `root_states`.
    """
    a, b, omega, sigma = problem.population.unpack(theta)
    factors = np.linalg.cholesky([omega, sigma])[problem.is_root.astype(int)]
    shocks = (factors @ rng.standard_normal((len(factors), len(b), 1)))[..., 0]
    log_rates = b + _inherit(problem.line.parent, np.array(a), shocks.copy())
    cells = problem.uniform_cells(log_rates)
    if root_states is not None:
        cells[problem.is_root, len(b) :] = rng.choice(root_states, problem.is_root.sum())
    mean, (additive, proportional) = problem.predict(theta, cells), problem.variances(theta)
    readings = rng.normal(mean, np.sqrt(additive + proportional * mean**2))
    return log_rates, np.clip(readings, *problem.limits.T)


class Simulation:
    """On the trees of `shape`, which are of these kinds, with the detector and sizes of `like`."""

    def __init__(
        self, shape: Lineages, like: Problem, populations: Populations, kind_of_tree: np.ndarray
    ) -> None:
        self._size, self._parts = (len(shape.time), like.model.channels), []
        kind_of_reading = kind_of_tree[shape.tree[shape.reading_cell]]
        for kind in np.unique(kind_of_tree):
            trees = shape.select(np.flatnonzero(kind_of_tree == kind))
            problem = like.for_trees(
                trees, populations.members[populations.condition_of_kind[kind]]
            )
            self._parts.append((kind, problem, np.flatnonzero(kind_of_reading == kind)))

    def readings(
        self,
        thetas: np.ndarray,
        rng: np.random.Generator,
        root_states: Sequence[np.ndarray | None] = (),
    ) -> np.ndarray:
        """`thetas` and `root_states` are by kind."""
        values = np.empty(self._size)
        for kind, problem, rows in self._parts:
            roots = root_states[kind] if root_states else None
            values[rows] = simulate_cells(problem, thetas[kind], rng, roots)[1]
        return values


@kernel
def _inherit(parent: np.ndarray, a: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    for cell, mother in enumerate(parent):
        for k in range(len(a) if mother >= 0 else 0):
            deviations[cell, k] += a[k] * deviations[mother, k]
    return deviations
