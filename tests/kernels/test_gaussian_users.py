"""What SAEM, `cycle-memory` and the switching guide make of the shared Gaussian pass."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import distlineage as dl
from distlineage.inheritance.saem.gaussian import GaussianCells, RateLaws
from distlineage.lineages.forest import build_forest
from distlineage.messages import gaussian
from distlineage.messages.gaussian import Message, Transition
from distlineage.stochastic.likelihoods.guide import switching
from distlineage.stochastic.models.built_in.memory_passes import Shape
from distlineage.stochastic.models.built_in.memory_solver import MemorySolver
from distlineage.stochastic.models.lives.points import life_points

MEMORY = {"median": 30, "noise": 0.1, "death": 0.001, "memory_1": -0.5, "sd_1": 0.15}
MEMORY |= {"sisters_1": 0.7, "memory_2": 0.8, "sd_2": 0.15, "sisters_2": 0.3, "feed": 0.7}


def dense_statistics(mother, sites, born, link, roots, population):
    """Every cell's coordinates as a linear function of 1 and of independent shocks."""
    (a, b, omega, sigma), (count, states, size) = population, link.shape
    rates, one = size - states, np.eye(1 + count * size)[0]
    shocks = np.eye(1 + count * size)[1:].reshape(count, size, -1)
    z = np.zeros_like(shocks)
    for cell, above in enumerate(mother):
        noise = np.linalg.cholesky(sigma if above < 0 else omega) @ shocks[cell, :rates]
        z[cell] = np.vstack([np.outer(b, one) + noise, np.outer(born[cell], one)])
        if above >= 0:
            z[cell, :rates] += a[:, None] * (z[above, :rates] - np.outer(b, one))
            z[cell, rates:] += link[cell] @ z[above]
        elif roots:
            z[cell, rates:] = np.outer(roots.offset, one) + roots.noise @ shocks[cell, rates:]
    flat, precision = z.reshape(count * size, -1), linalg.block_diag(*sites[0])
    covariance = np.linalg.inv(np.eye(count * size) + flat[:, 1:].T @ precision @ flat[:, 1:])
    mean = np.append(1, covariance @ flat[:, 1:].T @ (sites[1].ravel() - precision @ flat[:, 0]))
    second = np.outer(mean, mean) + linalg.block_diag(0, covariance)
    statistics = np.zeros((2, 1 + 2 * rates, 1 + 2 * rates))
    for cell, above in enumerate(mother):
        row = np.vstack([one, z[cell, :rates], z[above, :rates] * (above >= 0)])
        statistics[int(above < 0)] += row @ second @ row.T
    return statistics


def saem_statistics(seed, rates, states, free):
    rng, size, count = np.random.default_rng(seed), rates + states, 7
    mother = np.array([rng.integers(-1, cell) for cell in range(count)])
    slopes = rng.normal(size=(count, size - 1, size))
    sites = slopes.mT @ slopes, (slopes * rng.normal(size=(count, size - 1, 1))).sum(axis=1)
    born, link = rng.normal(size=(count, states)), 0.3 * rng.normal(size=(count, states, size))
    roots = Transition(rng.normal(size=states), None, 2 * np.eye(states)) if free else None
    spreads = rng.normal(size=(2, rates, 3 * rates))
    population = rng.random(rates), rng.normal(size=rates), *(spreads @ spreads.mT)
    cells = GaussianCells(mother, gaussian.factored(*sites), born, link, roots)
    (ours,) = cells.statistics(RateLaws(*(part[None] for part in population)))
    return ours, dense_statistics(mother, sites, born, link, roots, population)


@given(st.integers(0, 10_000), st.booleans())
def test_saems_expected_statistics_are_those_of_the_dense_gaussian(seed, free):
    ours, dense = saem_statistics(seed, 2, 2, free)
    assert ours == pytest.approx(dense, rel=1e-6, abs=1e-6)


def test_the_same_holds_where_traced_code_loops_over_a_stack(monkeypatch):
    monkeypatch.setattr(gaussian, "MOST_UNROLLED", 0)
    ours, dense = saem_statistics(1, 3, 1, True)
    assert ours == pytest.approx(dense, rel=1e-6, abs=1e-6)


def test_cycle_memory_finds_its_parameters_by_name_among_others_and_in_any_order():
    model, design = dl.built_in("cycle-memory"), dl.Design(trees=3, until=120)
    data = dl.simulate(dl.Run(model=model, parameters=MEMORY, design=design, seed=1))
    forest, values = build_forest(life_points(data, model, (1,))), MEMORY | {"extra": (7.0, 8.0)}
    plain = tuple((name, 0) for name in MEMORY)

    def terms(layout, order):
        solver = MemorySolver(model.states, Shape(2, False), layout, forest)
        theta = np.hstack([values[name] for name, _ in order])
        return solver.terms(theta[None], np.ones((1, 3), np.uint64), np.full(3, 16))

    shuffled = (("extra", 2), *plain[::-1])
    assert np.isfinite(terms(plain, plain)).all()
    assert (terms(shuffled, shuffled) == terms(plain, plain)).all()


@given(st.integers(0, 10_000), st.integers(1, 3))
def test_a_collapsed_sum_keeps_its_moments_and_the_ratio_of_its_regimes(seed, size):
    """The parts are narrow and close together, so that one message can stand for their sum."""
    rng, shape = np.random.default_rng(seed), (1, 2, 4, size)
    targets = 0.1 * rng.normal(size=(*shape, 1))
    rows = np.concatenate([np.broadcast_to(np.eye(size), (*shape, size)), targets], axis=-1)
    parts = Message(rng.normal(size=shape[:3]), rng.uniform(5, 9, shape), rows)
    likely = Message(rng.normal(size=(1, 2)), rng.uniform(0.5, 1, (1, 2, size)), rows[:, :, 0])
    each = gaussian.product(parts, Message(*(part[:, :, None] for part in likely)))
    masses, means, covariances = gaussian.normalised(each)
    totals = np.exp(masses).sum(axis=2)
    shares = np.exp(masses) / totals[..., None]
    mean = np.einsum("rgp,rgpi->rgi", shares, means)
    apart = means - mean[:, :, None]
    spreads = covariances + apart[..., None] * apart[..., None, :]
    ours = gaussian.normalised(gaussian.product(switching._collapsed(parts, likely), likely))
    assert np.diff(ours[0]) == pytest.approx(np.diff(np.log(totals)), abs=1e-8)
    assert ours[1] == pytest.approx(mean, abs=1e-8)
    assert ours[2] == pytest.approx(np.einsum("rgp,rgpij->rgij", shares, spreads), abs=1e-8)
