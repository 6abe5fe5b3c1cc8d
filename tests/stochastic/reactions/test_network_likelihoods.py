"""The sum over states and the guided particles, against an independent dense sum."""

from dataclasses import replace

import dense_sum
import numpy as np
import pytest
from dense_sum import Dense, telegraph_loglik
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import (
    ROOT,
    as_lineages,
    command,
    estimates,
    irregular_cells,
    log_mean,
    same_draws,
    simulated,
)

import distlineage as dl
from distlineage.stochastic.likelihoods.networks import finite_state, steering

pytestmark = pytest.mark.slow

GENE = {
    "reactions": ["Off -> On : k_on", "On -> Off : k_off", "-> P : k * On", "P -> : gamma"],
    "initial": {"Off": 1, "P": 12},
    "copied": ["On", "Off"],
    "observe": "P",
}
RATES = {"k_on": 0.06, "k_off": 0.05, "k": 1.5, "gamma": 0.02, "noise": 1.5}


def gene(**changes):
    return dl.built_in("reactions", **{**GENE, **changes})


def evaluated(data, model, p, method="auto"):
    return dl.loglik(
        dl.Run(data=data, model=model, parameters=p, likelihood=dl.Likelihood(method)), 1
    )


def agree(data, model, p, exact, particles=1000):
    assert evaluated(data, model, p, "exact").estimates[0] == pytest.approx(exact, abs=2e-4)
    mean, error = log_mean(estimates(data, model, p, "unbiased", particles, 60))
    assert error < 0.1 and mean == pytest.approx(exact, abs=4 * error + 0.01)


def last_cells_only(model, p, generations):
    shape = dl.Design(generations=generations).lineages()
    last = np.where(shape.time[:, None] == shape.time.max(), 0.0, np.nan)
    return simulated(model, p, data=shape.with_values(last, ["P"]))


def test_the_two_references_are_met():
    telegraph = {"k_on": 0.03, "k_off": 0.04, "k": 12, "gamma": 0.005, "noise": 4}
    for name, changes, reference in [
        ("molecules", {}, -271.5499),
        ("telegraph", {"parameters": telegraph}, -1450.194),
    ]:
        found = dl.loglik(dl.read_run(ROOT / f"examples/runs/{name}.toml", changes), 1)
        assert found.method == "exact" and found.estimates[0] == pytest.approx(reference, abs=1e-3)


@pytest.mark.parametrize("noise", [1.5, 0])
@pytest.mark.parametrize("last_only", [False, True])
def test_noisy_and_exact_counts_in_all_cells_or_the_last(noise, last_only):
    p = {**RATES, "noise": noise}
    data = last_cells_only(gene(), p, 3) if last_only else simulated(gene(), p, generations=3)
    agree(data, gene(), p, telegraph_loglik(data, p, 12, 130))


@settings(max_examples=10)
@given(st.integers(0, 99), st.floats(-1.5, 1.0), st.floats(-2, 2))
def test_the_sum_holds_also_at_parameters_that_fit_badly(seed, log_k, log_gamma):
    data = simulated(gene(), RATES, seed, generations=2)
    p = {**RATES, "k": 1.5 * np.exp(log_k), "gamma": 0.02 * np.exp(log_gamma), "noise": 3}
    exact = telegraph_loglik(data, p, 12, 260)
    assert evaluated(data, gene(), p).estimates[0] == pytest.approx(exact, abs=2e-3)


def test_a_tracking_error_makes_the_sum_go_deeper(monkeypatch):
    data = simulated(gene(), RATES, generations=2)
    data = data.with_values(data.value + 45.0 * (np.arange(len(data.time)) == 3)[:, None], ["P"])
    exact = telegraph_loglik(data, RATES, 12, 160)
    assert evaluated(data, gene(), RATES).estimates[0] == pytest.approx(exact, abs=1e-3)
    summed = finite_state.sum_over_states
    shallow = lambda *given: summed(*given[:5], True, *given[6:])  # noqa: E731
    monkeypatch.setattr(
        "distlineage.stochastic.likelihoods.networks.tables.sum_over_states", shallow
    )
    assert evaluated(data, gene(), RATES).estimates[0] < exact - 1


@pytest.mark.parametrize("roots", ["steady", "steady-newborn"])
def test_steady_roots_have_the_law_of_a_long_line_of_descent(roots):
    model = gene(roots=roots, initial={"Off": 1}, burn_in=12)
    data = simulated(model, RATES, trees=3, generations=2)

    def root(dense):
        return dense.steady((0, 0), 30.0, 12, roots == "steady")

    agree(data, model, RATES, telegraph_loglik(data, RATES, 0, 130, root))
    assert not evaluated(data, model, RATES).warnings
    first = simulated(
        model, {**RATES, "noise": 0, "cycle": 30}, trees=4000, generations=1, interval=15
    ).value[::2]
    law = root(dense := dense_sum.telegraph(RATES, 130)) @ dense.moved(15.0)
    mean = law @ dense.states[:, 1]
    assert first.mean() == pytest.approx(mean, rel=0.03)
    assert first.var() == pytest.approx(law @ (dense.states[:, 1] - mean) ** 2, rel=0.08)


def test_a_burn_in_that_is_too_short_is_named():
    model, p = gene(roots="steady", burn_in=2), {**RATES, "k_on": 0.002, "k_off": 0.002}
    (warning,) = evaluated(simulated(model, p, generations=2), model, p).warnings
    assert "'On'" in warning and "Raise `model.burn_in`" in warning


def test_noise_that_grows_and_an_unknown_scale():
    model = gene(observe="P / per_unit", noise="sqrt(floor^2 + gain * signal)")
    p = {**RATES, "per_unit": 0.1, "floor": 5, "gain": 2}
    del p["noise"]
    data, dense = simulated(model, p, generations=3), dense_sum.telegraph(p, 130)
    exact = dense.loglik(
        data,
        dense.at((0, 12)),
        lambda y, x: stats.norm.pdf(y[0], 10 * x[1], np.sqrt(25 + 20 * x[1])),
    )
    agree(data, model, p, exact)


@pytest.mark.parametrize(
    ("repression", "change", "rate"),
    [
        (
            "On -> Off : r * On * P^2 / (100 + P^2)",
            (-1, 0, 0),
            lambda on, m, n: 0.3 * on * n**2 / (100 + n**2),
        ),
        ("On + P -> Off : r / 20", (-1, 0, -1), lambda on, m, n: 0.015 * on * n),
    ],
)
def test_a_protein_that_acts_on_its_promoter_is_drawn_in_bulk_without_bias(
    repression, change, rate
):
    written = [
        "Off -> On : 0.1",
        repression,
        "On -> On + M : 0.25",
        "M -> : 0.2",
        "M -> M + P : 2",
        "P -> : 0.12",
    ]
    model, p = gene(reactions=written, initial={"On": 1, "P": 8}), {"r": 0.3, "noise": 1}
    reactions = [
        ((1, 0, 0), lambda on, m, n: 0.1 * (1 - on)),
        (change, rate),
        ((0, 1, 0), lambda on, m, n: 0.25 * on),
        ((0, -1, 0), lambda on, m, n: 0.2 * m),
        ((0, 0, 1), lambda on, m, n: 2.0 * m),
        ((0, 0, -1), lambda on, m, n: 0.12 * n),
    ]
    dense = Dense(list(np.ndindex(2, 10, 62)), reactions, (True, False, False))
    data = simulated(model, p, generations=2)
    exact = dense.loglik(data, dense.at((1, 0, 8)), lambda y, x: stats.norm.pdf(y[0], x[2], 1))
    agree(data, model, p, exact)


def test_dimers_two_channels_an_input_and_budding_agree_with_blind_particles():
    reactions = ["-> A : k * (0.5 + input)", "2 A -> B : 0.02", "B -> 2 A : 0.1", "A -> : 0.05"]
    model = gene(reactions=reactions, initial={"A": 8}, copied=[], observe=["A + 2 * B", "B"])
    p, shape = {"k": 1, "noise_1": 3, "noise_2": 1.5}, as_lineages(irregular_cells(3, 8))
    gaps = np.where(np.random.default_rng(0).random((len(shape.time), 2)) < 0.2, np.nan, 0)
    shape = shape.with_values(gaps, ["all", "pairs"]).with_input({"time": [0, 7.5], "u": [0, 1]})
    data = simulated(model, p, data=shape)
    blind, error = log_mean(estimates(data, model, p, "unbiased", 20_000, 20, guided=False))
    exact = evaluated(data, model, p).estimates[0]
    assert error < 0.05 and exact == pytest.approx(blind, abs=4 * error)
    agree(data, model, p, exact)


def test_a_count_that_cannot_be_is_named():
    p = {**RATES, "noise": 0}
    data = simulated(gene(), p, generations=2)
    wrong = data.with_values(data.value + 0.5 * (np.arange(len(data.time)) == 8)[:, None], ["P"])
    with pytest.raises(dl.InputError, match="time 45 of cell '2'.*whole"):
        evaluated(wrong, gene(), p)


def test_many_states_get_particles_and_loglik_says_so(capsys):
    reactions = ["-> M : 1", "M -> : 0.1", "M -> M + P : 40", "P -> : 0.01"]
    model, p = gene(reactions=reactions, initial={"M": 10, "P": 8000}, copied=[]), {"noise": 200}
    found = evaluated(data := simulated(model, p, generations=3), model, p)
    assert (
        found.method == "unbiased"
        and "too many states" in found.reason
        and "'P' drawn in bulk" in found.reason
    )
    with pytest.raises(dl.InputError, match="no exact likelihood.*too many states"):
        evaluated(data, model, p, "exact")
    _, out, errors = command(capsys, "loglik", ROOT / "examples/runs/molecules.toml")
    assert "(exact)" in out and "ms each" in out and "few enough states" in errors


def test_a_network_whose_functions_were_replaced_is_not_summed():
    data, model = simulated(gene(), RATES, generations=2), gene()
    flat = replace(model, log_density=lambda y, x, p: -1.0)
    assert evaluated(data, flat, RATES).estimates[0] == pytest.approx(-len(data.time))


def test_a_fit_has_hidden_states_and_is_the_same_on_any_threads():
    data, priors = simulated(gene(), RATES, generations=3), {**RATES, "k": "lognormal(1, 1)"}
    run = dl.Run(data=data, model=gene(), parameters=priors, method=dl.PMMH(draws=50))
    result = dl.fit(run, runner=dl.Threads(1), progress=False)
    assert same_draws(result, dl.fit(run, runner=dl.Threads(2), progress=False, checks=False))
    assert np.abs(result.tables["states"]["P"].to_numpy() - data.value[:, 0]).max() < 5


@given(st.integers(0, 40), st.floats(0, 1), st.floats(0, 30), st.integers(0, 70))
def test_the_chance_of_survivors_and_newcomers(base, left, made, count):
    kept = np.arange(base + 1)
    exact = stats.binom.pmf(kept, base, max(left, 1e-100)) @ stats.poisson.pmf(count - kept, made)
    found = np.exp(steering.log_chance.py_func(float(count), float(base), left, made))
    assert found == pytest.approx(exact, rel=1e-6, abs=1e-12)
