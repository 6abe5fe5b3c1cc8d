import dataclasses

import numpy as np
import pytest
import seeds
import twins
from linear_trees import fit
from marguet_setup import colony, pulses
from scipy import integrate
from small_models import reporter
from support import (
    DATA,
    LEVEL,
    SPARSE,
    as_lineages,
    irregular_cells,
    opened,
    simulated,
)

import distlineage as dl
from distlineage.stochastic.likelihoods.choose import hidden_states
from distlineage.stochastic.likelihoods.evaluation import tune


def expression(x, time, u, p):
    rna, protein = x
    return 10 * u - p.g_m * rna, p.k_p * rna - p.g_p * protein


@pytest.mark.slow
def test_a_users_copy_of_gene_expression_gives_the_built_ins_estimates():
    rates = {"g_m": 0.5, "k_p": 2, "g_p": 0.05}
    by_hand = dl.Kinetics("own", rates, ("rna", "protein"), lambda x, p: x[1], expression, inputs=1)
    data = colony(seeds.shifted(2), generations=6, interval=3)
    copied, expected = fit(data, by_hand), fit(data)
    for name, built_in in expected.parameters.items():
        assert copied.parameters[name]["estimate"] == pytest.approx(
            built_in["estimate"], abs=0.4 * built_in["sd"]
        )
    assert copied.summary["aic"] == pytest.approx(expected.summary["aic"], abs=2)


def saturating(x, time, u, p):
    return p.influx * u - p.removal * x / (p.half + x)


def test_a_nonlinear_ode_with_one_inherited_rate():
    rates, given = (
        {"influx": 5, "removal": 3},
        {"constants": {"half": 20}, "inherited": ("influx",), "inputs": 1},
    )
    model = dl.Kinetics("saturating", rates, ("x",), lambda x, p: x, saturating, **given)
    shape = (
        dl.Design(trees=3, generations=6, lifetime=60, interval=4)
        .lineages()
        .with_input(pulses(360))
    )
    flat = simulated(model, {"omega": 1e-14, "noise": 1e-9}, data=shape.select([0]))
    p, time = (
        dataclasses.make_dataclass("P", ["influx", "removal", "half"])(5, 3, 20),
        flat.time[:15],
    )
    solved = integrate.solve_ivp(
        lambda t, x: saturating(x, t, 30 <= t < 38, p), (0, 60), [0], t_eval=time, max_step=0.02
    )
    np.testing.assert_allclose(flat.value[:15, 0], solved.y[0], atol=0.1)

    result = fit(simulated(model, {"inheritance.influx": 0.7, "omega": 0.04}, data=shape), model)
    assert result.converged and "inheritance.removal" not in result.parameters
    for name, truth in {
        "inheritance.influx": 0.7,
        "median.removal": 3,
        "omega.removal.removal": 0.04,
    }.items():
        assert abs(result.parameters[name]["estimate"] - truth) < 3 * result.parameters[name]["sd"]


def states_at(data, model, theta, guided):
    thetas, rng = np.array([theta], float), seeds.generator()
    with opened(data, model, dl.Likelihood(guided=guided), thetas, dl.Threads(1)) as likelihood:
        return hidden_states(tune(likelihood, thetas[0], rng), thetas, rng)


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("guided", [True, False])
def test_smoothed_states_match_the_gaussian_smoother(sparse, guided):
    p = SPARSE if sparse else LEVEL
    irregular = simulated("fluctuating-level", p, data=as_lineages(irregular_cells(3, 30)))
    data = dl.read_lineages(DATA / "level-sparse.csv") if sparse else irregular
    prior = twins.level_covariance(data, p["sd"], p["rate"], p["split"])
    gain = prior @ np.linalg.inv(prior + p["noise"] ** 2 * np.eye(len(prior)))
    mean, sd = (
        p["mean"] + gain @ (data.value[:, 0] - p["mean"]),
        np.sqrt(np.diag(prior - gain @ prior)),
    )
    states = states_at(data, dl.built_in("fluctuating-level"), list(p.values()), guided)
    assert np.abs((states["level"].to_numpy() - mean) / sd).max() < 0.25
    np.testing.assert_allclose(states["level.sd"], sd, rtol=0.15)


@pytest.mark.parametrize("written", [True, False])
def test_type_probabilities_and_protein_under_a_guide_are_those_of_the_general_filter(written):
    p = {"alpha_off": 4, "sigma2": 1e5, "q1": 0.02}
    data, model = (
        simulated("switching-reporter", p, generations=2),
        dl.built_in("switching-reporter"),
    )
    theta = np.array(
        [[p.get(name, parameter.default) for name, parameter in model.parameters.items()]]
    )
    guided = states_at(data, model if written else reporter, theta[0], True)
    blind = states_at(data, model, theta[0], False)
    np.testing.assert_allclose(guided["on"], blind["on"], atol=0.08)
    for name in ("dark", "mature", "z"):
        assert (
            np.abs(np.subtract(guided[name], blind[name]) / blind[f"{name}.sd"].to_numpy()).max()
            < 0.3
        )
