import numpy as np
import pytest
import seeds
from birth_death import network
from numba import njit
from scipy import stats
from support import DATA, estimates, log_mean, simulated

import distlineage as dl
from distlineage.compiled.streams import stream, subkey

RATES = {"k": 1.0, "gamma": 0.02, "noise": 2.0}


@njit
def counts(mean, count, chance, seed):
    out = np.empty((3, 40_000))
    for i in range(out.shape[1]):
        key = subkey(np.uint64(seed), i)
        rng = stream(key, subkey(key, 0), np.uint64(0), 0)
        out[0, i], out[1, i], out[2, i] = (
            rng.poisson(mean),
            rng.binomial(count, chance),
            rng.gamma(mean),
        )
    return out


@pytest.mark.parametrize(
    ("mean", "count", "chance"), [(0.4, 7, 0.5), (30.0, 200, 0.8), (5e4, 10**6, 0.3)]
)
def test_counts_have_their_laws(mean, count, chance):
    network()
    poisson, binomial, gamma = counts(mean, count, chance, seeds.shifted(1))
    jitter = seeds.generator().random(len(gamma))
    for drawn, law in [(poisson, stats.poisson(mean)), (binomial, stats.binom(count, chance))]:
        assert stats.kstest(law.cdf(drawn) - jitter * law.pmf(drawn), "uniform").pvalue > 0.001
    assert stats.kstest(gamma, stats.gamma(mean).cdf).pvalue > 0.001


@pytest.mark.slow
def test_unbiased_gives_the_exact_likelihood_and_copying_molecules_does_not():
    data = dl.read_lineages(DATA / "molecules.csv")
    mean, error = log_mean(estimates(data, network(), RATES, "unbiased", 1000, 40))
    assert error < 0.08 and mean == pytest.approx(-271.5499, abs=4 * error)
    assert log_mean(estimates(data, network(copied=["P"]), RATES, "unbiased", 500, 10))[0] < -300


def test_a_fit_recovers_the_rates():
    priors = {"k": "lognormal(0.5, 1)", "gamma": "lognormal(0.05, 1)", "noise": 2}
    run = seeds.run(
        data=dl.read_lineages(DATA / "molecules.csv"),
        model=network(),
        parameters=priors,
        method=dl.PMMH(draws=300),
    )
    fitted = dl.fit(run, progress=False, checks=False).parameters
    assert all(fitted[name]["lower"] < RATES[name] < fitted[name]["upper"] for name in fitted)
    # The exact posterior's, from a finite-state likelihood on a grid.
    assert fitted["k"]["sd"] == pytest.approx(0.201, rel=0.15)


@pytest.mark.parametrize(("simulation", "k"), [("exact", 3), ("leap", 3), ("leap", 3000)])
def test_counts_follow_the_poisson_law_also_in_leaps(simulation, k):
    model = network(initial={}, simulation=simulation)
    values = simulated(
        model, {"k": k, "gamma": 0.1, "noise": 1e-9}, trees=3000, generations=1, interval=15
    ).value
    mean = 10 * k * (1 - np.exp(-0.1 * np.array([15, 30])))
    np.testing.assert_allclose(values.reshape(-1, 2).mean(axis=0), mean, rtol=0.015)
    np.testing.assert_allclose(values.reshape(-1, 2).var(axis=0), mean, rtol=0.1)


def test_written_laws_dimers_inputs_and_rules_at_division():
    reactions = ["G -> G + A : input * k * G / (1 + (A / 1e9)^2)", "2 A -> B : pair"]
    model = network(
        reactions=reactions, initial={"G": 1, "A": 2}, copied=["G"], observe=["G", "A + 2 * B", "B"]
    )
    shape = dl.Design(trees=3000, generations=2, interval=30).lineages()
    p = {"k": 0.5, "pair": 0.02, "noise_1": 1e-9, "noise_2": 1e-9, "noise_3": 1e-9}
    off, on = (
        simulated(model, p, data=shape.with_input({"time": [0, 10], "u": [u, 0]})).value.round()
        for u in (0, 1)
    )
    assert (on[:, 0] == 1).all() and (on[::3, 1] == on[1::3, 1] + on[2::3, 1]).all()
    assert on[::3, 1].mean() == pytest.approx(2 + 5, abs=0.15)
    assert off[::3, 2].mean() == pytest.approx(1 - np.exp(-0.02 * 30), abs=0.03)
