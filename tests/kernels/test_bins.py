import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from distlineage.stochastic.likelihoods.guide import bins
from distlineage.stochastic.likelihoods.guide.layout import BINS

POINTS = 4096


@njit
def filled(low, high, shares):
    points = np.empty((2, len(shares)))
    for i, share in enumerate(shares):
        points[0, i], points[1, i] = bins.within_bin(low, high, share)
    return points


def evenly(low, high, shares):
    return np.array([low + (high - low) * shares, np.full(len(shares), high - low)])


def proposed(knots, fill=filled):
    """Draws and their weights, on a grid of the proposal's quantiles."""
    shares = (np.arange(POINTS) + 0.5) / POINTS
    u, slope = np.hstack([fill(knots[k], knots[k + 1], shares) for k in range(BINS)])
    return u, slope * BINS


@given(st.lists(st.floats(-20, 20), min_size=BINS - 2, max_size=BINS - 2))
def test_weighted_draws_are_uniform_whatever_the_knots(logits):
    knots = np.sort([0, 0.5, 1, *1 / (1 + np.exp(logits))])
    u, weight = proposed(knots)
    assert np.diff(u).min() > -1e-15 and u[0] >= 0 and u[-1] <= 1
    for power in (0, 1, 4):
        assert (weight * u**power).mean() == pytest.approx(1 / (power + 1), rel=0.01)


def test_a_proposal_that_has_learned_nothing_has_even_weights():
    u, weight = proposed(bins.EVEN)
    assert np.allclose(weight, 1) and np.allclose(np.diff(u), 1 / len(u))


def weights_after_learning(chance, mirrored, fill=filled):
    """Of an event with this chance at one end of the unit interval. Their true mean is 1."""

    def success(u, weight):
        return weight * np.exp(-(1 - u if mirrored else u) / chance) / chance

    knots = bins.EVEN
    for _ in range(6):
        won = success(*proposed(knots)).reshape(bins.PARTS, -1).sum(axis=1)
        knots = bins.respaced(knots, won / won.sum())
    return success(*proposed(knots, fill))


STILL_UNEVEN = pytest.mark.xfail(
    reason="For an event of 1 in 100,000, six rounds leave the weights a variance of 1.16.",
    raises=AssertionError,
)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(
    ("chance", "most"), [(1e-2, 1), (1e-5, 2), pytest.param(1e-5, 1, marks=STILL_UNEVEN)]
)
def test_a_rare_event_is_learned_without_huge_weights(chance, most, mirrored):
    weights = weights_after_learning(chance, mirrored)
    assert weights.mean() == pytest.approx(1, rel=0.01) and weights.var() < most


@pytest.mark.parametrize("mirrored", [False, True])
def test_bins_that_are_filled_evenly_leave_huge_weights(mirrored):
    assert weights_after_learning(1e-5, mirrored, evenly).var() > 10
