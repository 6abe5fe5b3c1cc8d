"""`loglik` and `simulate`: what can be done with a model at fixed parameters."""

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np

from distlineage.data.counts import Counts
from distlineage.data.shapes import Design
from distlineage.dye.exact import exact_loglik
from distlineage.dye.layout import Layout
from distlineage.dye.simulation import empty_counts, simulate_counts
from distlineage.dye.solving import fixed_loglik
from distlineage.dye.timesteps import candidates
from distlineage.errors import InputError
from distlineage.jobs.run import Run, data_of, method_of, model_of
from distlineage.likelihood.estimator import check_inputs, open_estimator
from distlineage.likelihood.evaluation import Evaluation, evaluate
from distlineage.likelihood.simulation import Simulation
from distlineage.models.dilution import DyeDilution
from distlineage.models.kinetics import Kinetics
from distlineage.models.protocol import Model
from distlineage.models.space import ParameterSpace
from distlineage.runners.base import Runner
from distlineage.runners.threads import Threads
from distlineage.saem.population import Population
from distlineage.saem.problem import Problem
from distlineage.saem.simulation import simulate_cells
from distlineage.settings import check_integer

log = logging.getLogger(__name__)


def _fixed_theta(run: Run) -> np.ndarray:
    space = ParameterSpace(model_of(run).parameters, run.parameters)
    if space.free:
        values = ", ".join(f"{space.names[i]} = {space.typical[i]:.4g}" for i in space.free)
        log.info("In place of priors, using the model's defaults or else their medians: %s", values)
    return space.typical


def loglik(run: Run, repeats: int = 1, *, runner: Runner | None = None) -> Evaluation:
    """Estimate the log-likelihood `repeats` times, independently.

    A parameter that has a prior takes the model's default, or else the prior's median.
    """
    check_integer("repeats", repeats, 1, 10_000_000)
    if isinstance(model_of(run), DyeDilution):
        return _dye_loglik(run, repeats)
    if not isinstance(model_of(run), Model):
        raise InputError(
            f"For model {model_of(run).name!r} use `fit`, which reports "
            "the log-likelihood, at fixed values if [parameters] fixes them."
        )
    given = data_of(run), model_of(run), run.likelihood, runner or Threads()
    with open_estimator(*given) as estimator:
        check_gap = run.likelihood.method == "auto"
        evaluation = evaluate(estimator, _fixed_theta(run), repeats, run.seed, check_gap=check_gap)
    for warning in evaluation.warnings:
        log.warning("%s", warning)
    return evaluation


def _dye_layout(run: Run, counts: Counts, noise: str) -> Layout:
    pairs = candidates(counts, model_of(run))
    if len(pairs) > 1:
        raise InputError(
            "At fixed parameters the model needs one `timestep` and one `lag`. Give each a number."
        )
    return Layout(counts, model_of(run), run.parameters, noise, *pairs[0])


def _given_noise(run: Run) -> str:
    return "combined" if any(name.startswith("noise") for name in run.parameters) else "none"


def _dye_loglik(run: Run, repeats: int) -> Evaluation:
    layout, started = _dye_layout(run, data_of(run), _given_noise(run)), time.perf_counter()
    exact = run.likelihood.method == "exact"
    value = exact_loglik(layout, layout.parameters.typical) if exact else fixed_loglik(layout)
    method = "exact" if exact else "quasi-likelihood"
    return Evaluation(method, None, [value] * repeats, time.perf_counter() - started, 0.0, [])


def _simulate_counts(run: Run, rng: np.random.Generator) -> Counts:
    design = run.design
    if design and design.times:
        shape = empty_counts(tuple(design.times), design.replicates, design.generations)
    elif isinstance(run.data, Counts):
        shape = run.data
    else:
        raise InputError(
            "Simulating counts needs their times. Add times = [24, 48, 72] under [simulate]."
        )
    return simulate_counts(_dye_layout(run, shape, _given_noise(run)), rng)


def simulate(run: Run) -> Any:
    """Draw `Lineages` or `Counts`, on the run's `design`, or else in the shape of its data.

    A parameter that has a prior takes the model's default, or else the prior's median.
    """
    model, rng = model_of(run), np.random.default_rng(run.seed)
    if isinstance(model, DyeDilution):
        return _simulate_counts(run, rng)
    data: Any = run.data
    shape = data if data and not run.design else (run.design or Design()).lineages()
    if data and len(data.inputs.time):
        shape = shape.with_input(data.inputs)
    if isinstance(model, Kinetics):
        check_inputs(shape, model.inputs, model.name)
        population = Population(model, method_of(run), run.parameters)
        problem = Problem.of(shape, replace(model, root_state="known"), population)
        values = simulate_cells(problem, population.typical, rng)[1][:, None]
    else:
        values = Simulation(shape, model).readings(_fixed_theta(run), rng)
    if len(shape.channels) == values.shape[1]:
        return shape.with_values(np.where(np.isnan(shape.value), np.nan, values), shape.channels)
    names = [str(channel + 1) for channel in range(values.shape[1])]
    return shape.with_values(values, ["value"] if values.shape[1] == 1 else names)
