"""The sampler as a method that `fit` can drive: its progress, and the result it ends with."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from distlineage.door.fitting import Findings, Status
from distlineage.door.wing import Checked
from distlineage.errors import InputError
from distlineage.runners.base import Runner
from distlineage.stochastic.likelihood.choosing import is_verified
from distlineage.stochastic.likelihood.diagnosis import defeats
from distlineage.stochastic.likelihood.estimator import open_estimator
from distlineage.stochastic.likelihood.evaluation import mean_particles, warm
from distlineage.stochastic.likelihood.gap import approximation_gap
from distlineage.stochastic.likelihood.route import DERIVED
from distlineage.stochastic.pmmh import evidence, verdict
from distlineage.stochastic.pmmh.chains import MOVE_NAMES
from distlineage.stochastic.pmmh.convergence import longest_stuck, mixing
from distlineage.stochastic.pmmh.forecast import announce
from distlineage.stochastic.pmmh.history import History
from distlineage.stochastic.pmmh.model_checks import examine
from distlineage.stochastic.pmmh.sampler import Sampler, State
from distlineage.stochastic.pmmh.target import Target
from distlineage.stochastic.space import ParameterSpace

PRIOR_QUANTILES, DRAWS_PER_QUANTILE = 250, 80
METRICS_EVERY = 50  # iterations
RECENT = 2000  # draws that the running R-hat and ESS look at


@contextmanager
def open_pmmh(run: Checked, runner: Runner) -> Iterator["Sampling"]:
    space = run.known
    if not space.dimension:
        raise InputError(
            "No parameter has a prior, so there is nothing to sample. Give one under "
            '[parameters], such as "lognormal(1, 1)"; `loglik` evaluates fixed values.'
        )
    with open_estimator(run.data, run.model, run.likelihood, runner, space.examples()) as estimator:
        yield Sampling(Sampler(Target(space, estimator), run.method, run.seed))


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
        if state.pinned and state.phase == "weigh":
            return Status("evidence", state.steps, state.pinned.length, evidence.PINNED_STEPS)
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
        theta = space.theta(history.cold()[:, -RECENT:])[..., space.free]
        for chain, values in enumerate(theta[:, -1]):
            own = dict(zip(space.free_names, values, strict=True))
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
        every = space.theta(z).reshape(-1, len(space.names))
        theta = every[:, space.free].reshape(*z.shape[:2], -1)
        diagnostics, warnings = self._likelihood_checks(state, history, rng)
        diagnostics.update(_chain_diagnostics(state, history))
        if state.pinned:
            estimate, error = state.pinned.evidence(history, self._target, state.scheme)
        elif state.jumps:
            estimate, error = state.jumps.evidence()
        else:
            estimate, error = evidence.bridge(history, chains, self._target)
        estimator = self._target.estimator
        restarts = estimator.settings.method == "independent-cells" and estimator.model.restart
        scored = "all but each cell's first reading" if restarts else "all readings"
        parameters = _summaries(space.free_names, theta)
        converged, doubts = verdict.judge(parameters, diagnostics, error)
        return Findings(
            converged=converged,
            parameters=parameters,
            warnings=doubts + warnings + verdict.prior_conflicts(space, z),
            summary={
                "log_evidence": {"estimate": estimate, "sd": error},
                "scored": scored,
                "diagnostics": diagnostics,
            },
            draws={name: theta[..., i] for i, name in enumerate(space.free_names)},
            draw_statistics={
                "log_likelihood_estimate": history.loglik[: history.length].T,
                "acceptance_rate": history.acceptance[: history.length].T,
            },
            tables={"prior": _prior_quantiles(space, rng)},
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


def _prior_quantiles(space: ParameterSpace, rng: np.random.Generator) -> pa.Table:
    count = PRIOR_QUANTILES * DRAWS_PER_QUANTILE
    even = np.tile(ndtri((np.arange(count) + 0.5) / count), (space.dimension, 1))
    draws = np.sort(space.theta(rng.permuted(even, axis=1).T)[:, space.free], axis=0)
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
