"""The sampler as a method that `fit` can drive: its progress, and the result it ends with."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from distlineage.errors import InputError
from distlineage.family.fitting import Findings, Status
from distlineage.family.protocol import Checked
from distlineage.runners.base import Runner
from distlineage.stochastic.fitting import verdict
from distlineage.stochastic.fitting.forecast import announce
from distlineage.stochastic.fitting.model_checks import examine
from distlineage.stochastic.likelihoods.choosing import is_verified
from distlineage.stochastic.likelihoods.diagnosis import defeats
from distlineage.stochastic.likelihoods.estimator import Estimator, open_estimator
from distlineage.stochastic.likelihoods.evaluation import mean_particles, warm
from distlineage.stochastic.likelihoods.gap import approximation_gap
from distlineage.stochastic.likelihoods.route import DERIVED
from distlineage.stochastic.models.lives.points import NODES
from distlineage.stochastic.models.protocol import RATES, has_rates
from distlineage.stochastic.parameters.space import ParameterSpace
from distlineage.stochastic.parameters.varied_space import VariedSpace
from distlineage.stochastic.run_space import space_of
from distlineage.stochastic.samplers import evidence
from distlineage.stochastic.samplers.block_sampler import BlockSampler, needs_blocks
from distlineage.stochastic.samplers.chains import MOVE_NAMES
from distlineage.stochastic.samplers.convergence import longest_stuck, mixing
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.sampler import Sampler
from distlineage.stochastic.samplers.state import State
from distlineage.stochastic.samplers.target import Target

PRIOR_QUANTILES, DRAWS_PER_QUANTILE = 250, 80
METRICS_EVERY = 50  # iterations
MOST_TRACKED = 24  # parameters whose traces are recorded as the fit goes
MOST_NUMBERS = 4_000_000  # in the draws that the checks choose from
RECENT = 2000  # draws that the running R-hat and ESS look at


@contextmanager
def open_pmmh(run: Checked, runner: Runner) -> Iterator["Sampling"]:
    space = space_of(run, run.data)
    if not space.dimension:
        raise InputError(
            "No parameter has a prior, so there is nothing to sample. Give one under "
            '[parameters], such as "lognormal(1, 1)"; `loglik` evaluates fixed values.'
        )
    given = run.data, run.model, run.likelihood, runner, space.examples(), space.values_at
    with open_estimator(*given) as estimator:
        kind = BlockSampler if needs_blocks(space) else Sampler
        yield Sampling(kind(Target(space, estimator), run.method, run.seed))


class Sampling:
    state_type = State
    seconds_spent = 0.0

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._target, self.extend = sampler, sampler.target, sampler.extend
        self._announced = False

    def start(self) -> State:
        state = self._sampler.start()
        warm(self._target.estimator, state.scheme.allotment.effort, self._target.space.typical)
        return state

    def step(self, state: State) -> None:
        if state.phase == "warm" and not self._announced:
            self._announced = True
            announce(self._sampler, state)
        self._sampler.step(state)

    def status(self, state: State) -> Status:
        history = state.history
        if state.phase == "search":
            return Status("search", state.steps, _cooled(state), 1.0)
        if state.phase == "tune":
            return Status("tune particles", state.steps)
        if state.phase == "shape":
            return Status("shape jumps", state.steps)
        if state.pinned and state.phase == "weigh":
            return Status("evidence", state.steps, state.pinned.length, evidence.PINNED_STEPS)
        if state.phase == "weigh":
            return Status("evidence", state.steps)
        assert history is not None
        if state.phase == "warm":
            return Status(
                f"warm-up of {len(history.z)}", state.steps, history.length, len(history.z)
            )
        finished = state.phase == "done"
        stage = f"sample, try {state.refits + 1}" if state.refits else "sample"
        return Status(stage, state.steps, history.length, state.expected_draws, finished)

    def metrics(self, state: State) -> dict[str, float]:
        history, space = state.history, self._target.space
        if state.phase == "search" and state.search and not state.search.moves:
            return {"search.beta": state.search.beta}
        if state.phase not in ("warm", "sample", "done") or history is None or not history.length:
            return {}
        every = max(METRICS_EVERY, 10 ** int(math.log10(history.length)) // 10)
        if history.length % every and not state.jumps:
            return {}
        metrics, recent = {}, slice(max(history.length - METRICS_EVERY, 0), history.length)
        theta = space.reported(history.cold()[:, -RECENT:])[..., :MOST_TRACKED]
        for chain, values in enumerate(theta[:, -1]):
            own = dict(zip(space.free_names, values, strict=False))
            own["log_likelihood"] = history.loglik[history.length - 1, chain]
            own["acceptance"] = history.acceptance[recent, chain].mean()
            if history.swaps.size:
                own["swap_rate"] = history.swap_rates()[chain].mean()
                own["round_trips"] = history.round_trips[chain]
            metrics.update({f"chain{chain}/{name}": value for name, value in own.items()})
        if state.phase != "warm" and (
            history.length % (4 * METRICS_EVERY) == 0 or (state.jumps and history.full)
        ):
            mixed = mixing(theta)
            metrics.update({"r_hat": mixed.r_hat.max(), "ess_bulk": mixed.ess_bulk.min()})
        return metrics

    def finish(self, state: State) -> Findings:
        history, chains, space = state.history, state.chains, self._target.space
        assert history is not None and chains is not None
        rng, z = self._sampler.generator(0), history.cold()
        flat, theta = z.reshape(-1, space.dimension), space.reported(z)
        every = space.theta(flat[:: 1 + len(flat) * len(space.typical) // MOST_NUMBERS])
        diagnostics, warnings = self._likelihood_checks(state, history, rng)
        diagnostics.update(_chain_diagnostics(state, history))
        (estimate, error), estimator = self._sampler.evidence(state), self._target.estimator
        parameters = _summaries(space.free_names, theta)
        converged, doubts = verdict.judge(parameters, diagnostics, error)
        draws = {name: theta[..., i] for i, name in enumerate(space.free_names)}
        summary: dict[str, Any] = {
            "log_evidence": {"estimate": estimate, "sd": error},
            "scored": _scored(estimator),
        }
        tables = {"prior": _prior_quantiles(space, rng)}
        warnings += verdict.prior_conflicts(space, z) + verdict.coarse_frames(estimator)
        if isinstance(space, VariedSpace):
            warnings += space.variation.warnings
            summary["contrasts"] = space.variation.contrasts(draws)
            if movies := space.movie_values(every):
                tables["groups"] = pa.Table.from_pylist(movies)
        return Findings(
            converged=converged,
            parameters=parameters,
            warnings=doubts + warnings,
            summary={**summary, "diagnostics": diagnostics},
            draws=draws,
            draw_statistics={
                "log_likelihood_estimate": history.loglik[: history.length].T,
                "acceptance_rate": history.acceptance[: history.length].T,
            },
            tables=tables,
            examine=partial(examine, estimator, every, state.scheme.allotment.effort, rng),
        )

    def _likelihood_checks(
        self, state: State, history: History, rng: np.random.Generator
    ) -> tuple[dict[str, Any], list[str]]:
        estimator, allotment = self._target.estimator, state.scheme.allotment
        route = state.scheme.route
        found: dict[str, Any] = {
            "likelihood": route.method,
            "guide": route.guide,
            "reason": route.why,
        }
        if estimator.panels:
            found["nodes_in_a_life"] = len(NODES) * estimator.panels
        if route.exact:
            del found["guide"]
            some = history.cold().reshape(-1, history.z.shape[-1])[:: max(history.length // 16, 1)]
            if route.guide == DERIVED and not is_verified(
                estimator, allotment.effort, self._target.space.theta(some)
            ):
                found["reason"] += ", but for some draws, whose likelihood particles estimated"
            return found, [route.doubt] * bool(route.doubt)
        found["particles"] = mean_particles(estimator, allotment.effort)
        found["likelihood_sd"], found["anchored"] = allotment.sd, bool(state.scheme.anchors)
        # A good draw rather than the mean, which may lie between modes.
        ranked = np.argsort(history.loglik[: history.length], axis=None)
        draw, chain = divmod(ranked[len(ranked) * 3 // 4], history.loglik.shape[1])
        theta = self._target.space.theta(history.z[draw, chain, 0])
        noisy = allotment.sd > verdict.NOISY_SD
        warnings = defeats(estimator, theta, allotment.effort, rng) if noisy else []
        warnings += filter(None, [route.doubt])
        if estimator.settings.method == "auto" and route.method == "pairwise":
            gap = allotment.gap or approximation_gap(estimator, allotment.effort, theta, rng)
            found["approximation_gap"] = vars(gap) if gap.trees else "could not be measured"
            if gap.is_notable(estimator.trees):  # only in a run that an earlier release began
                warnings.append(f"The {gap}. Fit afresh, and `auto` will avoid it.")
        return found, warnings


def _scored(estimator: Estimator) -> str:
    """Two evidences can be compared only if this is the same."""
    model = estimator.source
    restarts = estimator.settings.method == "independent-cells" and model.restart
    found = ["all but each cell's first reading" if restarts else "all readings"]
    found *= bool(model.channels and estimator.data.channels)
    found += [f"times of {role.removesuffix('_rate')}" for role in RATES if getattr(model, role)]
    return ", ".join(found + ["roots' lives too"] * (has_rates(model) and model.roots == "newborn"))


def _prior_quantiles(space: ParameterSpace, rng: np.random.Generator) -> pa.Table:
    count = PRIOR_QUANTILES * DRAWS_PER_QUANTILE
    even = np.tile(ndtri((np.arange(count) + 0.5) / count), (space.dimension, 1))
    draws = np.sort(space.reported(rng.permuted(even, axis=1).T), axis=0)
    quantiles = draws[DRAWS_PER_QUANTILE // 2 :: DRAWS_PER_QUANTILE].T
    return pa.table(dict(zip(space.free_names, quantiles, strict=True)))


def _cooled(state: State) -> float:
    """The share of the search that is done, taking it as even in log temperature."""
    if state.search is None or len(state.search.betas) < 2:
        return 0.0
    return 1 - math.log(state.search.beta) / min(math.log(state.search.betas[1]), -1e-9)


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


def _chain_diagnostics(state: State, history: History) -> dict[str, Any]:
    assert state.chains is not None
    found = {
        "chains": len(state.chains.z),
        "draws": history.length,
        "warm_up": state.warm_up,
        "acceptance": history.acceptance[: history.length].mean(axis=0),
        "acceptance_by_move": {
            name: history.acceptance_of(kind).mean()
            for kind, name in enumerate(MOVE_NAMES)
            if history.moves[kind]
        },
        "longest_stuck": longest_stuck(history.cold()),
        "temperatures": len(state.chains.betas),
    }
    if history.swaps.size:
        found["betas"], found["swap_rates"] = state.chains.betas, history.swap_rates().mean(axis=0)
        found["round_trips"] = history.round_trips
    return found
