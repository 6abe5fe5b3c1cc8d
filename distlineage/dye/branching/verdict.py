"""What a quasi-likelihood fit cannot vouch for, in plain words with a remedy."""

import numpy as np
from scipy.special import chdtrc

from distlineage.dye.branching.layout import Layout
from distlineage.dye.branching.moments import moments
from distlineage.dye.branching.multistart import Fit
from distlineage.dye.branching.timesteps import NEGLIGIBLE
from distlineage.errors import listed

VAGUE = 0.3  # a probability's standard error
MISFIT = 2.0  # times the scatter between replicates


def warnings(layout: Layout, fit: Fit, sd: np.ndarray) -> list[str]:
    limits, found = layout.parameters.limits, []
    names = np.array(layout.parameters.names, object)[limits.free]
    if not fit.settled:
        found.append(
            "Not converged: the scoring did not settle. Raise `method.starts`, or use fewer groups."
        )
    elif fit.agreeing < 2 and len(names):
        found.append(
            "Only one start reached this fit, so there may be a better one. Raise `method.starts`."
        )
    if (sd > VAGUE).any():
        found.append(
            f"The counts cannot identify {listed(names[sd > VAGUE])}. Fix such a parameter under "
            "[parameters], or change the model's groups or lag."
        )
    active = limits.matrix @ fit.beta[limits.free] - limits.floor < 1e-7
    if (bounded := (limits.matrix[active] != 0).any(axis=0)).any():
        found.append(
            f"The estimate of {listed(names[bounded])} is on a bound of the valid range, where "
            "its interval is only a rough guide."
        )
    return found + _about_reach(layout) + _about_misfit(layout, fit, len(sd))


def _about_reach(layout: Layout) -> list[str]:
    share = layout.unreachable_share()
    if not share or (share < NEGLIGIBLE and not layout.pools):
        return []
    treated = (
        "pooled into the last one that it can" if layout.pools else "counted as measurement noise"
    )
    advice = " Shorten `model.timestep` or `model.lag`." if share > NEGLIGIBLE else ""
    return [
        f"Up to {100 * share:.2g}% of a well's cells are in generations that a step of "
        f"{layout.timestep:g} cannot reach; they were {treated}.{advice}"
    ]


def _about_misfit(layout: Layout, fit: Fit, parameters: int) -> list[str]:
    seen = layout.observations
    if layout.noise == "none":
        freedom = len(seen.counted) - parameters
        if freedom > 0 and chdtrc(freedom, fit.pearson) < 1e-3:
            return [
                "The counts miss the fit by far more than branching alone explains (Pearson "
                f"{fit.pearson:.0f} on {freedom} degrees of freedom), so the intervals are too "
                'narrow. Set `method.measurement_noise` to "combined", or try a richer model.'
            ]
        return []
    ratio = _misfit_ratio(layout, fit)
    if not ratio > MISFIT:
        return []
    return [
        f"The model misses the counts by {ratio:.1f} times the scatter between replicates. That "
        "misfit was counted as noise, but it is systematic: try more groups, a lag or another "
        "time step."
    ]


def _misfit_ratio(layout: Layout, fit: Fit) -> float:
    """On the square-root scale, so that large counts do not decide alone."""
    seen, mean = layout.observations, moments(layout.process, fit.beta)[0]
    point, totals = (
        np.repeat(seen.point, np.diff(seen.offsets)),
        np.pad(np.cumsum(mean, axis=1), ((0, 0), (1, 0))),
    )
    misses = np.sqrt(seen.counted) - np.sqrt(
        (totals[point, seen.high + 1] - totals[point, seen.low]).clip(0)
    )
    _, group, sizes = np.unique(
        point * layout.size + seen.low, return_inverse=True, return_counts=True
    )
    within = np.square(misses - (np.bincount(group, misses) / sizes)[group]).sum()
    freedom = len(misses) - len(sizes)
    return (
        float(np.sqrt(np.square(misses).mean() / (within / freedom)))
        if within and freedom > 5
        else 0.0
    )
