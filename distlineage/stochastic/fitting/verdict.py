"""Whether a sampler's answer can be trusted, in plain words with a remedy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distlineage.errors import listed
from distlineage.lineages.fates import DIVIDED
from distlineage.stochastic.likelihoods.noisy import NOISY_SD
from distlineage.stochastic.likelihoods.problem import Problem
from distlineage.stochastic.parameters.space import ParameterSpace
from distlineage.stochastic.samplers.convergence import GOOD_ESS, GOOD_R_HAT

STUCK_DRAWS, STUCK_SHARE = 100, 0.05
IMPRECISE_EVIDENCE, COARSE = 0.5, 0.05
FAR_IN_PRIOR = 3.5  # standard deviations


def _extend(diagnostics: Mapping[str, Any]) -> str:
    draws = 4 * diagnostics["draws"]
    return f"Extend the run with `distlineage resume DIR --set method.draws={draws}`"


def objections(
    parameters: Mapping[str, Mapping[str, float]], diagnostics: Mapping[str, Any]
) -> list[str]:
    """Why the draws cannot be trusted. A sampler has converged only if there is no such reason."""
    more, reasons = _extend(diagnostics), []
    if apart := [name for name, p in parameters.items() if not p["r_hat"] <= GOOD_R_HAT]:
        worst = max(parameters[name]["r_hat"] for name in apart)
        may_heat = diagnostics["temperatures"] == 1 and worst > 1.1
        heat = ', or set `method.temperatures` to "auto"' if may_heat else ""
        reasons.append(
            f"the chains disagree on {listed(apart)} (R-hat up to {worst:.3f}, above "
            f"{GOOD_R_HAT}). {more}{heat}."
        )
    few = [n for n, p in parameters.items() if not min(p["ess_bulk"], p["ess_tail"]) >= GOOD_ESS]
    if few:
        reasons.append(f"fewer than {GOOD_ESS} effective draws of {listed(few)}. {more}.")
    stuck = int(max(diagnostics["longest_stuck"]))
    if stuck > max(STUCK_DRAWS, STUCK_SHARE * diagnostics["draws"]):
        lucky = "A lucky overestimate of the likelihood does that: raise `likelihood.particles`"
        reasons.append(
            f"chain {np.argmax(diagnostics['longest_stuck'])} was stuck for {stuck} draws. "
            f"{lucky if 'particles' in diagnostics else more}."
        )
    if diagnostics["temperatures"] > 1 and not sum(diagnostics["round_trips"]):
        reasons.append(
            "no state went from the coldest temperature to the hottest and back, so tempering "
            f"cannot vouch for the weights of separate modes. {more}."
        )
    return [f"Not converged: {reason}" for reason in reasons]


def cautions(diagnostics: Mapping[str, Any], evidence_sd: float) -> list[str]:
    """What makes a fit slow or its evidence imprecise, and leaves the posterior right."""
    warnings = []
    if (noise := diagnostics.get("likelihood_sd", 0)) > NOISY_SD:
        warnings.append(
            f"The log-likelihood estimate has sd {noise:.1f}, and the sampler needs about 1. "
            "Raise `likelihood.particles`, or check that the model suits the data."
        )
    if not evidence_sd < IMPRECISE_EVIDENCE:
        warnings.append(
            f"The log evidence is imprecise (sd {evidence_sd:.2g}). {_extend(diagnostics)}."
        )
    return warnings


def prior_conflicts(space: ParameterSpace, z: np.ndarray) -> list[str]:
    distance = np.abs(np.median(z, axis=(0, 1)))
    far = dict.fromkeys(np.array(space.coordinate_names)[distance > FAR_IN_PRIOR])
    if not far:
        return []
    return [
        f"The posterior of {listed(far)} lies far in the tail of the prior, or against its "
        "limit, so the prior shapes the answer. Widen it, and check the units."
    ]


def coarse_frames(problem: Problem) -> list[str]:
    """Times are scored as exact. Rounding both ends of a life adds a sixth of a frame squared."""
    data = problem.data
    lives = (data.end - data.birth)[(data.parent >= 0) & (data.fate == DIVIDED)]
    steps = np.diff(np.unique(lives.round(9)))
    if not (problem.source.division_rate and len(lives) >= 20 and 0 < len(steps) < len(lives) / 3):
        return []
    frame = float(np.median(steps))
    share = frame**2 / 6 / lives.var()
    warning = (
        f"Divisions are known only to a frame of {frame:g}, which accounts for {share:.0%} of the "
        "variance of the lifetimes. The fit takes that as real, so its spreads are too wide."
    )
    return [warning] if share > COARSE else []
