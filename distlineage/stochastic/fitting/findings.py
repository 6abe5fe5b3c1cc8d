"""What a finished sampler contributes to a result: estimates, diagnostics and the verdict."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from distlineage.family.fitting import Findings
from distlineage.stochastic.fitting import verdict
from distlineage.stochastic.fitting.model_checks import examine
from distlineage.stochastic.fitting.schema import Draws
from distlineage.stochastic.likelihoods.base import TreeLikelihood
from distlineage.stochastic.likelihoods.problem import Problem
from distlineage.stochastic.models.protocol import RATES, has_rates
from distlineage.stochastic.parameters.space import ParameterSpace
from distlineage.stochastic.parameters.varied_space import VariedSpace
from distlineage.stochastic.samplers.convergence import longest_stuck, mixing
from distlineage.stochastic.samplers.moves import Moves
from distlineage.stochastic.samplers.stages.base import Known

PRIOR_QUANTILES, DRAWS_PER_QUANTILE = 250, 80
MOST_NUMBERS = 4_000_000  # in the draws that the checks choose from
CHECKED_DRAWS = 64  # at which the likelihood checks itself once more


def likelihood_of(known: Known) -> TreeLikelihood:
    assert isinstance(known.target.likelihood, TreeLikelihood)
    return known.target.likelihood


def findings(
    space: ParameterSpace, known: Known, draws: Draws, rng: np.random.Generator
) -> Findings:
    assert known.evidence is not None
    likelihood, z = likelihood_of(known), draws.coordinates.swapaxes(0, 1)
    flat, reported = z.reshape(-1, space.dimension), space.reported(z)
    thetas = space.theta(flat[:: 1 + len(flat) * len(space.typical) // MOST_NUMBERS])
    # First a good draw rather than the mean, which may lie between modes.
    good = np.argsort(draws.log_likelihood.T, axis=None)[len(flat) * 3 // 4]
    checked = np.append(good, np.arange(0, len(flat), max(len(flat) // CHECKED_DRAWS, 1)))
    diagnostics, warnings, doubts = likelihood.report(space.theta(flat[checked]), rng)
    diagnostics |= _sampler_diagnostics(known, draws)
    parameters = _summaries(space.free_names, reported)
    objections = verdict.objections(parameters, diagnostics) + doubts
    warnings = verdict.cautions(diagnostics, known.evidence.sd) + warnings
    by_name = {name: reported[..., i] for i, name in enumerate(space.free_names)}
    summary: dict[str, Any] = {
        "log_evidence": vars(known.evidence),
        "scored": _scored(likelihood.problem),
    }
    tables = {"prior": _prior_quantiles(space, rng)}
    warnings += verdict.prior_conflicts(space, z) + verdict.coarse_frames(likelihood.problem)
    if isinstance(space, VariedSpace):
        warnings += space.variation.warnings
        summary["contrasts"] = space.variation.contrasts(by_name)
        if movies := space.movie_values(thetas):
            tables["groups"] = pa.Table.from_pylist(movies)
    return Findings(
        converged=not objections,
        parameters=parameters,
        warnings=objections + warnings,
        summary={**summary, "diagnostics": diagnostics},
        draws=by_name,
        draw_statistics={
            "log_likelihood_estimate": draws.log_likelihood.T,
            "acceptance_rate": draws.acceptance.T,
        },
        tables=tables,
        examine=partial(examine, likelihood, thetas, rng),
    )


def _scored(problem: Problem) -> str:
    """Two evidences can be compared only if this is the same."""
    model, parts = problem.source, []
    if model.channels and problem.data.channels:
        restarts = not problem.linked and model.restart
        parts.append("all but each cell's first reading" if restarts else "all readings")
    parts += [f"times of {role.removesuffix('_rate')}" for role in RATES if getattr(model, role)]
    if has_rates(model) and model.roots == "newborn":
        parts.append("roots' lives too")
    return ", ".join(parts)


def _prior_quantiles(space: ParameterSpace, rng: np.random.Generator) -> pa.Table:
    count = PRIOR_QUANTILES * DRAWS_PER_QUANTILE
    even = np.tile(ndtri((np.arange(count) + 0.5) / count), (space.dimension, 1))
    draws = np.sort(space.reported(rng.permuted(even, axis=1).T), axis=0)
    quantiles = draws[DRAWS_PER_QUANTILE // 2 :: DRAWS_PER_QUANTILE].T
    return pa.table(dict(zip(space.free_names, quantiles, strict=True)))


def _summaries(names: list[str], theta: np.ndarray) -> dict[str, dict[str, float]]:
    mixed, flat = mixing(theta), theta.reshape(-1, len(names))
    lower, upper = np.quantile(flat, [0.025, 0.975], axis=0)
    columns = {
        "estimate": flat.mean(axis=0),
        "sd": flat.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        **mixed._asdict(),
    }
    return {
        name: {key: values[i] for key, values in columns.items()} for i, name in enumerate(names)
    }


def _described(known: Known, moves: Moves) -> str:
    method = "importance sampling" if known.weighted else moves.description
    if not known.target.likelihood.noisy:
        return method
    return f"{'correlated ' if known.target.correlated else ''}pseudo-marginal {method}"


def _sampler_diagnostics(known: Known, draws: Draws) -> dict[str, Any]:
    history, moves = known.draws, known.moves
    assert history is not None and moves is not None
    diagnostics: dict[str, Any] = {"sampler": _described(known, moves)}
    if known.target.likelihood.noisy:
        diagnostics["anchored"] = known.target.correlated
    diagnostics |= {
        "chains": draws.coordinates.shape[1],
        "draws": draws.count,
        "warm_up": known.warm_up,
        "acceptance": draws.acceptance.mean(axis=0),
        "acceptance_by_move": {name: history.acceptance_of(name).mean() for name in history.moves},
        "longest_stuck": longest_stuck(draws.coordinates.swapaxes(0, 1)),
        "temperatures": len(moves.betas),
    }
    if history.swaps.size:
        diagnostics["betas"] = moves.betas
        diagnostics["swap_rates"] = history.swap_rates().mean(axis=0)
        diagnostics["round_trips"] = history.round_trips
    return diagnostics
