"""Slow, plain versions of what the kernels compute. They share no code with them."""

import itertools

import numpy as np
from scipy import linalg, stats
from scipy.special import logsumexp


def walk(lineages, root, advance, divide, read, born=lambda x: x):
    """Take every cell through her life, by the rules in docs/models.md."""
    waiting = [(cell, root()) for cell in lineages.roots]
    while waiting:
        cell, x = waiting.pop()
        daughters = np.flatnonzero(lineages.parent == cell)
        events = [(lineages.time[r], 0, r) for r in range(*lineages.offsets[cell : cell + 2])]
        events = sorted(events + [(t, 1, 0) for t in set(lineages.birth[daughters])])
        now = lineages.birth[cell]
        for position, (time, is_division, row) in enumerate(events):
            x, now = advance(x, time - now), time
            if not is_division:
                read(row, x)
                continue
            takers = [*daughters[lineages.birth[daughters] == time]]
            if position < len(events) - 1:  # she lives on, and takes a second state
                takers += [None] * (1 - len(takers) % 2) + [cell]
            states = [state for _ in range(0, len(takers), 2) for state in divide(x)]
            for taker, state in zip(takers, states, strict=False):
                if taker == cell:
                    x = state
                elif taker is not None:
                    waiting.append((taker, born(state)))


def level_covariance(lineages, sd, rate, split):
    """Of the hidden levels at all readings, each written as a sum of independent shocks."""
    size = 4 * len(lineages.parent) + len(lineages.time)
    shocks, loadings = iter(np.eye(size)), np.zeros((len(lineages.time), size))

    def advance(x, dt):
        return x * np.exp(-rate * dt) + sd * np.sqrt(1 - np.exp(-2 * rate * dt)) * next(shocks)

    def divide(x):
        excess = split * next(shocks)
        return x + excess, x - excess

    walk(lineages, lambda: sd * next(shocks), advance, divide, loadings.__setitem__)
    return loadings @ loadings.T


def level_loglik(lineages, mean, sd, rate, split, noise):
    seen = lineages.observed
    covariance = level_covariance(lineages, sd, rate, split)[np.ix_(seen, seen)]
    law = stats.multivariate_normal(cov=covariance + noise**2 * np.eye(seen.sum()))
    return law.logpdf(lineages.value[seen, 0] - mean)


def _protein_after(protein, production, dt, p):
    flow = np.array([[-p["delta"] - p["m"], 0, 1], [p["m"], -p["delta"], 0], [0, 0, 0]])
    return linalg.expm(flow * dt)[:2] @ np.vstack(
        [protein, np.broadcast_to(production, protein.shape[1])]
    )


def _steady(production, p):
    dark = production / (p["delta"] + p["m"])
    return np.array([dark, dark * p["m"] / p["delta"]])


def _reading(y, mature, p):
    return stats.norm.logpdf(y, p["c"] * mature, np.sqrt(p["sigma2"] * mature))


def branching_loglik(lineages, p):
    """The full sum over ancestral types, for trees in which cells end at their last reading."""
    alpha = p["alpha_off"], p["alpha_on"]
    table = np.log([[[a, b / 2], [b / 2, c]] for a, b, c in (p["from_off"], p["from_on"])])

    def fit(cell, on, protein):
        total, now = np.zeros(len(on)), lineages.birth[cell]
        for row in range(*lineages.offsets[cell : cell + 2]):
            protein = _protein_after(protein, np.take(alpha, on), lineages.time[row] - now, p)
            total, now = total + _reading(lineages.value[row, 0], protein[1], p), lineages.time[row]
        both = np.repeat([0, 1], len(on)), np.tile(protein, 2)
        fits = [fit(d, *both).reshape(2, -1) for d in np.flatnonzero(lineages.parent == cell)]
        if fits:
            a, b = [*fits, np.zeros((2, 1))][:2]
            pairs = itertools.product((0, 1), repeat=2)
            total += logsumexp([table[on, i, j] + a[i] + b[j] for i, j in pairs], axis=0)
        return total

    by_type = fit(0, np.arange(2), _steady(np.array(alpha), p))
    return logsumexp(by_type, b=[1 - p["p_on"], p["p_on"]])


def switching_weights(lineages, p, count, rng):
    """Log weights of whole trees drawn blindly from the model: their mean is the likelihood."""
    weights, k = np.zeros(count), p["delta"] + p["m"]

    def strength():
        return rng.lognormal(0, p["sigma_ext"], count)

    def root():
        on, z = rng.random(count) < p["p_on"], strength()
        return on, _steady(z * np.where(on, p["alpha_on"], p["alpha_off"]), p), z

    def advance(x, dt):
        (on, protein, z), left = x, np.full(count, dt)
        while left.any():
            wait = np.minimum(rng.exponential(1 / np.where(on, p["q2"], p["q1"])), left)
            steady = _steady(z * np.where(on, p["alpha_on"], p["alpha_off"]), p)
            (dark, mature), fast, slow = (
                protein - steady,
                np.exp(-k * wait),
                np.exp(-p["delta"] * wait),
            )
            protein = steady + np.array([dark * fast, (mature + dark) * slow - dark * fast])
            on, left = on ^ (wait < left), left - wait
        return on, protein, z

    def read(row, x):
        weights[:] += _reading(lineages.value[row, 0], x[1][1], p)

    walk(lineages, root, advance, lambda x: (x, x), read, lambda x: (*x[:2], strength()))
    return weights
