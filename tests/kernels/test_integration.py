"""The solver of users' ODEs, against SciPy's LSODA and the closed forms."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marguet_setup import OSMOTIC_BY_HAND, YEAST, fit, pulses
from scipy.integrate import solve_ivp

import distlineage as dl
from distlineage.inheritance.population import Population
from distlineage.inheritance.problem import Problem
from distlineage.inheritance.readings import limits_of

INPUT = {"time": [0, 2, 7.5, 11, 19.9], "value": [0, 1, 0, 2, 0]}
SHAPE = dl.Design(generations=1, lifetime=30, interval=2).lineages().with_input(INPUT)


def curve(model, **constants):
    population = Population(model, dl.SAEM(), constants)
    problem = Problem.of(SHAPE, model, population, limits_of(dl.SAEM(), model.channels))
    theta = population.typical
    return problem.predict(theta, problem.uniform_cells(theta[population.log_median]))


@given(st.floats(-1, 8), st.booleans())
def test_a_signal_of_any_speed_gives_the_closed_form(power, keeps_its_level):
    given = {"g_h": 10**power, "k_h": 10**power if keeps_its_level else 1, "delay": 0}
    exact = curve(dl.built_in("osmotic-response"), **given)
    np.testing.assert_allclose(curve(OSMOTIC_BY_HAND, **given), exact, rtol=1e-4)


def awkward(x, time, u, p):
    a, b, c = x
    if p.case == 0:  # Robertson's reactions
        made, lost = 0.04 * (1 + u) * a - p.k * b * c, 3e3 * p.k * b * b
        return -made, made - lost, lost
    if p.case == 1:  # an enzyme that is fast until the input just saturates it
        flux = a / (1 / p.k + abs(a))
        return 1.03 * u - flux, flux - 0.1 * b, a - c
    if p.case == 2:  # a fast variable that tracks the clock, behind a switch
        return p.k * (u + math.sin(time) - a), a**4 / (1 + a**4) - 0.2 * b, 0.0
    return b, p.k * ((1 - a * a) * b - a) / 5, u - c  # van der Pol's relaxation


def everything(x, p):
    return x


AWKWARD = dl.Kinetics(
    "awkward",
    {"unused": 1.0},
    ("a", "b", "c"),
    everything,
    awkward,
    {"case": 0, "k": 1},
    initial=(1.0, 0.0, 0.0),
    inputs=1,
    channels=3,
)


@pytest.mark.parametrize(
    ("case", "k"), [*itertools.product(range(3), (3, 1e2, 1e4, 1e6)), (3, 10), (3, 300)]
)
def test_stiff_and_nonlinear_systems_match_scipy(case, k):
    p, x, expected = SimpleNamespace(case=case, k=k), AWKWARD.initial, []
    for start, end in itertools.pairwise(np.union1d(INPUT["time"], SHAPE.time)):
        u = INPUT["value"][np.searchsorted(INPUT["time"], start, "right") - 1]
        slopes = lambda time, x, u=u: awkward(x, time, u, p)  # noqa: E731
        x = solve_ivp(slopes, (start, end), x, "LSODA", rtol=1e-9, atol=1e-13).y[:, -1]
        expected += [x] * (end in SHAPE.time)
    misses = np.abs(curve(AWKWARD, case=case, k=k) - expected)
    assert (misses <= (2e-3 if case == 3 else 1e-4) * np.abs(expected).max(axis=0)).all()


def test_a_stiff_fit_gives_the_estimates_of_the_closed_form():
    constants = {"k_h": 430, "g_h": 1000, "delay": 0}
    shape = (
        dl.Design(trees=2, generations=4, lifetime=90, interval=6)
        .lineages()
        .with_input(pulses(360, 60))
    )
    given = {"model": "osmotic-response", "parameters": YEAST | constants | {"noise": 20}}
    data = dl.simulate(dl.Run(data=shape, **given))
    integrated, exact = (
        fit(data, model, constants | {"inheritance": 0.6, "omega": 0.1})
        for model in (OSMOTIC_BY_HAND, "osmotic-response")
    )
    assert integrated.converged
    for name, reference in exact.parameters.items():
        assert (
            abs(integrated.parameters[name]["estimate"] - reference["estimate"])
            < 0.4 * reference["sd"]
        )
