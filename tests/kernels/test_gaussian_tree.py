"""The shared Gaussian pass, against dense algebra on all of a tree's variables at once."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from distlineage.messages import gaussian
from distlineage.messages.gaussian import Message, Transition
from distlineage.messages.gaussian_tree import GaussianTree, Link
from distlineage.messages.records import record_type

SEEDS, SIZES = st.integers(0, 10_000), st.integers(1, 3)
MOST_NOISES = 4


class RandomTree(GaussianTree):
    """Links with one or two children and singular noise. Nodes have up to two readings."""

    def __init__(self, seed, size, precision=1.0):
        rng, self.by_child, self.count = np.random.default_rng(seed), {}, 0
        for _ in range(rng.integers(1, 9)):
            parent = int(rng.integers(self.count)) if self.count else None
            children = [self.count + k for k in range(rng.integers(1, 3))]
            results, self.count = size * len(children), self.count + len(children)
            slopes = 0.7 * rng.normal(size=(results, 0 if parent is None else size))
            noise = rng.normal(size=(results, rng.integers(MOST_NOISES + 1)))
            transition = Transition(rng.normal(size=results), slopes, noise)
            self.by_child[children[0]] = Link("any", parent, children), transition
        self.readings = []
        for channels in rng.integers(3, size=self.count):
            weights = precision * rng.uniform(0.2, 5, channels)
            level = 0.5 * np.log(weights / (2 * np.pi)).sum()
            self.readings.append(Message(level, weights, rng.normal(size=(channels, size + 1))))
        fields = record_type(
            message=(gaussian.packed_size(size, size),),
            law=(gaussian.packed_size(MOST_NOISES, MOST_NOISES + size),),
            state=(size,),
            covariance=(size, size),
        )
        super().__init__(np.zeros(self.count, fields), size)

    def nodes(self, backwards=False):
        return reversed(range(self.count)) if backwards else range(self.count)

    def links(self, node):
        return [self.by_child[node][0]] if node in self.by_child else []

    def transition(self, link):
        return self.by_child[link.children[0]][1]

    def first_message(self, node):
        return gaussian.product(self.readings[node]).packed()

    def conclude(self, link, loglik):
        self.loglik = loglik


def dense(tree):
    """The log-likelihood, and the posterior mean and covariance of all the states together."""
    mean = np.zeros((tree.count, tree.size))
    loadings = np.zeros((tree.count, tree.size, tree.count, MOST_NOISES))
    for first, (link, (offset, slopes, noise)) in tree.by_child.items():
        moved = np.zeros((len(offset), *loadings.shape[2:]))
        if link.parent is not None:
            offset = offset + slopes @ mean[link.parent]
            moved = np.tensordot(slopes, loadings[link.parent], 1)
        moved[:, first, : noise.shape[1]] = noise
        mean[link.children] = offset.reshape(-1, tree.size)
        loadings[link.children] = moved.reshape(-1, *loadings.shape[1:])
    mean, loadings = mean.ravel(), loadings.reshape(mean.size, -1)
    nodes, prior = np.eye(tree.count), loadings @ loadings.T
    seen = np.vstack([np.kron(nodes[k], r.rows[:, :-1]) for k, r in enumerate(tree.readings)])
    y = np.concatenate([reading.rows[:, -1] for reading in tree.readings])
    if not len(y):
        return 0.0, mean, prior
    total = seen @ prior @ seen.T + np.diag(1 / np.concatenate([r.weights for r in tree.readings]))
    gain = np.linalg.solve(total, seen @ prior).T
    loglik = stats.multivariate_normal(seen @ mean, total).logpdf(y)
    return loglik, mean + gain @ (y - seen @ mean), prior - gain @ seen @ prior


def drawn(tree, noise):
    tree.pass_down(
        lambda link: tree.draw(
            link, noise[link.children[0], : tree.transition(link).noise.shape[1]]
        )
    )
    return tree.rows["state"].flatten()


@given(SEEDS, SIZES)
def test_the_likelihood_and_the_marginals_are_those_of_the_dense_gaussian(seed, size):
    tree = RandomTree(seed, size)
    tree.pass_up()
    tree.pass_down(tree.spread)
    loglik, mean, covariance = dense(tree)
    blocks = np.einsum("aiaj->aij", covariance.reshape(tree.count, size, tree.count, size))
    assert tree.loglik == pytest.approx(loglik, abs=1e-7)
    assert tree.rows["state"].ravel() == pytest.approx(mean, abs=1e-7)
    assert tree.rows["covariance"] == pytest.approx(blocks, abs=1e-7)


@given(SEEDS, SIZES)
def test_draws_have_the_whole_joint_posterior(seed, size):
    """A draw is linear in its noise, so unit noises show its law without any sampling."""
    tree = RandomTree(seed, size)
    tree.pass_up()
    units = np.eye(tree.count * MOST_NOISES).reshape(-1, tree.count, MOST_NOISES)
    peak = drawn(tree, 0 * units[0])
    loadings = np.array([drawn(tree, unit) - peak for unit in units])
    _, mean, covariance = dense(tree)
    assert peak == pytest.approx(mean, abs=1e-7)
    assert loadings.T @ loadings == pytest.approx(covariance, abs=1e-7)


def test_a_pass_that_forgets_a_parents_other_links_fails_that_check():
    tree = RandomTree(3, 2)
    tree.by_child = {k: (link._replace(sole=True), t) for k, (link, t) in tree.by_child.items()}
    tree.pass_up()
    assert abs(tree.loglik - dense(tree)[0]) > 1


@given(SEEDS, st.sampled_from([1e8, 1e14, 1e20]))
def test_very_precise_readings_far_from_zero_lose_nothing(seed, precision):
    """For a random walk that is read almost exactly, the likelihood is that of its steps."""
    y = 1e4 + np.random.default_rng(seed).normal(size=30).cumsum()
    step, total = (
        Transition(np.zeros(1), np.eye(1), np.eye(1)),
        Message(0.0, np.zeros(1), np.eye(1, 2)),
    )
    for value in y[:0:-1]:
        level = 0.5 * np.log(precision / (2 * np.pi))
        reading = Message(level, np.array([precision]), np.array([[1.0, value]]))
        total = gaussian.pull_back(step, [gaussian.product(total, reading)])[1]
    assert total.at(y[:1]) == pytest.approx(stats.norm.logpdf(np.diff(y)).sum(), abs=0.01)


@given(SEEDS, SIZES, st.integers(0, 6))
def test_a_triangle_and_its_expansion_are_the_same_function_as_their_stack(seed, size, count):
    rng = np.random.default_rng(seed)
    weights = rng.exponential(size=count) * (rng.random(count) < 0.8)
    stack, x = Message(1.5, weights, rng.normal(size=(count, size + 1))), rng.normal(size=size)
    triangle = gaussian.unpacked(gaussian.product(stack).packed(), size, size)
    (precision, pull), at_zero = triangle.information(), stack.at(np.zeros(size))
    assert triangle.at(x) == pytest.approx(stack.at(x), abs=1e-8)
    assert at_zero + pull @ x - x @ precision @ x / 2 == pytest.approx(stack.at(x), abs=1e-8)
    assert at_zero + gaussian.factored(precision, pull).at(x) == pytest.approx(
        stack.at(x), abs=1e-5
    )


@given(SEEDS, SIZES, st.integers(0, 4))
def test_a_root_gives_back_a_covariance_of_any_rank(seed, size, rank):
    noise = np.random.default_rng(seed).normal(size=(5, size, rank))
    root = gaussian.root_of(noise @ noise.mT)
    assert root @ root.mT == pytest.approx(noise @ noise.mT, abs=1e-6)


@given(SEEDS, SIZES)
def test_a_batch_is_pulled_back_and_normalised_like_each_of_its_members(seed, size):
    rng = np.random.default_rng(seed)
    moves = Transition(rng.normal(size=(3, size)), *rng.normal(size=(2, 3, size, size)))
    below = Message(0.3, rng.exponential(size=size), rng.normal(size=(size, size + 1)))
    prior = gaussian.standard_normal(size, size)
    batch = gaussian.normalised(gaussian.product(prior, gaussian.pull_back(moves, [below])[1]))
    for k, move in enumerate(zip(*moves, strict=True)):
        sent = gaussian.product(prior, gaussian.pull_back(Transition(*move), [below])[1])
        covariance = np.linalg.inv(sent.information()[0])
        mean = covariance @ sent.information()[1]
        mass = sent.at(mean) - stats.multivariate_normal(mean, covariance).logpdf(mean)
        for part, expected in zip(batch, (mass, mean, covariance), strict=True):
            assert part[k] == pytest.approx(expected, abs=1e-8)
