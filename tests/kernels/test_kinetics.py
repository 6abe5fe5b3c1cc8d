import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from support import as_lineages, irregular_cells

import distlineage as dl
from distlineage.inheritance.population import Population
from distlineage.inheritance.problem import Problem
from distlineage.inheritance.readings import limits_of
from distlineage.inheritance.simulation import simulate_cells

INPUT = {"time": [-50, 3, 7.5, 11, 20, 26], "value": [1, 0, 2, 0, 1, 3]}
RATE = st.sampled_from([1e-7, 0.003, 0.1, 0.1 + 1e-9, 0.1001, 0.104, 0.9225, 0.92251, 30.0])


def problem_of(data, model, **parameters):
    model = dl.built_in(model)
    return Problem.of(
        data, model, Population(model, dl.SAEM(), parameters), limits_of(dl.SAEM(), 1)
    )


def by_matrix_exponential(data, rates_of, osmotic, delay):
    """Follows each cell from her root's birth, through every change of input and of cell."""
    changes, predicted = np.array(INPUT["time"]) + delay, []
    for cell, time in zip(data.reading_cell, data.time, strict=True):
        line = [cell]
        while data.parent[line[0]] >= 0:
            line.insert(0, data.parent[line[0]])
        stops = np.unique([*data.birth[line], *changes[(changes > 0) & (changes < time)], time])
        x = np.zeros(3)
        for start, end in itertools.pairwise(stops):
            g_m, k_p, g_p = rates_of[line[np.searchsorted(data.birth[line], start, "right") - 1]]
            u = INPUT["value"][np.searchsorted(changes, start, "right") - 1]
            flow = np.zeros((4, 4))
            flow[1, 1], flow[2, 1], flow[2, 2] = -g_m, k_p, -g_p
            if osmotic:
                flow[0, 0], flow[0, 3], flow[1, 0] = -0.9225, 0.3968 * u, 10
            else:
                flow[1, 3] = 10 * u
            x = (linalg.expm(flow * (end - start)) @ [*x, 1])[:3]
        predicted.append(x[2] * np.exp(-rates_of[cell, 2] * delay))
    return predicted


@given(st.integers(0, 1000), st.lists(st.tuples(RATE, RATE), min_size=8, max_size=8), st.booleans())
def test_closed_forms_match_the_matrix_exponential_also_when_rates_coincide(seed, decays, osmotic):
    data = as_lineages(irregular_cells(seed, 8)).with_input(INPUT)
    rates = np.insert(decays, 1, 0.8, axis=1)
    problem = (
        problem_of(data, "osmotic-response", delay=4)
        if osmotic
        else problem_of(data, "gene-expression")
    )
    predicted = problem.predict(problem.population.typical, problem.uniform_cells(np.log(rates)))
    expected = by_matrix_exponential(data, rates, osmotic, 4 * osmotic)
    np.testing.assert_allclose(predicted[:, 0], expected, rtol=2e-6, atol=1e-12)


def test_each_group_gets_its_own_input():
    table = {"group": [1, 2, 2], "time": [0, 0, 10], "value": [0, 0, 1]}
    data = dl.Design(trees=2, generations=2).lineages().with_input(table)
    problem = problem_of(data, "gene-expression")
    predicted = problem.predict(problem.population.typical, problem.uniform_cells(np.zeros(3)))
    np.testing.assert_array_equal(
        predicted[:, 0] > 0, (data.tree[data.reading_cell] == 1) & (data.time > 10)
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"time": [5], "value": [1]}, "starts at time 5.*does not cover"),
        ({"group": [1], "time": [0], "value": [1]}, "no rows for group '2'"),
        ({"time": [0, 0], "value": [1, 2]}, "two inputs"),
        ({"time": [0, 3], "value": [1, None]}, "row 2.*empty field"),
        ({"value": [1]}, "needs `time`"),
    ],
)
def test_bad_inputs_are_refused(table, message):
    with pytest.raises(dl.InputError, match=message):
        dl.Design(trees=2, generations=2).lineages().with_input(table)


def test_the_store_keeps_the_input():
    data = as_lineages(irregular_cells(1)).with_input(INPUT)
    dl.write_data(data, "a.arrow")
    assert dl.read_lineages("a.arrow").inputs.as_json() == data.inputs.as_json()


def test_simulated_rates_have_the_stationary_covariance_and_inheritance():
    data = dl.Design(trees=6000, generations=2, interval=30).lineages().with_input(INPUT)
    omega, a = np.array([[0.1, 0.05, 0], [0.05, 0.2, 0], [0, 0, 0.1]]), np.array([0.8, 0.3, 0])
    problem = problem_of(data, "gene-expression", inheritance=list(a), omega=omega.tolist())
    rates = simulate_cells(problem, problem.population.typical, np.random.default_rng(0))[0]
    sigma, sampled = (
        linalg.solve_discrete_lyapunov(np.diag(a), omega),
        np.cov(rates[1::3].T, rates[::3].T),
    )
    np.testing.assert_allclose(sampled[:3], np.hstack([sigma, a[:, None] * sigma]), atol=0.015)
