"""SAEM as a method that `fit` can drive: its progress, and the result it ends with.

The estimate is the mean of the chains' last parameters. If they lie further apart than their
standard errors and Monte Carlo errors allow, they are taken to have found different maxima. Only
those that agree with the most likely are then used, with a warning.

Standard errors are by Louis's identity, which gives the covariance of theta, and the delta method,
which carries it to each reported quantity through that quantity's slopes. The 95% intervals of
positive quantities are symmetric in the log, and those of covariances are skewed as a Wishart's.
Those of inheritance are symmetric, and cut off at 0 and 1.

The log-likelihood is by a particle filter over the cells, in `marginal.py`. Trees are independent,
so repeated estimates are averaged tree by tree before the log is taken, which is far less noisy
than averaging their products. BIC counts cells, not readings, as the size of the sample.
"""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.special import logsumexp

from distlineage.door.fitting import Examination, Findings, Status
from distlineage.door.wing import Checked
from distlineage.errors import listed
from distlineage.inheritance.problem import Problem
from distlineage.inheritance.saem import refits, tables, verdict
from distlineage.inheritance.saem.blocks import Blocks, open_blocks
from distlineage.inheritance.saem.rounds import (
    SEARCH_ITERATIONS,
    Chain,
    Rounds,
    State,
    sensitivities,
)
from distlineage.inheritance.saem.starts import chain_start, pooled_start
from distlineage.inheritance.saem.worker import Cells, Order
from distlineage.inheritance.simulation import simulate_cells
from distlineage.lineages import checks
from distlineage.lineages.lineages import Lineages
from distlineage.lineages.suitability import check_channels, check_inputs
from distlineage.runners.base import Runner

PARTICLES, REPEATS, MOST_REPEATS, WANTED_SD = 400, 4, 16, 0.5  # of the log-likelihood
AGREEMENT = 0.75  # standard errors that chains may lie apart, beyond their Monte Carlo error


@contextmanager
def open_saem(run: Checked, runner: Runner) -> Iterator["Estimation"]:
    data, model, population, seed = run.data, run.model, run.known, run.seed
    check_channels(data, 1, model.name)
    check_inputs(data, model.inputs, model.name)
    verdict.check_enough(data, population)
    problem = Problem.of(data, model, population)
    problem.predict(population.typical, problem.uniform_cells(np.zeros(population.d)))  # compiles
    started = time.perf_counter()
    pooled = pooled_start(problem, np.random.default_rng([seed, 2]))
    seconds = time.perf_counter() - started
    with open_blocks(data, problem, runner) as blocks:
        _warm(blocks, problem, chain_start(problem, pooled, np.random.default_rng([seed, 3])))
        yield Estimation(data, Rounds(problem, blocks, seed), pooled, seconds)


def _warm(blocks: Blocks, problem: Problem, theta: np.ndarray) -> None:
    """Compile on every worker, so that timings leave it out."""
    cells = problem.uniform_cells(theta[problem.population.log_median])
    given = Cells(cells, cells, np.zeros((2, *cells.shape)))
    lanes = range(min(blocks.pool.lanes(0), problem.population.settings.chains))
    orders, calls = [Order(theta, 4, 0, False, False)], []
    for (block, rows), lane in product(enumerate(blocks.rows[: blocks.pool.size()]), lanes):
        calls.append(blocks.call(block, lane, "advance", -1, 1, orders, given.part(rows), False))
        calls.append(blocks.call(block, lane, "loglik", theta, cells[rows], 1, 0))
    blocks.pool.run(calls)


class Estimation:
    state_type = State

    def __init__(self, data: Lineages, rounds: Rounds, pooled: np.ndarray, seconds: float) -> None:
        self.seconds_spent = seconds
        self._data, self._rounds, self._pooled = data, rounds, pooled
        self._problem, self._population = rounds.problem, rounds.problem.population
        self.step = rounds.step

    def start(self) -> State:
        return self._rounds.start(self._pooled, self._population.settings.chains)

    def extend(self, state: State) -> None:
        """A higher `max_iterations` needs no change to the state."""

    def status(self, state: State) -> Status:
        rounds = len(state.iterations)
        if rounds < len(SEARCH_ITERATIONS):
            return Status("search", rounds, sum(state.iterations), sum(SEARCH_ITERATIONS))
        return Status(
            "refine", rounds, state.averaged, state.expected, self._rounds.finished(state)
        )

    def metrics(self, state: State) -> dict[str, float]:
        return {
            f"chain{index}/{name}": value
            for index, chain in enumerate(state.chains)
            for name, value in self._population.reported(chain.theta).items()
        }

    def finish(self, state: State) -> Findings:
        data, problem, population = self._data, self._problem, self._population
        cells = self._rounds.cells(state)
        chosen, warnings = self._agreeing(state, cells)
        chains = [state.chains[index] for index in chosen]
        theta = np.mean([chain.theta for chain in chains], axis=0)
        parameters = self._parameters(state, chains, theta)
        mean, square = np.mean([cells[index].moments for index in chosen], axis=0) / state.averaged
        loglik, error = self._loglik(theta, mean)
        free, first = int(population.free.sum()), cells[chosen[0]]
        summary: dict[str, Any] = {
            "log_likelihood": {"estimate": loglik, "sd": error},
            "free_parameters": free,
            "aic": 2 * free - 2 * loglik,
            "bic": math.log(len(data.parent)) * free - 2 * loglik,
            "diagnostics": {
                "chains": len(state.chains),
                "chains_agree": not warnings,
                "sweeps": sum(state.iterations),
                "acceptance": [chain.total.acceptance for chain in state.chains if chain.total],
                "mother_daughter_pairs": verdict.observed_pairs(data),
            },
        }
        if verdict.observed_pairs(data) > 1:
            summary["indirect"] = refits.indirect_estimate(self._rounds, theta, first.now)
        converged = state.converged and not warnings
        if not state.converged:
            warnings.append(
                f"Not converged after {sum(state.iterations):,} iterations. Go on with "
                f"`distlineage resume DIR --set method.max_iterations={4 * sum(state.iterations)}`."
            )
        return Findings(
            converged=converged,
            parameters=parameters,
            warnings=warnings
            + verdict.about_data(data, problem)
            + verdict.about_estimates(population, theta, parameters),
            summary=summary,
            tables={
                "cells": tables.cell_table(
                    data, problem, mean, np.sqrt(np.maximum(square - mean**2, 0))
                ),
                "trace": tables.trace_table(problem, state, list(parameters)),
            },
            examine=partial(self._examine, theta, first, mean),
        )

    def _parameters(
        self, state: State, chains: list[Chain], theta: np.ndarray
    ) -> dict[str, dict[str, float]]:
        """Standard errors by the delta method."""
        slopes, found = sensitivities(self._problem, theta), {}
        reported = self._population.reported(theta)
        sds, errors = (
            np.sqrt(np.abs(((slopes @ c) * slopes).sum(axis=1)))
            for c in self._rounds.covariances(state, chains)
        )
        for (name, value), sd, error in zip(reported.items(), sds, errors, strict=True):
            lower, upper = _interval(name, sd, reported)
            if sd > 0:
                found[name] = {"estimate": value, "sd": sd, "lower": lower, "upper": upper}
                found[name]["mc_sd"] = error
        return found

    def _agreeing(self, state: State, cells: list[Cells]) -> tuple[list[int], list[str]]:
        """The chains that the result is taken from: all, or else those near the most likely."""
        each = [self._parameters(state, [chain], chain.theta) for chain in state.chains]

        def differences(a: Mapping[str, Any], b: Mapping[str, Any]) -> list[str]:
            return [
                name
                for name in a.keys() & b.keys()
                if abs(a[name]["estimate"] - b[name]["estimate"])
                > AGREEMENT * max(a[name]["sd"], b[name]["sd"])
                + 3 * math.hypot(a[name]["mc_sd"], b[name]["mc_sd"])
            ]

        apart = sorted({name for other in each for name in differences(each[0], other)})
        if not apart:
            return list(range(len(each))), []
        logliks = [
            self._loglik(chain.theta, own.centre)[0]
            for chain, own in zip(state.chains, cells, strict=True)
        ]
        best = int(np.argmax(logliks))
        return [index for index, own in enumerate(each) if not differences(each[best], own)], [
            f"The chains disagree on {listed(apart)}, so the likelihood has several maxima; theirs "
            f"are {', '.join(f'{value:.1f}' for value in logliks)}. The estimates are those of the "
            "highest. Run more `method.chains`, or fix a parameter to tell the maxima apart."
        ]

    def _loglik(self, theta: np.ndarray, centre: np.ndarray) -> tuple[float, float]:
        blocks, rng, found = self._rounds.blocks, self._rounds.generator(4), []
        while True:
            keys = rng.integers(2**63, size=REPEATS).tolist()
            calls = [
                blocks.call(block, lane, "loglik", theta, centre[rows], PARTICLES, key)
                for lane, key in enumerate(keys)
                for block, rows in enumerate(blocks.rows)
            ]
            found += list(np.concatenate(blocks.pool.run(calls)).reshape(REPEATS, -1))
            by_tree = logsumexp(found, axis=0) - math.log(len(found))
            error = math.sqrt(np.var(found, axis=0, ddof=1).sum() / len(found))
            if (
                not error > WANTED_SD * max(1, len(centre) / 200) ** 0.5
                or len(found) >= MOST_REPEATS
            ):
                break
        constant = self._problem.readings * math.log(
            2 * math.pi * self._problem.variances(theta)[0]
        )
        return by_tree.sum() - constant / 2, error

    def _examine(self, theta: np.ndarray, cells: Cells, mean: np.ndarray) -> Examination:
        data, problem, seed = self._data, self._problem, self._rounds.seed
        roots = mean[problem.is_root, self._population.d :] if problem.free_roots else None
        rng = self._rounds.generator(5)

        def simulator(sample: Lineages, at: np.ndarray) -> checks.Simulator:
            own = Problem.of(sample, problem.model, self._population)
            own.level = problem.level
            return lambda: simulate_cells(own, at, rng, roots)[1][:, None]

        sample = checks.sample_of(data)
        found, warnings = checks.predictive(sample, simulator(sample, theta))
        found["fits"] = tables.fit_table(data, problem, theta, cells, seed)
        if left_out := refits.held_out(data, problem, theta, cells.now, seed):
            found["held_out_bands"] = checks.predictive(left_out[0], simulator(*left_out))[0][
                "bands"
            ]
        return found, warnings


def _interval(name: str, sd: float, values: Mapping[str, float]) -> np.ndarray:
    """Symmetric in the log for what is positive. A covariance is skewed as a Wishart's would be."""
    (kind, *rates), value = name.split("."), values[name]
    reach = tables.Z95 * sd * np.array([-1, 1])
    if kind == "inheritance":
        return np.clip(value + reach, 0, 1)
    variances = math.prod(values[f"{kind}.{r}.{r}"] for r in rates) if len(rates) == 2 else value**2
    skew = 2 * value / (variances + value**2)
    return value + (np.expm1(np.clip(skew * reach, -50, 50)) / skew if skew else reach)
