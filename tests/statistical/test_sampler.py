from types import SimpleNamespace

import numpy as np
import pytest
import seeds
from scipy import stats
from scipy.special import logsumexp
from support import (
    DATA,
    LEVEL,
    SHARED,
    SPARSE,
    estimates,
    needs_shared,
    opened,
    same_draws,
    simulated,
)
from written_guide import GUIDED_LEVEL

import distlineage as dl
from distlineage.stochastic.contract import Goal, Likelihood
from distlineage.stochastic.parameters.space import ParameterSpace
from distlineage.stochastic.samplers import adaptive_importance, importance, kernels
from distlineage.stochastic.samplers.adaptive_importance import AdaptiveImportance
from distlineage.stochastic.samplers.evidence import ReferenceChain
from distlineage.stochastic.samplers.mixture import Mixture
from distlineage.stochastic.samplers.stages import drawing
from distlineage.stochastic.samplers.target import Target

UNIT = Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
PRIORS = {**LEVEL, "mean": "normal(8, 3)", "noise": "lognormal(2, 0.5)"}


def fit(
    data, parameters=PRIORS, model="fluctuating-level", likelihood=("auto",), runner=None, **method
):
    settings = {"likelihood": dl.Likelihood(*likelihood), "method": dl.PMMH(**method)}
    run = seeds.run(data=data, model=model, parameters=parameters, seed=3, **settings)
    return dl.fit(run, progress=False, runner=runner)


def by_quadrature(data, model, parameters, axes):
    """A grid of values, their posterior weights and the log evidence."""
    space = ParameterSpace(dl.built_in(model).parameters, parameters)
    z = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    with opened(data, dl.built_in(model), dl.Likelihood("exact"), space.examples()) as exact:
        logs = exact.evaluate(space.theta(z), np.zeros((len(z), 1), np.uint64))[:, 0]
    logs += stats.norm.logpdf(z).sum(axis=1) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    values = dict(zip(space.free_names, space.theta(z)[:, space.free].T, strict=True))
    return values, np.exp(logs - logsumexp(logs)), logsumexp(logs)


def quadrature_reference(data):
    values, weights, evidence = by_quadrature(
        data, "fluctuating-level", PRIORS, [np.linspace(-6, 6, 300)] * 2
    )
    means = {name: weights @ value for name, value in values.items()}
    return {
        n: (means[n], np.sqrt(weights @ (v - means[n]) ** 2)) for n, v in values.items()
    }, evidence


def matches(result, moments, evidence):
    stated = result.summary["log_evidence"]
    return abs(stated["estimate"] - evidence) < min(0.3, 4 * stated["sd"] + 0.03) and all(
        abs(result.parameters[name]["estimate"] - mean) < 0.15 * sd
        and abs(result.parameters[name]["sd"] / sd - 1) < 0.15
        for name, (mean, sd) in moments.items()
    )


@pytest.fixture(scope="module")
def small(seed_shift):
    data = simulated("fluctuating-level", LEVEL, generations=3, interval=10)
    return data, quadrature_reference(data)


@pytest.mark.parametrize("likelihood", [("exact",), ("unbiased", 32, False)])
@pytest.mark.parametrize("temperatures", ["auto", 4])
def test_posterior_and_evidence_match_quadrature(small, likelihood, temperatures):
    result = fit(small[0], likelihood=likelihood, temperatures=temperatures)
    assert result.converged and matches(result, *small[1])
    diagnostics = result.summary["diagnostics"]
    assert diagnostics["temperatures"] == (1 if temperatures == "auto" else 4)
    assert temperatures == "auto" or (
        min(diagnostics["round_trips"]) > 5 and np.ptp(diagnostics["swap_rates"]) < 0.2
    )


def test_a_sampler_that_always_swaps_fails_that_check(small, monkeypatch):
    decide = kernels.decide
    monkeypatch.setattr(kernels, "decide", lambda r, rng: decide(r * (r.shape[1] != 3), rng))
    assert not matches(fit(small[0], temperatures=4, draws=1500), *small[1])


@pytest.mark.slow
def test_the_evidence_error_matches_its_spread(small):
    runs = [
        seeds.run(
            data=small[0],
            model="fluctuating-level",
            parameters=PRIORS,
            method=dl.PMMH(draws=100),
            seed=s,
        )
        for s in range(10)
    ]
    evidences = [dl.fit(run, progress=False).summary["log_evidence"] for run in runs]
    scores = [(stated["estimate"] - small[1][1]) / stated["sd"] for stated in evidences]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 2


def test_many_trees_are_correlated_and_still_match_the_exact_posterior(monkeypatch):
    data = simulated("fluctuating-level", LEVEL, trees=40, generations=2, interval=5)
    renew, turns = ReferenceChain.renew, []
    monkeypatch.setattr(ReferenceChain, "renew", lambda *a: turns.append(len(a[1])) or renew(*a))
    result = fit(data, model=GUIDED_LEVEL, likelihood=("unbiased",))
    assert result.summary["diagnostics"]["anchored"] and importance.BATCH in turns
    assert result.converged and matches(result, *quadrature_reference(data))


class Surface(Likelihood):
    """A log-likelihood of its own, in place of trees."""

    size = 1

    def __init__(self, loglik):
        self.loglik = loglik

    def evaluate(self, thetas, auxiliary, **_):
        return self.loglik(thetas)[:, None]


class NoisyTrees(Likelihood):
    """Thirty estimates with a mean of 1, whose shared noise favours some parameters."""

    size, noisy = 30, True

    def __init__(self, sd):
        self.sd = sd

    def less_noisy(self, terms):
        return NoisyTrees(np.where(terms, self.sd / np.sqrt(3), self.sd))

    def evaluate(self, thetas, auxiliary, **_):
        sd = self.sd + 0.1 * np.tanh(thetas)
        return sd * stats.norm.ppf((auxiliary + 0.5) / 2**64) - sd**2 / 2


def target_of(likelihood, **options):
    return Target(SimpleNamespace(theta=np.asarray), likelihood, **options)


@pytest.mark.parametrize("held", [True, False])
def test_correlated_weights_are_exact_only_under_the_references_law(held, monkeypatch):
    sd = np.append(2.2, np.full(29, 0.5))  # the first one's auxiliary variable sticks
    rng, target = seeds.generator(), target_of(NoisyTrees(sd), references=UNIT)

    def fresh(self, turns, target, rng):
        auxiliary = target.auxiliary(rng, len(turns))
        return auxiliary, target.terms(np.zeros((len(turns), 1)), auxiliary)

    if not held:
        monkeypatch.setattr(ReferenceChain, "renew", fresh)
    weighted = importance.WeightedDraws.begin(UNIT, 4, target, 0.0, rng)
    for _ in range(60):
        target = weighted.add_batch(target, rng)
    draws = weighted.z[:, 0].repeat(weighted.repeats)
    assert (abs(draws.mean()) < 0.07 and abs(draws.std() - 1) < 0.05) == held
    if held:
        assert abs(weighted.evidence().estimate) < 3 * weighted.evidence().sd < 0.25
        assert np.ptp(weighted.lengths) < 0.03 * weighted.draws and target.likelihood.sd[0] < 1.3
        assert np.median(target.likelihood.sd) == 0.5


@pytest.mark.parametrize("count", [1, 4, 200])
def test_weighted_draws_have_the_posterior_and_fill_the_chains_evenly(count):
    rng = seeds.generator()
    noisy = Surface(lambda z: -1.5 * (z[:, 0] - 1) ** 2 + rng.standard_normal(len(z)) - 0.5)
    weighted = importance.WeightedDraws.begin(UNIT, count, target_of(noisy), 0.0, rng)
    for _ in range(80):
        weighted.add_batch(target_of(noisy), rng)
    draws, evidence = weighted.z[:, 0].repeat(weighted.repeats), weighted.evidence()
    assert (draws.mean(), draws.std()) == pytest.approx((0.75, 0.5), abs=0.03)
    exact = 0.5 * np.log(np.pi / 2) - 0.375 - 0.5 * np.log(2 * np.pi)
    assert abs(evidence.estimate - exact) < 3 * evidence.sd < 0.1
    assert weighted.draws > 0.9 * len(draws) / count


@pytest.mark.slow
def test_the_correlated_method_works_with_tempering_and_on_any_threads():
    data = simulated("fluctuating-level", LEVEL, trees=20, generations=2, interval=10)
    given = {"model": GUIDED_LEVEL, "likelihood": ("unbiased", 16), "temperatures": 3, "draws": 900}
    result = fit(data, runner=dl.Threads(1), **given)
    assert result.summary["diagnostics"]["anchored"] and matches(
        result, *quadrature_reference(data)
    )
    assert same_draws(result, fit(data, runner=dl.Threads(3), **given))


SYMMETRIC = {"from_off": [0.6, 0.2, 0.2], "from_on": [0.2, 0.2, 0.6], "p_on": 0.25}
EITHER_LABEL = {**SYMMETRIC, "alpha_off": "lognormal(0.5, 1)", "alpha_on": "lognormal(0.5, 1)"}


@pytest.mark.xfail(
    reason="The start may lose one of two modes. The fit then runs without tempering, and claims "
    "to have converged.",
    raises=AssertionError,
    strict=False,  # only some seeds show it
)
@pytest.mark.slow
def test_no_fit_loses_one_of_two_labellings():
    for seed in range(2, 10):
        data = simulated("branching-reporter", SYMMETRIC, generations=3, seed=seed)
        draws = fit(data, EITHER_LABEL, "branching-reporter", draws=100).draws
        assert 0 < (draws["alpha_off"] < draws["alpha_on"]).mean() < 1


def test_tempering_finds_both_labellings_in_the_right_proportion():
    for seed in (2, 3, 4, 5):
        data = simulated("branching-reporter", SYMMETRIC, generations=3, seed=seed)
        axes = [np.linspace(-2, 2, 500)] * 2
        values, weights, evidence = by_quadrature(data, "branching-reporter", EITHER_LABEL, axes)
        share = weights[values["alpha_off"] < values["alpha_on"]].sum()
        if not 0.2 < abs(share - 0.5) < 0.3:
            continue  # these data do not give the modes clearly different weights
        result = fit(data, EITHER_LABEL, "branching-reporter", draws=1000)
        if result.summary["diagnostics"]["temperatures"] > 1:
            break  # the start saw both modes, which the test above asks of every fit
    assert result.parameters["alpha_on"]["ess_bulk"] > 1500  # which makes 0.04 over 3.5 errors
    assert result.converged and result.summary["diagnostics"]["temperatures"] > 4
    assert (result.draws["alpha_off"] < result.draws["alpha_on"]).mean() == pytest.approx(
        share, abs=0.04
    )
    assert result.summary["log_evidence"]["estimate"] == pytest.approx(evidence, abs=0.1)


def test_branching_posterior_matches_the_reference():
    priors = {"from_off": "dirichlet(1, 1, 1)", "from_on": "dirichlet(1, 1, 1)"}
    result = fit(
        dl.read_lineages(DATA / "branching.csv"), priors, "branching-reporter", ("pairwise",)
    )
    means, sds = [0.563, 0.25, 0.187, 0.081, 0.162, 0.757], [0.086, 0.075, 0.068, 0.044, 0.06, 0.07]
    moments = dict(zip(result.parameters, zip(means, sds, strict=True), strict=True))
    assert result.converged and matches(result, moments, -4471.21)


@needs_shared
def test_real_posterior_matches_the_reference():
    result = dl.fit(seeds.read_run(SHARED / "runs/rpos.toml"), progress=False, checks=False)
    means, sds = [334.4, 55.5, 0.001359, 12.5, 3.402], [14.6, 3.06, 0.000146, 0.496, 0.0548]
    moments = dict(zip(result.parameters, zip(means, sds, strict=True), strict=True))
    assert result.converged and not result.warnings and matches(result, moments, -41037.63)


def test_a_hopeless_fit_says_so(small):
    data = simulated("fluctuating-level", LEVEL, generations=4)
    result = fit(data, likelihood=("unbiased", 2, False), temperatures=1, draws=300)
    text = " ".join(result.warnings)
    assert not result.converged and "Not converged" in repr(result)
    assert "stuck" in text and "Raise `likelihood.particles`" in text


def test_a_prior_that_fights_the_data_is_named(small):
    result = fit(small[0], {**LEVEL, "mean": "normal(200, 3)"}, draws=50)
    assert any("'mean' lies far in the tail of the prior" in text for text in result.warnings)


def test_slow_draws_become_warm_up_and_the_answer_is_still_right(small, monkeypatch):
    monkeypatch.setattr(drawing, "FIRST_RESTART", 400)
    monkeypatch.setattr(drawing, "SLOW", 1.1)
    monkeypatch.setattr(drawing, "WANTED_ESS", 2000)
    run = seeds.run(data=small[0], model="fluctuating-level", parameters=PRIORS)
    result = dl.fit(run, progress=False, checks=False)
    assert result.summary["diagnostics"]["warm_up"] > 800 and matches(result, *small[1])


def test_references_that_steer_badly_are_dropped_and_do_not_inflate_the_particles():
    data = simulated("fluctuating-level", LEVEL, trees=8, generations=3)
    model, rng = dl.built_in("fluctuating-level"), seeds.generator()
    space = ParameterSpace(model.parameters, {**LEVEL, "noise": "lognormal(2, 1)"})
    settings = dl.Likelihood("pairwise", guided=False)
    thetas, far = space.theta(rng.normal(0, 0.03, (8, 1))), space.theta(np.full((8, 1), -3.0))
    with opened(data, model, settings, space.examples()) as likelihood:
        tuned = likelihood.tuned(thetas, Goal(), rng, lambda: far)
    plain = estimates(data, "fluctuating-level", LEVEL, "pairwise", 64, 200, guided=False).std()
    assert not tuned.correlated and tuned.likelihood.noise_sd == pytest.approx(plain, rel=0.3)


def test_adaptive_importance_finds_a_narrow_slanted_posterior_from_a_poor_start():
    rng = seeds.generator()
    root, centre = rng.standard_normal((10, 10)) * np.geomspace(3, 300, 10), rng.standard_normal(10)
    target = target_of(Surface(lambda z: -0.5 * np.square((z - centre) @ root).sum(axis=-1)))
    precision = root @ root.T + np.eye(10)
    mean, whitening = (
        np.linalg.solve(precision, root @ root.T @ centre),
        np.linalg.cholesky(precision),
    )
    adaptive = AdaptiveImportance.around(mean + 0.05 + 0.02 * rng.standard_normal((50, 10)), 0.0)
    while not adaptive.finished:
        adaptive.advance(target, None, rng)
    white = (adaptive.proposals[-1].sample(rng, 20_000) - mean) @ whitening
    spreads = np.sqrt(np.linalg.eigvalsh(np.cov(white.T)))
    assert np.abs(white.mean(axis=0)).max() < 0.2
    assert spreads.min() > 0.8 and spreads.max() < 1.8


def share_of_a_ridge_missed(width, seed):
    """The posterior mass on which the adapted proposal is over 30 times too thin."""

    def bent(z):
        """The first coordinate keeps its prior, and the others follow it."""
        return -0.5 * np.square((z[..., 1:] - 0.3 * np.tanh(z[..., :1])) / width).sum(axis=-1)

    rng = seeds.generator(seed)
    first = rng.standard_normal((4000, 1))
    exact = np.hstack([first, 0.3 * np.tanh(first) + width * rng.standard_normal((4000, 7))])
    adaptive = AdaptiveImportance.around(exact[np.abs(first[:, 0] - 1.8) < 0.2], 0.0)
    while not adaptive.finished:
        adaptive.advance(target_of(Surface(bent)), None, rng)
    truth = bent(exact) - 0.5 * first[:, 0] ** 2 - 4 * np.log(2 * np.pi) - 7 * np.log(width)
    return (truth - adaptive.proposals[-1].log_density(exact) > np.log(30)).mean()


def test_adaptive_importance_covers_most_of_a_curved_ridge_and_without_scouts_does_not(monkeypatch):
    def typically_missed():
        return np.median([share_of_a_ridge_missed(0.03, seed) for seed in range(3)])

    assert typically_missed() < 0.2
    monkeypatch.setattr(adaptive_importance, "_with_scouts", lambda fitted, _: fitted)
    assert typically_missed() > 0.3


@pytest.mark.xfail(
    reason="The proposal stops short of a curved ridge's far end. It misses about 8% of the "
    "wider ridge, and 20% to 90% of the narrower one.",
    raises=AssertionError,
)
@pytest.mark.parametrize(("width", "most"), [(0.03, 0.05), (0.01, 0.02)])
def test_adaptive_importance_follows_a_curved_ridge_to_its_far_end(width, most):
    assert all(share_of_a_ridge_missed(width, seed) < most for seed in range(4))


def test_pairwise_by_name_does_not_count_as_converged_where_it_moves_the_answer():
    sparse, priors = (
        dl.read_lineages(DATA / "level-sparse.csv"),
        {**SPARSE, "mean": "normal(100, 30)"},
    )
    result = fit(sparse, priors, likelihood=("pairwise", "auto", False))
    diagnostics, mean = result.summary["diagnostics"], result.parameters["mean"]
    assert mean["r_hat"] < 1.01 and diagnostics["sampler"].startswith("pseudo-marginal")
    assert diagnostics["approximation_gap"]["estimate"] < -1 and not result.converged
    assert any('`likelihood.method` set to "unbiased"' in text for text in result.warnings)
