"""The sampler on ridges, funnels, modes and many dimensions, and whether its verdict is earned."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import seeds
from scipy import special
from support import slow
from surfaces import (
    Surface,
    banana,
    errors,
    fitted,
    funnel,
    is_right,
    modes,
    ridge,
    sampled,
    slanted,
)

from distlineage.stochastic.contract import Likelihood, Tuned, Validated
from distlineage.stochastic.samplers import kernels, tempering, transport
from distlineage.stochastic.samplers.anchor import AnchorEstimates, lasting_acceptance
from distlineage.stochastic.samplers.mixture import Mixture
from distlineage.stochastic.samplers.search import Search
from distlineage.stochastic.samplers.stages import rounds
from distlineage.stochastic.samplers.target import Target

FAR_MODE = modes((0.3, -1, 0.1), (0.7, 3, 0.1))
NARROW_MODE = modes((0.3, -1, 0.2), (0.7, 1, 0.05))
ONE_MODE = modes((1.0, 1, 0.1), dimension=3)


@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize(
    "shape",
    [FAR_MODE, banana(0.02), slow(funnel(1.2)), slow(ridge(0.03)), slow(ridge(0.01))],
    ids=["far mode", "banana", "funnel", "ridge", "thin ridge"],
)
def test_it_converges_to_the_right_tails_and_evidence(shape, noise):
    fit = fitted(shape, noise=noise)
    assert not fit.judgement.faults() and is_right(fit, shape), errors(fit, shape)
    assert fit.known.moves.weighted <= (noise > 0)


def test_a_map_without_its_jacobian_fails_that_check(monkeypatch):
    forward = transport.Transport.forward
    monkeypatch.setattr(
        transport.Transport, "forward", lambda t, z: (forward(t, z)[0], 0 * z[:, 0])
    )
    monkeypatch.setattr(rounds, "MOST_EVALUATIONS", 200_000)  # it would never find itself sound
    assert not is_right(fitted(funnel(1.2), draws=500), funnel(1.2))


def test_forty_dimensions_take_under_a_hundred_thousand_evaluations_in_large_batches():
    shape = slanted(40, seeds.generator())
    fit = sampled(likelihood := Surface(shape.loglik), 40)
    assert not fit.judgement.faults() and is_right(fit, shape)
    assert sum(likelihood.batches) < 100_000 and np.mean(likelihood.batches) > 128
    assert (np.diff(fit.shares) >= 0).all() and 0.5 <= fit.shares[-1] <= 1


@pytest.mark.parametrize(
    ("slope", "noise", "is_close"), [(0, 5, True), (8, 0, False), (8, 1, False)]
)
def test_noise_in_untuned_estimates_is_not_blamed_on_the_surrogate(slope, noise, is_close):
    class WithSurrogate(Surface):
        surrogate = Surface(lambda z: slope * z[:, 0])

    space, rng = SimpleNamespace(dimension=1, theta=lambda z: z), seeds.generator()
    target = Target(space, WithSurrogate(lambda z: 0 * z[:, 0], noise))
    errors = [target.surrogate_error(rng.standard_normal((64, 1)), rng) for _ in range(100)]
    assert np.mean((np.array(errors) < rounds.WORST_SURROGATE) == is_close) > 0.7


def test_noise_that_differs_between_points_is_not_blamed_on_the_surrogate():
    class Uneven(Surface):
        surrogate = Surface(lambda z: 0 * z[:, 0])

        def evaluate(self, thetas, auxiliary, **_):
            sd = 4 * np.exp(0.3 * thetas)
            return sd * Surface(self.loglik, 1.0).evaluate(thetas, auxiliary) + (sd - sd**2) / 2

    space, rng = SimpleNamespace(dimension=1, theta=lambda z: z), seeds.generator()
    target = Target(space, Uneven(lambda z: 0 * z[:, 0], 4.0))
    errors = [target.surrogate_error(rng.standard_normal((64, 1)), rng) for _ in range(100)]
    assert np.mean(np.array(errors) < rounds.WORST_SURROGATE) > 0.75


def test_more_starts_find_a_narrow_mode():
    fit = fitted(NARROW_MODE, starts=8192)
    assert not fit.judgement.faults() and is_right(fit, NARROW_MODE)


def test_a_mode_that_one_run_misses_is_never_called_converged(monkeypatch):
    mixture = Search.mixture

    def blind_in_one_run(search, run, block=0):
        found = mixture(search, run, block)
        return found[(np.flatnonzero(found.means[:, 0] < 0),)].merged() if run else found

    monkeypatch.setattr(Search, "mixture", blind_in_one_run)
    minor = modes((0.9, -1, 0.02), (0.1, 1, 0.02), dimension=8)
    monkeypatch.setattr(rounds, "MOST_EVALUATIONS", rounds.FEWEST_EVALUATIONS)
    assert "runs" in fitted(minor).judgement.faults()


def test_a_run_learns_nothing_from_the_other(monkeypatch):
    mixture, references, learn = Search.mixture, [], tempering.Tempering.learn

    def recording(moves, *round_seen):
        learn(moves, *round_seen)
        references[-1].append([run.reference.modes.mixture.means for run in moves.runs])

    monkeypatch.setattr(tempering.Tempering, "learn", recording)
    for factor in (1, 1.5):
        references.append([])
        monkeypatch.setattr(
            Search, "mixture", lambda s, run, f=factor: mixture(s, run).widened(f if run else 1)
        )
        fitted(ONE_MODE, draws=10)
    (first, second), (first_again, second_again) = (by_round[0] for by_round in references)
    assert np.array_equal(first, first_again) and not np.array_equal(second, second_again)


def test_a_sound_round_is_never_the_answer_and_a_faulty_final_one_becomes_warm_up(monkeypatch):
    straight, conclude, spoiled = fitted(ONE_MODE), rounds.Rounds._conclude, []
    assert not np.isin(straight.z[:, 0], straight.known.earlier.z[:, 0]).mean() > 0.05

    def spoil_the_first(stage, rng):
        if not spoiled:
            spoiled.append(stage.known.warm_up + stage.round.iterations)
            stage.learn(earlier=replace(stage.known.earlier, z=stage.known.earlier.z + 0.1))
        return conclude(stage, rng)

    monkeypatch.setattr(rounds.Rounds, "_conclude", spoil_the_first)
    fit = fitted(ONE_MODE)
    assert fit.known.warm_up > spoiled[0]  # that round, and a sound one after it
    assert not fit.judgement.faults() and is_right(fit, ONE_MODE)


def test_a_tail_that_the_reference_lacks_is_never_called_converged(monkeypatch):
    """Both runs are given the same stub of a banana, and learn nothing."""
    stub = Mixture.of(np.ones(1), np.array([[0, -0.6, -0.6]]), np.diag([0.2, 0.02, 0.02])[None])
    monkeypatch.setattr(Search, "mixture", lambda *_: stub)
    monkeypatch.setattr(tempering.Reference, "refitted", lambda reference, _: reference)
    monkeypatch.setattr(rounds, "MOST_EVALUATIONS", rounds.FEWEST_EVALUATIONS)
    assert "waiting" in fitted(banana(0.02), temperatures=1, draws=1000).judgement.faults()


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "temperatures"), [(0.0, "auto"), (0.8, "auto"), (0.8, 2)])
def test_stated_errors_match_the_scatter_and_false_alarms_are_rare(noise, temperatures):
    fits = [
        fitted(ONE_MODE, seed, noise, temperatures=temperatures, draws=600) for seed in range(24)
    ]
    mean, sd = 1 / 1.01, 0.1 / np.sqrt(1.01)
    means = [(fit.z[:, 0].mean() - mean) / sd * np.sqrt(fit.judgement.ess_bulk[0]) for fit in fits]
    evidences = [fit.known.evidence.estimate / fit.known.evidence.sd for fit in fits]
    assert 0.55 < np.sqrt(np.mean(np.square(means))) < 1.5
    assert 0.45 < np.sqrt(np.mean(np.square(evidences))) < 1.5
    alarms = [{"runs", "evidence", "drift"} & set(fit.judgement.faults()) for fit in fits]
    assert sum(map(bool, alarms)) <= 2


@pytest.mark.parametrize("noise", [1.0, 1.25])
def test_costly_weighted_points_are_fewer_and_their_errors_are_still_as_stated(noise):
    def fits(cost):
        surfaces = [Surface(ONE_MODE.loglik, noise, cost) for _ in range(12)]
        found = [
            sampled(surface, ONE_MODE.dimension, n, starts=8) for n, surface in enumerate(surfaces)
        ]
        return found, np.median([len(fit.z) for fit in found])

    (_, usual), (costly, fewer) = fits(1.0), fits(1e8)
    assert fewer < 0.7 * usual and not any(fit.judgement.faults() for fit in costly)
    mean, sd = 1 / 1.01, 0.1 / np.sqrt(1.01)
    misses = [
        (fit.z[:, 0].mean() - mean) / sd * np.sqrt(fit.judgement.ess_bulk[0]) for fit in costly
    ]
    assert 0.4 < np.sqrt(np.mean(np.square(misses))) < 1.7
    tails = np.mean([errors(fit, ONE_MODE)[:2] for fit in costly], axis=0)
    np.testing.assert_allclose(tails, 0.025, atol=0.008)


@pytest.mark.parametrize("chains", [1, 3, 200])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_any_number_of_chains_has_the_posterior(chains, noise):
    fit = fitted(ONE_MODE, noise=noise, chains=chains, draws=6000 // chains)
    assert len(fit.z) == 6000 and is_right(fit, ONE_MODE)


def test_a_cliff_and_a_prior_that_is_mostly_impossible_do_no_harm():
    def walled(z):
        return np.where(z[:, 0] > 1.5, 0.0, -np.inf)

    shape = ONE_MODE._replace(loglik=walled, marginal=lambda x: walled(x[:, None]))
    fit = fitted(shape)
    assert not fit.judgement.faults() and is_right(fit, shape)


def test_absurd_parameters_are_never_evaluated_but_a_far_posterior_is_reached():
    furthest, far = [], modes((1.0, 25, 0.05), dimension=3)
    watched = Surface(lambda z: furthest.append(np.abs(z).max(axis=0)) or far.loglik(z))
    fit = sampled(watched, 3)
    assert fit.z[:, 0].mean() == pytest.approx(25 / (1 + 0.05**2), abs=0.007)
    assert (np.max(furthest, axis=0) < [35, 7, 7]).all()


class NoisyTrees(Likelihood):
    """Thirty estimates with a mean of 1, whose shared noise favours some parameters."""

    size, noisy = 30, True

    def __init__(self, sd):
        self.sd = sd

    def less_noisy(self, terms):
        return NoisyTrees(np.where(terms, self.sd / np.sqrt(3), self.sd))

    def tuned(self, thetas, goal, rng, anchor=None):
        return Tuned(self, settled=True, correlated=anchor is not None)

    def evaluate(self, thetas, auxiliary, by_term=False, references=None):
        sd = self.sd + 0.1 * np.tanh(thetas)
        keys = auxiliary * (2 * np.arange(self.size, dtype=np.uint64) + np.uint64(1))
        terms = sd * special.ndtri((keys + 0.5) / 2**64) - sd**2 / 2
        return terms if by_term else terms.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("temperatures", ["auto", 2])
@pytest.mark.parametrize("held", [True, False])
def test_correlated_draws_are_exact_only_under_the_anchors_law(held, temperatures, monkeypatch):
    def always(ratio, rng):
        return kernels.decide(ratio * (ratio.ndim < 3), rng)  # renewals have a third axis

    if not held:
        monkeypatch.setattr(tempering, "decide", always)
    sd = np.append(2.6, np.full(29, 0.5))  # the first one's auxiliary variable sticks
    fit = sampled(NoisyTrees(sd), 1, temperatures=temperatures, draws=2500)
    assert (abs(fit.z.mean()) < 0.07 and abs(fit.z.std() - 1) < 0.05) == held
    if held:
        assert abs(fit.known.evidence.estimate) < 3 * fit.known.evidence.sd < 0.25
        tuned = fit.known.target.likelihood.sd
        assert tuned[0] < 1.8 and np.median(tuned) == 0.5


def test_a_lucky_estimate_at_the_anchor_starts_one_walker_only():
    """Walkers that shared one kept it for good, and their run then disagreed with the other."""
    rng, shape = seeds.generator(), (128, 4, 30)
    terms = rng.normal(0, 0.7, shape)
    terms[5, 2, 9] = 8.0
    target = SimpleNamespace(terms_at_anchor=lambda auxiliary: terms.ravel()[auxiliary])
    fresh = np.arange(terms.size).reshape(shape)
    auxiliary, kept = AnchorEstimates.none(30).resampled(rng, target, fresh)
    assert np.array_equal(kept, terms.ravel()[auxiliary]) and (auxiliary % 30 == fresh % 30).all()
    assert set(np.nonzero(kept == 8)[0]) == {5}
    expected = (special.softmax(terms, axis=1) * terms).sum(axis=1).mean()
    assert kept.mean() == pytest.approx(expected, abs=0.02) and expected > 0.25


def test_the_acceptance_of_renewals_is_that_of_lognormal_noise():
    sd = np.array([0, 0.5, 1, 1.8])
    terms = sd * seeds.generator().standard_normal((200_000, 4))
    np.testing.assert_allclose(lasting_acceptance(terms), 2 * special.ndtr(-sd / 2**0.5), atol=0.01)


def test_weights_that_outlast_the_budget_still_get_a_final_round_of_full_length(monkeypatch):
    monkeypatch.setattr(rounds.Rounds, "_is_exhausted", lambda stage: stage.spent > 5000)
    monkeypatch.setattr(rounds.Rounds, "_is_sound", lambda *_: False)
    fit = fitted(ONE_MODE, noise=1.3)
    assert fit.known.moves.weighted and fit.judgement.ess_bulk.min() > 600


def test_many_chains_converge_as_a_few_do():
    assert not fitted(ONE_MODE, noise=0.85, chains=128).judgement.faults()


def test_the_number_of_draws_decides_only_how_many_are_kept():
    unset, short = fitted(banana(0.1)), fitted(banana(0.1), draws=500)
    assert np.array_equal(unset.z.reshape(4, -1, 3)[:, :500], short.z.reshape(4, 500, 3))


def test_a_likelihood_of_nan_counts_as_zero():
    fit = sampled(Surface(lambda z: np.where(z[:, 0] < 0, np.nan, 0.0)), 2)
    assert fit.z[:, 0].min() >= 0
    assert fit.known.evidence.estimate == pytest.approx(np.log(0.5), abs=0.1)


def test_the_climbers_go_on_if_validation_moves_the_mode():
    class Refined(Surface):
        def validated(self, thetas, rng):
            return Validated(Surface(ONE_MODE.loglik), overturned=False)

    fit = sampled(Refined(modes((1.0, -1, 0.1), dimension=3).loglik), 3)
    assert fit.known.searches[0].modes.z[:, 0] == pytest.approx(1, abs=0.05)
    assert not fit.judgement.faults() and is_right(fit, ONE_MODE)
