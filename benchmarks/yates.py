"""Table 1 of Yates et al., and a plain NumPy twin of the fit. The tests use both too."""

from dataclasses import dataclass

import numpy as np

import distlineage as dl
from distlineage.dye.branching.layout import Layout
from distlineage.dye.scoring import multistart
from distlineage.dye.scoring.measuring import empty_counts, simulate_counts

STEPS, CELLS = (2, 4, 6), 10_000
CHANGE = {"divide": [0.2, 0.7], "die": [0.1, 0.05]}
MIXTURE = {
    "fraction.A": 0.1,
    "A.divide": [0.15, 0.7],
    "A.die": [0.15, 0.1],
    "B.divide": 0.4,
    "B.die": 0.25,
}
MODELS = {
    1: ({"generation_groups": [0, 1]}, CHANGE),
    2: ({"generation_groups": [0], "step_groups": [0, 1]}, CHANGE),
    3: (
        {"populations": {"A": {"generation_groups": [0, 1]}, "B": {"generation_groups": [0]}}},
        MIXTURE,
    ),
}


@dataclass
class Study:
    names: list[str]
    truth: np.ndarray
    estimates: np.ndarray
    errors: np.ndarray

    def coverage(self, reach):
        """A fit on a bound counts like any other, with its interval from the information matrix."""
        return (np.abs(self.estimates - self.truth) <= reach * self.errors).mean(axis=0)


def layouts(number):
    """With the parameters free, and with them fixed at the truth."""
    groups, truth = MODELS[number]
    model = dl.built_in("dye-dilution", timestep=1, initial=CELLS, **groups)
    return [
        Layout(empty_counts(STEPS, 1, STEPS[-1]), model, fixed, "none", 1.0, 0.0)
        for fixed in ({}, truth)
    ]


def study(number, data_sets, part=0):
    (free, fixed), rng, fits = layouts(number), np.random.default_rng([number, part]), []
    starts = dl.QuasiLikelihood().starts * len(free.model.groups())
    for _ in range(data_sets):
        seen = free.observations._replace(counted=free.summed(simulate_counts(fixed, rng).count))
        fit = multistart.solve(free, seen, starts, rng)
        fits.append((fit.beta, np.sqrt(np.diag(multistart.covariance(free, seen, fit)))))
    return Study(free.parameters.names, fixed.parameters.typical, *np.swapaxes(fits, 0, 1))


def twin_moments(beta, steps):
    """Of model 1, whose beta is divide.0, die.0, divide.1, die.1."""
    size = steps + 1
    divide, die = np.where(np.arange(size) == 0, beta[:2, None], beta[2:, None])
    rest, mean, covariance = 1 - divide - die, np.eye(size)[0] * CELLS, np.zeros((size, size))
    offspring = np.diag(rest) + np.diag(2 * divide[:-1], 1)
    for _ in range(steps):
        squares = np.diag(mean * rest + np.append(0, 4 * (mean * divide)[:-1]))
        covariance = offspring.T @ (covariance - np.diag(mean)) @ offspring + squares
        mean = mean @ offspring
    return mean, covariance


def twin_fit(counts, beta):
    """Fisher scoring from one start. Returns the estimates and their standard errors."""
    wells = np.split(counts, np.cumsum([steps + 1 for steps in STEPS])[:-1])
    for _ in range(100):
        score, information = np.zeros(4), np.zeros((4, 4))
        for steps, well in zip(STEPS, wells, strict=True):
            mean, covariance = twin_moments(beta, steps)
            slopes = (
                np.array([twin_moments(beta + h, steps)[0] - mean for h in 1e-7 * np.eye(4)]) / 1e-7
            )
            weighted = np.linalg.solve(covariance, slopes.T).T
            score, information = score + weighted @ (well - mean), information + weighted @ slopes.T
        step = np.linalg.solve(information, score)
        beta = beta + step * min(1, 0.1 / np.abs(step).max())
        if step @ score < 1e-8:
            break
    return beta, np.sqrt(np.diag(np.linalg.inv(information)))
