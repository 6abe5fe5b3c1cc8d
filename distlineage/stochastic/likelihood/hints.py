"""Teach a guide where things happened, by smoothing the state that it asks to learn."""

import numpy as np

from distlineage.lineages.forest import Forest
from distlineage.stochastic.likelihood.estimator import Estimator
from distlineage.stochastic.likelihood.smoother import TreeSmoother

PARTICLES, DRAWS, RUNS = 2048, 128, 4


def learns(estimator: Estimator) -> bool:
    guide, settings = estimator.model.guide, estimator.settings
    suited = settings.guided and settings.method in ("pairwise", "unbiased")
    return bool(suited and guide and guide.learns)


def learn_hints(
    estimator: Estimator, thetas: np.ndarray, hints: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Per reading, that state's mean at the reading before and at this one; nan if unknown."""
    model, forest = estimator.model, estimator.forest
    assert model.guide is not None and model.guide.learns is not None
    variable, mean = model.states.index(model.guide.learns), np.full(len(forest.time), np.nan)
    for divisions in estimator.divisions_by_tree():
        smoother = TreeSmoother(model, estimator.settings, forest, divisions, PARTICLES)
        if smoother.particles and len(smoother.readings):
            runs = [smoother.draw(thetas[i % len(thetas)], DRAWS, rng, hints) for i in range(RUNS)]
            if found := [run[..., variable].mean(axis=1) for run in runs if run is not None]:
                mean[smoother.readings] = np.mean(found, axis=0)
    return np.column_stack([np.append(mean, np.nan)[_previous_reading(forest)], mean])


def _previous_reading(forest: Forest) -> np.ndarray:
    previous = np.arange(len(forest.time)) - 1
    last = np.append(np.where(forest.stop > forest.first, forest.stop - 1, -1), -1)
    seen = forest.stop > forest.first
    previous[forest.first[seen]] = last[np.repeat(forest.mother, 2)[seen]]
    return previous
