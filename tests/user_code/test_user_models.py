import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest
import twins
from drifting_level import model as drifting
from marguet_setup import colony, fit, pulses
from scipy import integrate, stats
from small_models import reporter
from support import (
    DATA,
    LEVEL,
    SPARSE,
    as_lineages,
    estimates,
    irregular_cells,
    simulated,
)

import distlineage as dl
from distlineage.stochastic.fitting.model_checks import smoothed_states
from distlineage.stochastic.likelihoods.estimator import open_estimator
from distlineage.stochastic.likelihoods.evaluation import tune

MODEL_FILE = """
import distlineage as dl
import shapes

def observe(x, p, rng):
    return shapes.height(x) + {own}

model = dl.Model(
    "steps", {{"k": dl.Parameter(1.0)}}, ("x",), lambda time, p, rng: 1.0,
    lambda x, step, p, rng: x,
    lambda x, p, rng: (x, x), lambda y, x, p: 0.0, observe,
)
"""


def test_a_users_copy_gives_the_built_ins_numbers():
    data = simulated("fluctuating-level", LEVEL, 1, as_lineages(irregular_cells(1)))
    for method in ("exact", "pairwise", "unbiased", "independent-cells"):
        own, built_in = (
            estimates(data, m, LEVEL, method, 200, 3, guided=False)
            for m in (drifting, "fluctuating-level")
        )
        np.testing.assert_allclose(own, built_in, atol=1e-6)


def test_a_users_exact_likelihood_with_a_drift_matches_the_dense_gaussian():
    data = as_lineages(irregular_cells(5))
    level = data.with_values(data.value - 0.3 * data.time[:, None], ["value"])
    (found,) = estimates(data, drifting, {**LEVEL, "drift": 0.3}, "exact")
    assert found == pytest.approx(twins.level_loglik(level, **LEVEL), abs=1e-6)


def test_editing_a_model_or_its_helper_never_runs_stale_code():
    Path("run.toml").write_text('[model]\nname = "own.py:model"')
    for own, factor in [(1, 2), (3, 2), (3, 5)]:
        Path("own.py").write_text(MODEL_FILE.format(own=own))
        Path("shapes.py").write_text(f"FACTOR = {factor}\ndef height(x):\n    return FACTOR * x\n")
        assert dl.simulate(dl.read_run("run.toml")).value[0, 0] == own + factor


def test_a_helper_redefined_as_in_a_notebook_is_noticed():
    scope = {}
    exec("def height(): return 1.0\ndef observe(x, p, rng): return height()", scope)
    model = dataclasses.replace(drifting, observe=scope["observe"])
    assert simulated(model, LEVEL).value[0, 0] == 1
    exec("def height(): return 2.0", scope)
    assert simulated(model, LEVEL).value[0, 0] == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"root": lambda time, p, rng: p.maen},
            r"`root` fails at .*test_user_models.py, line \d+.*Did you mean 'mean'",
        ),
        (
            {"advance": lambda x, p, rng: x},
            r"`advance` must be a plain function of \(x, step, p, rng\)",
        ),
        ({"advance": lambda x, step, p, rng: (x, x)}, "must give the state as one number"),
        ({"advance": lambda x, step, p, rng: None}, "returns nothing"),
        ({"divide": lambda x, p, rng: x}, "two states"),
        (
            {"observe": lambda x, p, rng: rng.normal(x, 1)},
            r"`rng` has only uniform\(\), normal\(\)",
        ),
        ({"observe": lambda x, p, rng: np.random.normal(x)}, "global generator"),
        ({"states": "level"}, "tuple of names"),
        ({"parameters": {"mean": 3}}, r"Parameter\(default\)"),
    ],
)
def test_mistakes_are_reported_when_the_model_is_built(changes, message):
    with pytest.raises(dl.InputError, match=message):
        dataclasses.replace(drifting, **changes)


def test_what_cannot_be_compiled_is_reported_in_a_few_lines():
    model = dataclasses.replace(drifting, log_density=lambda y, x, p: stats.norm.logpdf(y, x))
    with pytest.raises(
        dl.InputError, match=r"cannot be compiled at .*test_user_models.py, line \d+"
    ) as caught:
        estimates(as_lineages(irregular_cells(1)), model, LEVEL, "pairwise", 10)
    assert len(str(caught.value)) < 500 and "\n" not in str(caught.value)


def two_channels(y, x, p):
    misses = [y[0] - x, y[1] - 2 * x]
    return sum([-0.5 * (m * m + math.log(2 * math.pi)) for m in misses if not math.isnan(m)])


def test_several_channels_and_inputs():
    model = dl.Model(
        "driven",
        {"gain": dl.Parameter(1.0)},
        ("total",),
        root=lambda time, p, rng: 0,
        advance=lambda x, step, p, rng: x + p.gain * step.dt * (step.input[0] - step.input[1]),
        divide=lambda x, p, rng: (x, x),
        log_density=two_channels,
        observe=lambda x, p, rng: (x + rng.normal(), 2 * x + rng.normal()),
        channels=2,
        inputs=2,
    )
    inputs = {"time": [0, 7, 12, 33], "up": [1, 3, 0, 1], "down": [0, 0, 1, 0]}
    data = simulated(model, data=dl.Design(generations=3).lineages().with_input(inputs))
    values = data.value.copy()
    values[::3, 1] = np.nan
    total = np.interp(data.time, [0, 7, 12, 33, 90], [0, 7, 22, 1, 58])
    expected = np.nansum(stats.norm.logpdf(values, total[:, None] * [1, 2]))
    assert -1.7 < expected / np.isfinite(values).sum() < -1.2
    assert estimates(data.with_values(values, data.channels), model, {}, "unbiased", 5)[
        0
    ] == pytest.approx(expected)


def expression(x, time, u, p):
    rna, protein = x
    return 10 * u - p.g_m * rna, p.k_p * rna - p.g_p * protein


@pytest.mark.slow
def test_a_users_copy_of_gene_expression_gives_the_built_ins_estimates():
    rates = {"g_m": 0.5, "k_p": 2, "g_p": 0.05}
    own = dl.Kinetics("own", rates, ("rna", "protein"), lambda x, p: x[1], expression, inputs=1)
    data = colony(2, generations=6, interval=3)
    found, expected = fit(data, own), fit(data)
    for name, built_in in expected.parameters.items():
        assert found.parameters[name]["estimate"] == pytest.approx(
            built_in["estimate"], abs=0.4 * built_in["sd"]
        )
    assert found.summary["aic"] == pytest.approx(expected.summary["aic"], abs=2)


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
    thetas, rng = np.array([theta], float), np.random.default_rng(0)
    with open_estimator(data, model, dl.Likelihood(guided=guided), dl.Threads(1), thetas) as own:
        return smoothed_states(own, tune(own, thetas[0], rng).effort, thetas, rng)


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
    found = states_at(data, dl.built_in("fluctuating-level"), list(p.values()), guided)
    assert np.abs((found["level"].to_numpy() - mean) / sd).max() < 0.25
    np.testing.assert_allclose(found["level.sd"], sd, rtol=0.15)


@pytest.mark.parametrize("written", [True, False])
def test_type_probabilities_and_protein_under_a_guide_are_those_of_the_general_filter(written):
    p = {"alpha_off": 4, "sigma2": 1e5, "q1": 0.02}
    data, model = (
        simulated("switching-reporter", p, generations=2),
        dl.built_in("switching-reporter"),
    )
    theta = np.array([[p.get(name, own.default) for name, own in model.parameters.items()]])
    guided = states_at(data, model if written else reporter, theta[0], True)
    blind = states_at(data, model, theta[0], False)
    np.testing.assert_allclose(guided["on"], blind["on"], atol=0.08)
    for name in ("dark", "mature", "z"):
        assert (
            np.abs(np.subtract(guided[name], blind[name]) / blind[f"{name}.sd"].to_numpy()).max()
            < 0.3
        )
