"""`fluctuating-level` in several conditions or movies, with answers that use no [vary]."""

import numpy as np
import seeds
from scipy import stats
from scipy.special import logsumexp
from support import LEVEL

import distlineage as dl
from distlineage.checks.readings import subsets

MODEL = "fluctuating-level"
TWO_PRIORS = {
    **LEVEL,
    "mean": "normal(10, 4)",
    "noise": "lognormal(2, 0.5)",
    "sd": "lognormal(3, 0.5)",
}
TWO_VARY = {"mean": "condition", "noise": "condition"}


def experiment(vary, values, seed=0, **design):
    run = seeds.run(
        model=MODEL, parameters=LEVEL | values, vary=vary, design=dl.Design(**design), seed=seed
    )
    return dl.simulate(run)


def two_conditions(trees=3):
    values = {"drug 1/2.mean": 13, "drug 1/2.noise": 1.2}
    return experiment(
        TWO_VARY, values, trees=trees, generations=3, conditions=["drug 1/2", "control"]
    )


def dense_loglik(data, mean, sd, noise, rate=LEVEL["rate"], split=LEVEL["split"]):
    """For arrays of values. The readings of a tree are jointly normal."""
    total = 0.0
    for tree in (data.select([number]) for number in range(len(data.roots))):
        level, kicks = _covariances(tree, rate, split)
        whole = (
            np.multiply.outer(sd**2, level)
            + kicks
            + np.multiply.outer(noise**2, np.eye(len(level)))
        )
        lower = np.linalg.cholesky(whole)
        z = np.linalg.solve(lower, (tree.value[:, 0] - mean[:, None])[..., None])[..., 0]
        total += stats.norm.logpdf(z).sum(axis=1) - np.log(np.diagonal(lower, 0, 1, 2)).sum(axis=1)
    return total


def _covariances(tree, rate, split):
    """Of the readings: per unit of the level's variance, and from the uneven divisions."""
    line = np.eye(len(tree.parent), dtype=bool)
    for cell, mother in list(enumerate(tree.parent))[1:]:
        line[cell] |= line[mother]
    line, time = line[tree.reading_cell], tree.time
    parted = np.where(line[:, None] & line[None], tree.end, -np.inf).max(axis=2)
    parted = np.minimum(parted, np.minimum.outer(time, time))
    level, kicks = np.exp(-rate * (np.add.outer(time, time) - 2 * parted)), 0.0
    for mother in set(tree.parent[1:]):
        a, b = np.flatnonzero(tree.parent == mother)
        effect = (1.0 * line[:, a] - line[:, b]) * split * np.exp(-rate * (time - tree.birth[a]))
        kicks += np.outer(effect, effect)
    return level, kicks


def importance_sampled(data, draws, count=4000):
    """The means, sds and log evidence for TWO_PRIORS. `draws` only shape the proposal."""
    names = list(draws)
    logged = np.array([not name.endswith("mean") for name in names])
    z = np.column_stack([draws[name].ravel() for name in names])
    z[:, logged] = np.log(z[:, logged])
    proposal = stats.multivariate_t(z.mean(axis=0), 1.2 * np.cov(z.T), df=8, seed=seeds.shifted())
    z = proposal.rvs(count)
    priors = {"mean": (10, 4), "noise": (np.log(2), 0.5), "sd": (np.log(3), 0.5)}
    logs = -proposal.logpdf(z)
    for name, sample in zip(names, z.T, strict=True):
        logs += stats.norm.logpdf(sample, *priors[name.rpartition(".")[2]])
    values = dict(zip(names, np.where(logged, np.exp(z), z).T, strict=True))
    for condition, cells in list(subsets(data))[1:]:
        trees = data.select(np.unique(data.tree[cells]))
        logs += dense_loglik(
            trees, values[f"{condition}.mean"], values["sd"], values[f"{condition}.noise"]
        )
    weights = np.exp(logs - logsumexp(logs))
    moments = {
        name: (weights @ sample, np.sqrt(weights @ (sample - weights @ sample) ** 2))
        for name, sample in values.items()
    }
    return moments, logsumexp(logs) - np.log(count)


def misses(result):
    """From importance sampling: the worst mean in sds, the worst sd, and the evidence."""
    moments, evidence = importance_sampled(result.data, result.draws)
    compared = [(result.parameters[name], *reported) for name, reported in moments.items()]
    return (
        max(abs(reported["estimate"] - mean) / sd for reported, mean, sd in compared),
        max(abs(reported["sd"] / sd - 1) for reported, _, sd in compared),
        abs(result.summary["log_evidence"]["estimate"] - evidence),
    )
