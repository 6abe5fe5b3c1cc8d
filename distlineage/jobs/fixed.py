"""`loglik` and `simulate`: what can be done with a model at fixed parameters."""

import logging

import numpy as np

from distlineage.data.lineages import Lineages
from distlineage.data.shapes import Design
from distlineage.jobs.run import Run, require_data, resolve_model
from distlineage.likelihood.estimator import open_estimator
from distlineage.likelihood.evaluation import Evaluation, evaluate
from distlineage.likelihood.simulation import simulate_readings
from distlineage.likelihood.tuning import random_keys
from distlineage.models.space import ParameterSpace
from distlineage.runners.base import Runner
from distlineage.runners.threads import Threads
from distlineage.settings import check_integer

log = logging.getLogger(__name__)


def _fixed_theta(run: Run) -> np.ndarray:
    space = ParameterSpace(resolve_model(run).parameters, run.parameters)
    if space.free:
        values = ", ".join(f"{space.names[i]} = {space.typical[i]:.4g}" for i in space.free)
        log.info("In place of priors, using the model's defaults or else their medians: %s", values)
    return space.typical


def loglik(run: Run, repeats: int = 1, *, runner: Runner | None = None) -> Evaluation:
    """Estimate the log-likelihood `repeats` times, independently.

    A parameter that has a prior takes the model's default, or else the prior's median.
    """
    check_integer("repeats", repeats, 1, 10_000_000)
    given = require_data(run), resolve_model(run), run.likelihood, runner or Threads()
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
    model, key = resolve_model(run), random_keys(np.random.default_rng(run.seed), 1)[0]
    shape = run.data if run.data and not run.design else (run.design or Design()).lineages()
    values = simulate_readings(shape, model, _fixed_theta(run), key)
    if len(shape.channels) == model.channels:
        return shape.with_values(np.where(np.isnan(shape.value), np.nan, values), shape.channels)
    names = [str(channel + 1) for channel in range(model.channels)]
    return shape.with_values(values, ["value"] if model.channels == 1 else names)
