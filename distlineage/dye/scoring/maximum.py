"""The highest normal likelihood of the counts, as a score that nested models can be tested by.

A root of the quasi-score is not that likelihood's maximum, as the covariances move with the
parameters too. On real counts the gap is tens of nats, and a model can then score below its own
special case. So from the root we climb the likelihood itself, over the parameters and the noise
together. The steps are taken in units of standard errors, in which a few of them suffice.

Counts of exactly zero give the likelihood a second summit, where the additive noise all but
vanishes. Which of the two a fit reaches is chance, so both are climbed.
"""

from functools import partial

import numpy as np
from scipy.optimize import minimize

from distlineage.dye.scoring import multistart
from distlineage.dye.scoring.fisher import curvature
from distlineage.dye.scoring.multistart import Fit, with_noise
from distlineage.dye.scoring.wells import Wells

NOISE_STEP, LEAST_INFORMATION = 0.1, 10.0
MOST_CLIMBS, LEVEL = 40, 0.05  # the latter in nats per standard error


def highest_loglik(layout: Wells, fit: Fit) -> float:
    """`fit` is to nearly the same observations, and may lack the last parameters."""
    seen, more = layout.observations, layout.parameters.typical[len(fit.beta) :]
    betas = np.array([np.append(beta, more) for beta in (fit.beta, fit.estimate)])
    free, noises = multistart.free_noise(layout), [fit.noise]
    if free[0] and free[2]:
        least, usual = multistart.noise_bounds(seen)[0, 0], multistart.first_noise(layout, seen)[0]
        noises.append(np.append(least if fit.noise[0] > 10 * least else usual, fit.noise[1:]))
    scorer = partial(multistart.score, layout)
    roots = [multistart.best_from(layout, seen, noise, betas, scorer) for noise in noises]
    if layout.noise == "none":  # its score is the Pearson statistic, which has no such summit
        return roots[0].loglik
    return float(np.nanmax([_climbed(layout, root) for root in roots]))


def _climbed(layout: Wells, root: Fit) -> float:
    seen, limits = layout.observations, layout.parameters.limits
    size, free, bounds = (
        len(limits.free),
        multistart.free_noise(layout),
        multistart.noise_bounds(seen),
    )
    expansion = layout.kernels.expansion(layout.process, limits.free, root.beta)
    information = curvature(with_noise(seen, root.noise), *expansion)[2]
    if not np.isfinite(information).all():
        return root.loglik
    sizes, directions = np.linalg.eigh(information)
    units = directions / np.sqrt(sizes.clip(0) + LEAST_INFORMATION)

    def loglik(steps: np.ndarray) -> float:
        beta, moves = root.beta.copy(), np.zeros(4)
        beta[limits.free] += units @ steps[:size]
        moves[free] = NOISE_STEP * steps[size:]
        noise = np.where(multistart.ON_LOG_SCALE, root.noise * np.exp(moves), root.noise + moves)
        noise = np.where(free, noise.clip(*bounds.T), root.noise)
        outcome = layout.kernels.score_starts(*layout.whole(with_noise(seen, noise)), beta[None], 0)
        return np.nan_to_num(
            multistart.fit_of(layout, beta, noise, outcome[0], 0).loglik, nan=-1e300
        )

    if not size + free.sum():
        return root.loglik
    options = {"eps": 1e-4, "maxiter": MOST_CLIMBS, "gtol": LEVEL, "maxcor": 30, "ftol": 1e-6}
    start = np.zeros(size + free.sum())
    with np.errstate(over="ignore"):
        optimum = minimize(lambda steps: -loglik(steps), start, method="L-BFGS-B", options=options)
    return max(-optimum.fun, root.loglik)
