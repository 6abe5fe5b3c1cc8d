"""`loglik` and `simulate`: what can be done with a model at fixed parameters."""

import logging
from dataclasses import replace

import numpy as np

from distlineage.data.lineages import Lineages
from distlineage.data.shapes import Design
from distlineage.errors import InputError
from distlineage.jobs.run import Run, data_of, method_of, model_of
from distlineage.likelihood.estimator import check_inputs, open_estimator
from distlineage.likelihood.evaluation import Evaluation, evaluate
from distlineage.likelihood.simulation import Simulation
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
    if not isinstance(model_of(run), Model):
        raise InputError(
            f"`loglik` is for the models that `pmmh` fits. For {model_of(run).name!r}, `fit` reports "
            "the log-likelihood, at fixed values if [parameters] fixes them."
        )
    given = data_of(run), model_of(run), run.likelihood, runner or Threads()
    with open_estimator(*given) as estimator:
        check_gap = run.likelihood.method == "auto"
        evaluation = evaluate(estimator, _fixed_theta(run), repeats, run.seed, check_gap=check_gap)
    for warning in evaluation.warnings:
        log.warning("%s", warning)
    return evaluation


def simulate(run: Run) -> Lineages:
    """Draw a data set, on the run's `design`, or else on the trees and times of its data.

    A parameter that has a prior takes the model's default, or else the prior's median.
    """
    model, rng = model_of(run), np.random.default_rng(run.seed)
    shape = run.data if run.data and not run.design else (run.design or Design()).lineages()
    if run.data and len(run.data.inputs.time):
        shape = shape.with_input(run.data.inputs)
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
