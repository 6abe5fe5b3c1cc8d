"""The maximisation step, and the information matrix.

The complete information is the curvature that the log-likelihood would have if all rates were
known. They are not, and the part that is lost, the missing information, is the covariance of the
score over their law given the readings. What remains is the observed information: the curvature of
the real log-likelihood, whose inverse gives the standard errors. This is Louis's identity.

EM moves by the complete information, and crawls where most of the information is missing. Steps
here use the observed information of the Gaussian approximation instead. The simulated score
still decides where they end, so the approximation affects the speed and not the answer. Far from
the maximum a step is damped towards EM's, by adding some of the complete information. Its length
is capped, and a parameter that presses on a limit is held there.

Standard errors do depend on the information, so they use the simulated score's covariance. Where
nearly all is missing that leaves a small difference of noisy numbers, which is shrunk towards its
Gaussian value by as much as its Monte Carlo error calls for.
"""

import numpy as np

from distlineage.inheritance.population import Population

LONGEST = {"inheritance": 0.25, "log_median": 0.5, "factor": 0.15, "noise": 0.7}
LEAST_OBSERVED = 1e-4  # share of the complete information; less means no information
TRUST_IN_GAUSSIAN = 0.15  # how far off its information is expected to be


def _observed_shares(complete: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis in which `complete` is the identity and `observed` diagonal, and that diagonal."""
    units = 1 / np.sqrt(np.abs(np.diag(complete)) + 1e-300)
    sizes, axes = np.linalg.eigh(complete * np.outer(units, units))
    basis = units[:, None] * axes / np.sqrt(np.maximum(np.abs(sizes), 1e-9))
    shares, turn = np.linalg.eigh(basis.T @ observed @ basis)
    return basis @ turn, shares


def damped_inverse(
    complete: np.ndarray, observed: np.ndarray, free: np.ndarray, damping: float
) -> np.ndarray:
    """The inverse of `observed` over the free entries. Damping towards 1 makes it EM's."""
    inverse, own = np.zeros_like(complete), np.ix_(free, free)
    if free.any():
        basis, shares = _observed_shares(complete[own], observed[own])
        inverse[own] = basis / (np.clip(np.abs(shares), LEAST_OBSERVED, 1) + damping) @ basis.T
    return inverse


def newton_step(
    population: Population,
    theta: np.ndarray,
    score: np.ndarray,
    complete: np.ndarray,
    observed: np.ndarray,
    damping: float,
) -> tuple[np.ndarray, np.ndarray]:
    """A cautious step within the limits, and the matrix that made it from the score."""
    moving = population.free.copy()
    while True:
        inverse = damped_inverse(complete, observed, moving, damping)
        step = inverse @ score
        blocked = ((theta <= population.low) & (step < 0)) | (
            (theta >= population.high) & (step > 0)
        )
        if not blocked.any():
            break
        moving &= ~blocked
    longest = np.empty_like(theta)
    for part, length in LONGEST.items():
        longest[getattr(population, part)] = length
    longest[population.diagonal] = 0.4 * theta[population.diagonal]
    return step / max(np.abs(step / longest).max(), 1), inverse


def louis_information(
    complete: np.ndarray,
    scatter: np.ndarray,
    gaussian: np.ndarray,
    free: np.ndarray,
    effective: float,
) -> np.ndarray:
    """Louis's identity: the complete information less the score's covariance.

    Where nearly all is missing, that is a small difference of simulated numbers. Each entry is
    therefore shrunk towards its Gaussian value, by as much as its Monte Carlo error calls for.
    """
    information, own = np.zeros_like(complete), np.ix_(free, free)
    if free.any():
        basis, shares = _observed_shares(complete[own], gaussian[own])
        shares = np.clip(np.abs(shares), LEAST_OBSERVED, 1)
        simulated = basis.T @ (complete - scatter)[own] @ basis
        error = np.outer(1 - shares, 1 - shares) * (1 + np.eye(len(shares))) / effective
        trusted = TRUST_IN_GAUSSIAN**2 * np.outer(shares, shares)
        blended = np.diag(shares) + (simulated - np.diag(shares)) * trusted / (trusted + error)
        back = np.linalg.inv(basis)
        information[own] = back.T @ blended @ back
    return information
