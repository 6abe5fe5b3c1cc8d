"""The sum over states and the guided particles, against an independent dense sum."""

import dense_sum
import numpy as np
import pytest
import seeds
from dense_sum import Dense, telegraph_loglik
from genes import RATES, evaluated, gene
from scipy import stats
from support import (
    as_lineages,
    estimates,
    irregular_cells,
    log_mean,
    opened,
    same_draws,
    simulated,
)

import distlineage as dl
from distlineage.stochastic.contract import auxiliary_variables


def agree(data, model, p, exact, repeats=60):
    assert evaluated(data, model, p, "exact").estimates[0] == pytest.approx(exact, abs=2e-4)
    mean, error = log_mean(estimates(data, model, p, "unbiased", 1000, repeats))
    assert error < 0.1 and mean == pytest.approx(exact, abs=4 * error + 0.01)


def last_cells_only(model, p, generations):
    shape = dl.Design(generations=generations).lineages()
    last = np.where(shape.time[:, None] == shape.time.max(), 0.0, np.nan)
    return simulated(model, p, data=shape.with_values(last, ["P"]))


@pytest.mark.parametrize(("noise", "last_only"), [(1.5, False), (0, False), (1.5, True)])
def test_noisy_and_exact_counts_in_all_cells_or_the_last(noise, last_only):
    p = {**RATES, "noise": noise}
    data = last_cells_only(gene(), p, 3) if last_only else simulated(gene(), p, generations=3)
    # With only the last cells read, a rare estimate is large, and few repeats understate the error.
    repeats = 400 if last_only else 60
    agree(data, gene(), p, telegraph_loglik(data, p, 12, 130), repeats)


def test_exact_counts_in_the_last_cells_have_their_sum_and_estimates_near_it():
    """The estimates' own standard error cannot be trusted here; see the next test."""
    p = {**RATES, "noise": 0}
    data = last_cells_only(gene(), p, 3)
    exact = telegraph_loglik(data, p, 12, 130)
    assert evaluated(data, gene(), p, "exact").estimates[0] == pytest.approx(exact, abs=2e-4)
    mean, _ = log_mean(estimates(data, gene(), p, "unbiased", 1000, 60))
    assert mean == pytest.approx(exact, abs=0.4)


@pytest.mark.slow
@pytest.mark.xfail(
    reason="With exact counts in the last cells only, the guide's weights have so heavy a tail "
    "that the mean of 400 estimates can be 0.14 too low, which is six of its standard errors.",
    raises=AssertionError,
    strict=False,  # only some seeds show it
)
def test_many_estimates_settle_on_the_sum_for_exact_counts_in_the_last_cells():
    p = {**RATES, "noise": 0}
    data = last_cells_only(gene(), p, 3)
    agree(data, gene(), p, telegraph_loglik(data, p, 12, 130), repeats=400)


@pytest.mark.slow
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


@pytest.mark.slow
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


SATURATING = "On -> Off : r * On * P^2 / (100 + P^2)"
FEEDBACK = {"r": 0.3, "noise": 1}


# Simulated from the models below. They are written out, as on some data the guide does badly.
READINGS = {
    "saturating": "3.49 4.64 -0.37 -1.04 1.13 9.68 11.1 13.06 20.71 21.28 19.0 13.22 7.08 6.24 2.4 "
    "-0.14 4.91 21.62",
    "binding": "2.49 3.64 0.63 -0.04 0.13 9.68 13.1 10.06 14.71 10.28 3.0 2.22 8.08 7.24 3.4 0.86 "
    "7.91 20.62",
    "awkward": "4.9 2.1 7.0 13.0 5.9 8.2 10.5 29.6 24.3 13.2 10.0 14.6 2.4 11.3 6.1 11.8 17.8 18.8",
}


def three_cells(name):
    readings = np.array(READINGS[name].split(), float)
    return dl.Design(generations=2).lineages().with_values(readings[:, None], ["value"])


def self_repressing(repression):
    written = ["Off -> On : 0.1", repression, "On -> On + M : 0.25", "M -> : 0.2"]
    return gene(reactions=[*written, "M -> M + P : 2", "P -> : 0.12"], initial={"On": 1, "P": 8})


@pytest.mark.slow
@pytest.mark.xfail(
    reason="On some data the guide for a protein that acts on its promoter has heavy-tailed "
    "weights, and an sd of 0.7 where the bootstrap filter has 0.45.",
    raises=AssertionError,
)
def test_the_guide_of_a_protein_that_acts_on_its_promoter_beats_the_bootstrap_filter():
    model, data = self_repressing(SATURATING), three_cells("awkward")
    guided = estimates(data, model, FEEDBACK, "unbiased", 1000, 100)
    assert (
        guided.std() < estimates(data, model, FEEDBACK, "unbiased", 1000, 400, guided=False).std()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "repression", "change", "rate"),
    [
        ("saturating", SATURATING, (-1, 0, 0), lambda on, m, n: 0.3 * on * n**2 / (100 + n**2)),
        ("binding", "On + P -> Off : r / 20", (-1, 0, -1), lambda on, m, n: 0.015 * on * n),
    ],
    ids=["saturating", "binding"],
)
def test_a_protein_that_acts_on_its_promoter_is_drawn_in_bulk_without_bias(
    name, repression, change, rate
):
    model, data = self_repressing(repression), three_cells(name)
    reactions = [
        ((1, 0, 0), lambda on, m, n: 0.1 * (1 - on)),
        (change, rate),
        ((0, 1, 0), lambda on, m, n: 0.25 * on),
        ((0, -1, 0), lambda on, m, n: 0.2 * m),
        ((0, 0, 1), lambda on, m, n: 2.0 * m),
        ((0, 0, -1), lambda on, m, n: 0.12 * n),
    ]
    dense = Dense(list(np.ndindex(2, 10, 62)), reactions, (True, False, False))
    exact = dense.loglik(data, dense.at((1, 0, 8)), lambda y, x: stats.norm.pdf(y[0], x[2], 1))
    agree(data, model, FEEDBACK, exact, repeats=120)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feedback", "noise", "loss"),
    [(0.0, 1.5, 0.1), (0.0, 0.0, 0.1), (0.0, 1.5, 0.25), (0.002, 1.5, 0.1)],
    ids=["noisy", "exact counts", "equal rates of leaving", "with feedback"],
)
def test_a_protein_that_matures_is_drawn_in_bulk_without_bias(feedback, noise, loss):
    switch_off = "On -> Off : On * (0.05 + r * P)" if feedback else "On -> Off : 0.05"
    written = ["Off -> On : 0.1", switch_off, "On -> On + D : 2", "D -> : 0.05", "D -> P : 0.2"]
    model = gene(reactions=[*written, "P -> : loss"], initial={"On": 1, "D": 7, "P": 9})
    p = {"noise": noise, "loss": loss} | ({"r": feedback} if feedback else {})
    data = simulated(model, p, generations=2)
    reactions = [
        ((1, 0, 0), lambda on, d, n: 0.1 * (1 - on)),
        ((-1, 0, 0), lambda on, d, n: on * (0.05 + feedback * n)),
        ((0, 1, 0), lambda on, d, n: 2.0 * on),
        ((0, -1, 0), lambda on, d, n: 0.05 * d),
        ((0, -1, 1), lambda on, d, n: 0.2 * d),
        ((0, 0, -1), lambda on, d, n: loss * n),
    ]

    def density(y, x):
        return stats.norm.pdf(y[0], x[2], noise) if noise else 1.0 * (y[0] == x[2])

    dense = Dense(list(np.ndindex(2, 25, 42)), reactions, (True, False, False))
    exact = dense.loglik(data, dense.at((1, 7, 9)), density)
    assert "'D', 'P' drawn in bulk" in evaluated(data, model, p, "unbiased").reason
    mean, error = log_mean(estimates(data, model, p, "unbiased", 1000, 120))
    assert error < 0.05 and mean == pytest.approx(exact, abs=4 * error + 0.01)


@pytest.mark.slow
def test_dimers_two_channels_an_input_and_budding_agree_with_blind_particles():
    reactions = ["-> A : k * (0.5 + input)", "2 A -> B : 0.02", "B -> 2 A : 0.1", "A -> : 0.05"]
    model = gene(reactions=reactions, initial={"A": 8}, copied=[], observe=["A + 2 * B", "B"])
    p, shape = {"k": 1, "noise_1": 3, "noise_2": 1.5}, as_lineages(irregular_cells(3, 8))
    gaps = np.where(seeds.generator().random((len(shape.time), 2)) < 0.2, np.nan, 0)
    shape = shape.with_values(gaps, ["all", "pairs"]).with_input({"time": [0, 7.5], "u": [0, 1]})
    data = simulated(model, p, data=shape)
    blind, error = log_mean(estimates(data, model, p, "unbiased", 20_000, 20, guided=False))
    exact = evaluated(data, model, p).estimates[0]
    assert error < 0.05 and exact == pytest.approx(blind, abs=4 * error)
    agree(data, model, p, exact)


@pytest.mark.slow
def test_a_fit_has_hidden_states_and_is_the_same_on_any_threads():
    data, priors = simulated(gene(), RATES, generations=3), {**RATES, "k": "lognormal(1, 1)"}
    run = seeds.run(data=data, model=gene(), parameters=priors, method=dl.PMMH(draws=50))
    result = dl.fit(run, runner=dl.Threads(1), progress=False)
    assert same_draws(result, dl.fit(run, runner=dl.Threads(2), progress=False, checks=False))
    assert np.abs(result.tables["states"]["P"].to_numpy() - data.value[:, 0]).max() < 5


def test_particles_take_over_from_a_sum_that_has_become_far_more_work():
    model = dl.built_in(
        "reactions", reactions=["-> P : k", "P -> : gamma"], initial={"P": 8}, observe="P"
    )
    p = {"k": 0.5, "gamma": 0.1, "noise": 2.0}
    data, rng = simulated(model, p, generations=3, interval=10), seeds.generator()
    usual, fast = (
        np.array([[{**p, "k": 0.5 * f, "gamma": 0.1 * f}[name] for name in model.parameters]] * 64)
        for f in (1, 500)
    )
    with opened(data, model, dl.Likelihood(), usual, dl.Threads(1)) as first:
        thrifty = first.validated(usual[:8], rng).likelihood
        assert first.is_exact(fast[:1]) and thrifty.is_exact(usual[:1])
        assert not thrifty.is_exact(fast[:1])
        keys = auxiliary_variables(rng, 64, 1)
        exact = first.evaluate(fast[:1], keys[:1])[0, 0]
        mean, error = log_mean(thrifty.evaluate(fast, keys)[:, 0])
    assert 0 < error < 0.1 and mean == pytest.approx(exact, abs=4 * error + 0.01)
