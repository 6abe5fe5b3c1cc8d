"""The densities, maps and kernels that the sampler proposes with, and how it measures errors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from distlineage.stochastic.samplers import kernels
from distlineage.stochastic.samplers.convergence import pareto_k, precision, tolerated
from distlineage.stochastic.samplers.history import History, Snapshots
from distlineage.stochastic.samplers.mixture import Mixture, stack
from distlineage.stochastic.samplers.reference import Modes, Reference
from distlineage.stochastic.samplers.sample import Sample
from distlineage.stochastic.samplers.sites import Sites
from distlineage.stochastic.samplers.transport import Transport

SEEDS = st.integers(0, 2**32)


def mixture_of(rng, count, dimension):
    roots = rng.standard_normal((count, dimension, dimension)) + 2 * np.eye(dimension)
    return Mixture.of(rng.random(count) + 0.1, rng.standard_normal((count, dimension)), roots)


def sample_of(points):
    return Sample(points, np.ones(len(points)), np.ones(len(points)))


def curved(rng, count=1500):
    x = rng.standard_normal((count, 3))
    return np.column_stack([x[:, 0], x[:, 0] ** 2 + 0.1 * x[:, 1], np.exp(x[:, 0]) * x[:, 2]])


@given(SEEDS, st.integers(1, 4), st.integers(1, 6))
def test_a_mixtures_density_is_scipys_also_when_it_is_stacked(seed, count, dimension):
    rng = np.random.default_rng(seed)
    mixture, z = mixture_of(rng, count, dimension), 3 * rng.standard_normal((5, dimension))
    parts = [
        np.log(weight) + stats.multivariate_t(mean, root @ root.T, mixture.freedom).logpdf(z)
        for weight, mean, root in zip(mixture.weights, mixture.means, mixture.scales, strict=True)
    ]
    assert mixture.log_density(z) == pytest.approx(special.logsumexp(parts, axis=0), rel=1e-5)
    both = stack([mixture_of(rng, 5, dimension), mixture])
    assert both.log_density(np.stack([z, z], 1))[:, 1] == pytest.approx(mixture.log_density(z))


@pytest.mark.parametrize("seed", range(4))
def test_a_map_has_an_inverse_and_the_jacobian_that_it_states(seed):
    rng = np.random.default_rng(seed)
    transport, z = Transport.fitted(sample_of(curved(rng))), curved(rng, 20)
    y, log_jacobian = transport.forward(z)
    back, again = transport.inverse(y)
    assert transport.layers and back == pytest.approx(z) and again == pytest.approx(log_jacobian)
    slopes = [(transport.forward(z + step)[0] - y) / 1e-7 for step in 1e-7 * np.eye(3)]
    assert np.linalg.slogdet(np.stack(slopes, 1))[1] == pytest.approx(log_jacobian, abs=1e-3)
    assert not Transport.fitted(sample_of(rng.standard_normal((1500, 10)))).layers


@pytest.mark.parametrize("kernel", kernels.LOCAL_KERNELS)
@pytest.mark.parametrize("corrected", [True, False])
def test_every_local_move_keeps_the_references_law_if_its_ratio_is_used(kernel, corrected):
    rng = np.random.default_rng(0)
    reference = Reference(Modes.around(mixture_of(rng, 2, 3))).refitted(sample_of(curved(rng)))
    z = reference.sample(rng, 10_000)
    for _ in range(10):
        step = reference.step(rng, z, kernels.LocalMoves(), kernel)
        ratio = reference.log_density(step.z) - reference.log_density(z)
        z = np.where(
            kernels.decide(ratio + corrected * step.log_hastings, rng)[0][:, None], step.z, z
        )
    fresh = reference.sample(rng, len(z))
    p = stats.ks_2samp(reference.log_density(z), reference.log_density(fresh)).pvalue
    assert (p > 1e-3) == corrected


@given(SEEDS, st.integers(1, 4))
def test_a_site_makes_the_residuals_standard_at_any_spread(seed, size):
    rng = np.random.default_rng(seed)
    root, seen = rng.standard_normal((size, size)) + 3 * np.eye(size), rng.standard_normal(size)

    def posterior(centre, spread):
        gain = root.T * spread
        covariance = np.linalg.inv(gain.T @ gain + np.eye(size))
        return covariance @ gain.T @ root.T @ (seen - centre), covariance

    here, there = (rng.standard_normal((2, size)) for _ in range(2))
    moments = (moment[None] for moment in posterior(here[0], np.exp(here[1])))
    sites = Sites.implied(*moments, here[:1], np.exp(here[1:]))
    frame = sites.frame(there[None, :1], np.exp(there[None, 1:]))
    mean, covariance = posterior(there[0], np.exp(there[1]))
    assert frame.departures(np.zeros((1, 1, size)))[0, 0] == pytest.approx(mean, abs=1e-5)
    assert frame.root[0, 0].T @ covariance @ frame.root[0, 0] == pytest.approx(
        np.eye(size), abs=1e-5
    )


def test_the_effective_size_and_the_disagreement_are_those_of_an_autoregression():
    rng, steps, walkers, quantities = np.random.default_rng(0), 200, 128, 60
    x = rng.standard_normal((steps, walkers, quantities))
    for step in range(1, steps):
        x[step] = 0.6 * x[step - 1] + 0.8 * x[step]
    walker = np.tile(np.arange(walkers), steps)
    draws, side = x.reshape(-1, quantities), walker >= walkers / 2
    measured = precision(draws, walker, side)
    assert np.median(measured.ess_bulk) == pytest.approx(steps * walkers / 4, rel=0.06)
    assert 1 < measured.disagreement.max() < tolerated(quantities)
    clipped = np.where(side[:, None] & (draws > 2), 0, draws)  # one side lacks 2% in a tail
    assert np.median(precision(clipped, walker, side).disagreement) > tolerated(quantities)
    assert precision(0 * draws, walker, side).ess_bulk.max() == 1


@pytest.mark.parametrize("shape", [0.3, 1.0])
def test_paretos_k_is_that_of_the_weights(shape):
    logs = shape * np.random.default_rng(0).standard_exponential(100_000)
    assert pareto_k(logs) == pytest.approx(shape, abs=0.15)


@given(SEEDS, st.integers(1, 4))
def test_longer_chains_begin_with_shorter_ones_and_hold_each_point_as_often_as_asked(seed, chains):
    rng, history, earlier = np.random.default_rng(seed), History(), np.zeros((chains, 0))
    for _ in range(3):
        z, copies = rng.random((8, 12, 1)), rng.poisson(1.0, (8, 12))
        history.add(Snapshots(z, z[..., 0], z[..., 0], copies, z, z, copies))
        draws = history.chains(chains).z[..., 0]
        assert np.array_equal(draws[:, : earlier.shape[1]], earlier)
        earlier = draws
    seen = history.filled
    counts = (earlier.ravel() == seen.z).sum(axis=-1)
    assert (counts <= seen.copies).all() and (chains > 1 or (counts == seen.copies).all())
