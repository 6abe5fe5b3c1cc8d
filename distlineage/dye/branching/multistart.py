"""Fit one layout: many starts, and the measurement noise in turn with the probabilities.

The quasi-score can have several roots. So we draw many random starts, run Fisher scoring from the
most promising, and keep the best. Starts and roots alike are ranked by the density of the counts
under a normal law with the model's means and covariances.

Real counts scatter far more than branching explains. Measurement noise adds up to four terms to
their covariance: an additive error, its correlation between neighbouring generations (whose peaks
overlap), an error in proportion to each count, and one in proportion to a well's total.

The noise and the probabilities are fitted in turn. The noise maximises that normal log density,
the paper's eq. 7, less half the log determinant of the information (REML), which allows for the
scatter that the fitted probabilities absorbed. The probabilities stay at a root of the quasi-score,
as maximising eq. 7 over them too would bend them to inflate the variances.

The score that a fit reports as its log-likelihood is the paper's eq. 4 without measurement noise,
which is minus half the Pearson statistic, and its eq. 7 with. The two are on different scales, so
`compare` refuses to mix them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from distlineage.dye.branching.layout import Layout
from distlineage.dye.branching.scoring import MOST_ITERATIONS, Observations, curvature, score_starts
from distlineage.dye.branching.settings import NOISE_NAMES, NOISE_TERMS

CANDIDATES_PER_START = 8
NOISE_ROUNDS = 25
FIRST_NOISE = (0.02, 0.0, 0.2, 0.1)  # the first is relative to the typical count
NOISE_BOUNDS = ((1e-5, 30.0), (-0.5, 0.5), (1e-4, 3.0), (1e-4, 3.0))

# Takes the observations and rows of starting values; returns the rows moved, and their outcomes.
Scorer = Callable[[Observations, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass
class Fit:
    beta: np.ndarray
    noise: np.ndarray  # in the order of NOISE_NAMES
    loglik: float
    pearson: float
    settled: bool
    agreeing: int  # starts that ended at this fit


def score(layout: Layout, seen: Observations, betas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    betas, seen = np.array(betas), Observations(*map(np.array, seen))
    return betas, score_starts(
        layout.process, seen, layout.parameters.limits, betas, MOST_ITERATIONS
    )


def with_noise(seen: Observations, noise: np.ndarray) -> Observations:
    sd, neighbours, ratio, total = noise
    return seen._replace(
        noise=np.array([sd * sd, neighbours * sd * sd, ratio * ratio, total * total])
    )


def solve(
    layout: Layout,
    seen: Observations,
    starts: int,
    rng: np.random.Generator,
    scorer: Scorer | None = None,
) -> Fit:
    scorer = scorer or (lambda own, betas: score(layout, own, betas))
    parameters, units = layout.parameters, np.array([max(seen.counted.mean(), 1), 1, 1, 1])
    used = np.isin(NOISE_NAMES, NOISE_TERMS[layout.noise])
    noise = np.array(
        [
            parameters.fixed_noise.get(n, v)
            for n, v in zip(NOISE_NAMES, FIRST_NOISE * units * used, strict=True)
        ]
    )
    free = used & ~np.isin(NOISE_NAMES, list(parameters.fixed_noise))
    fit = _best_of_starts(layout, seen, noise, starts, rng, scorer, None)
    for _ in range(2 if free.any() else 0):  # the first noise may have favoured the wrong maximum
        fit = _best_of_starts(
            layout,
            seen,
            _with_own_noise(layout, seen, fit, free, units).noise,
            starts,
            rng,
            scorer,
            fit.beta,
        )
    return _with_own_noise(layout, seen, fit, free, units) if free.any() else fit


def _best_of_starts(
    layout: Layout,
    seen: Observations,
    noise: np.ndarray,
    starts: int,
    rng: np.random.Generator,
    scorer: Scorer,
    known: np.ndarray | None,
) -> Fit:
    noisy, limits = with_noise(seen, noise), layout.parameters.limits
    candidates = layout.parameters.random_starts(CANDIDATES_PER_START * starts, rng)
    order = np.argsort(
        score_starts(layout.process, noisy, limits, candidates, 0)[:, :2].sum(axis=1)
    )
    chosen = candidates[order[:starts]]
    betas, outcomes = scorer(noisy, chosen if known is None else np.vstack([known, chosen]))
    misfit = np.nan_to_num(outcomes[:, :2].sum(axis=1), nan=np.inf)
    near = misfit <= misfit.min() + 0.01 + 1e-6 * abs(misfit.min())
    best = int(np.argmax(near * (1 + outcomes[:, 2])))
    return _fit(layout, betas[best], noise, outcomes[best], int(near.sum()))


def _fit(
    layout: Layout, beta: np.ndarray, noise: np.ndarray, outcome: np.ndarray, agreeing: int
) -> Fit:
    """The score is the paper's eq. 4 without measurement noise, and its eq. 7 with."""
    pearson, log_determinant, settled = outcome
    constant = log_determinant + len(layout.observations.counted) * np.log(2 * np.pi)
    loglik = -0.5 * (pearson + (constant if layout.noise != "none" else 0))
    return Fit(beta, noise, float(loglik), float(pearson), bool(settled), agreeing)


def _with_own_noise(
    layout: Layout, seen: Observations, fit: Fit, free: np.ndarray, units: np.ndarray
) -> Fit:
    """Alternate. The noise maximises eq. 7, less what the fitted probabilities absorbed (REML).

    Maximising eq. 7 over the probabilities too would bend them to inflate the variances.
    """
    on_log_scale, bounds = (
        np.array([True, False, True, True])[free],
        (np.array(NOISE_BOUNDS) * units[:, None])[free],
    )
    bounds[on_log_scale] = np.log(bounds[on_log_scale])

    def noise_at(point: np.ndarray) -> np.ndarray:
        noise = fit.noise.copy()
        noise[free] = np.where(on_log_scale, np.exp(point), point)
        return noise

    def misfit(point: np.ndarray) -> float:
        given = with_noise(seen, noise_at(point)), layout.parameters.limits.free, fit.beta
        pearson, log_determinant, information = curvature(layout.process, *given)
        return (
            pearson + log_determinant + np.linalg.slogdet(information + np.eye(len(information)))[1]
        )

    point = np.where(on_log_scale, np.log(np.abs(fit.noise[free]) + 1e-300), fit.noise[free])
    for _ in range(NOISE_ROUNDS):
        found = minimize(
            misfit,
            np.clip(point, *bounds.T),
            method="L-BFGS-B",
            bounds=bounds,
            options={"eps": 1e-4, "maxiter": 15},
        )
        point, noise, before = found.x, noise_at(found.x), fit.loglik
        betas, outcomes = score(layout, with_noise(seen, noise), fit.beta[None])
        fit = _fit(layout, betas[0], noise, outcomes[0], fit.agreeing)
        if abs(fit.loglik - before) < 0.01:
            return fit
    fit.settled = False
    return fit


def fixed_loglik(layout: Layout) -> float:
    """At the given parameters and noise."""
    own = layout.parameters
    noise = np.array([own.fixed_noise.get(name, 0.0) for name in NOISE_NAMES])
    outcome = score_starts(
        layout.process,
        with_noise(layout.observations, noise),
        own.limits,
        own.typical[None].copy(),
        0,
    )
    return _fit(layout, own.typical, noise, outcome[0], 0).loglik


def covariance(layout: Layout, seen: Observations, fit: Fit) -> np.ndarray:
    """Of the free parameters. One with no information gets a huge variance, not an error."""
    information = curvature(
        layout.process, with_noise(seen, fit.noise), layout.parameters.limits.free, fit.beta
    )[2]
    return np.linalg.inv(information + np.diag(1e-12 * np.diag(information) + 1e-4))
