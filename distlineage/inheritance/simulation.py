"""Draw cells' rates from the population, and readings from their kinetics."""

import numpy as np

from distlineage.compiled.jit import kernel
from distlineage.inheritance.problem import Problem


def simulate_cells(
    problem: Problem,
    theta: np.ndarray,
    rng: np.random.Generator,
    root_states: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Log rates per cell, and a reading per time point.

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
    return log_rates, rng.normal(mean, np.sqrt(additive + proportional * mean**2))


@kernel
def _inherit(parent: np.ndarray, a: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    for cell, mother in enumerate(parent):
        for k in range(len(a) if mother >= 0 else 0):
            deviations[cell, k] += a[k] * deviations[mother, k]
    return deviations
