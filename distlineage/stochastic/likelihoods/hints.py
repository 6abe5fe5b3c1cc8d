"""What a guide learns near the posterior: for one that was written, the state that it asks for."""

from dataclasses import replace

import numpy as np

from distlineage.lineages.forest import Forest
from distlineage.stochastic.likelihoods.estimator import Estimator
from distlineage.stochastic.likelihoods.guide.paths import learn_path
from distlineage.stochastic.likelihoods.guide.regimes import learn_regimes
from distlineage.stochastic.likelihoods.guide.tables import Tables
from distlineage.stochastic.likelihoods.route import DERIVED, OWN
from distlineage.stochastic.likelihoods.shard import Effort
from distlineage.stochastic.likelihoods.smoother import TreeSmoother
from distlineage.stochastic.likelihoods.tuning import Allotment

PARTICLES, DRAWS, RUNS = 1024, 128, 4


def relearn(
    allotment: Allotment, estimator: Estimator, thetas: np.ndarray, rng: np.random.Generator
) -> Allotment:
    """New hints from likely parameters. They change the noise, so it must be measured afresh."""
    (_, old, route), model = allotment.effort, estimator.model
    if route.guide == DERIVED and route.structure and not route.structure.gaussian:
        tables = Tables(model, route.structure, estimator.forest)
        if route.structure.smooth:
            hints = learn_path(tables, central(thetas), old)
        else:
            ordered = np.vstack([central(thetas), thetas[1:]])
            hints = learn_regimes(tables, ordered, old, rng, linked=route.method != "pairwise")
    elif (
        route.guide == OWN
        and route.method in ("pairwise", "unbiased")
        and model.guide
        and model.guide.learns
    ):
        hints = _smoothed_means(estimator, thetas, allotment.effort, rng)
    else:
        return allotment
    return replace(allotment, hints=hints, need=np.zeros_like(allotment.need))


def central(thetas: np.ndarray) -> np.ndarray:
    """The row nearest their median, which unlike a mean cannot lie between modes."""
    misses = np.abs(thetas - np.median(thetas, axis=0))
    return thetas[np.argmin((misses / (misses.mean(axis=0) + 1e-300)).sum(axis=1))]


def _smoothed_means(
    estimator: Estimator, thetas: np.ndarray, effort: Effort, rng: np.random.Generator
) -> np.ndarray:
    """Per reading, that state's mean at the reading before and at this one; nan if unknown."""
    model, forest = estimator.model, estimator.forest
    assert model.guide is not None and model.guide.learns is not None
    variable, mean = model.states.index(model.guide.learns), np.full(len(forest.time), np.nan)
    for divisions in estimator.divisions_by_tree():
        smoother = TreeSmoother(estimator, effort, divisions, PARTICLES)
        if smoother.particles and len(smoother.readings):
            runs = [smoother.draw(thetas[i % len(thetas)], DRAWS, rng) for i in range(RUNS)]
            if found := [run[..., variable].mean(axis=1) for run in runs if run is not None]:
                mean[smoother.readings] = np.mean(found, axis=0)
    return np.column_stack([np.append(mean, np.nan)[_previous_reading(forest)], mean])


def _previous_reading(forest: Forest) -> np.ndarray:
    previous = np.arange(len(forest.time)) - 1
    last = np.append(np.where(forest.stop > forest.first, forest.stop - 1, -1), -1)
    seen = forest.stop > forest.first
    previous[forest.first[seen]] = last[np.repeat(forest.mother, 2)[seen]]
    return previous
