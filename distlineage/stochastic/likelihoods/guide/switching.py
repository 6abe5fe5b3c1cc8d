"""Messages through moves that branch: a filter for switching linear models, run backwards.

From each regime, a move has a few branches, one for each regime that it can lead to. In a branch
it is taken as linear and Gaussian, with a small chance of far wider noise in case its tails are
heavy. The message before the move is then a sum of Gaussian functions, one for each branch. Their
number would multiply at every move, so each sum is replaced by the one Gaussian that has the same
mass, mean and covariance over the states that are at all likely there. This is known as generalised
pseudo-Bayes, or assumed density filtering.

All rows that are equally far from the leaves are worked on at once. So a node here is an array of
rows, and its message has the leading axes (row, regime).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from distlineage.messages.gaussian import (
    Message,
    Transition,
    normalised,
    product,
    pull_back,
    standard_normal,
    unpacked,
)
from distlineage.messages.gaussian_tree import GaussianTree, Link
from distlineage.stochastic.likelihoods.guide import layout

WIDENINGS, CHANCES = np.array([1.0, 9.0, 150.0]), np.array([0.985, 0.014, 0.001])
FARTHEST = 3.0  # of a faint message's peak, in sds of the likely states
FAINTEST, LOWEST = 1e-3, -60.0  # of a precision against the likely states', and of a level


class Branches(NamedTuple):
    """By row, regime and branch. The transitions have room for two results, as at a division."""

    log_chance: np.ndarray
    transition: Transition


@dataclass(frozen=True)
class _Batch:
    """The messages of some rows, as if those were one."""

    messages: np.ndarray
    rows: Any = None

    def __getitem__(self, key: Any) -> Any:
        return _Batch(self.messages, key) if self.rows is None else self.messages[self.rows]

    def __setitem__(self, field: str, value: Any) -> None:
        self.messages[self.rows] = value


class SwitchingTree(GaussianTree):
    """After the pass up, `ahead` has what later readings say at each row, in each regime.

    A row with no `source` passes nothing on. `sites` are what the rows' own readings say, and
    `likely` is the law of the states that are at all likely after each row.
    """

    def __init__(
        self,
        kind: np.ndarray,
        source: np.ndarray,
        branches: Branches,
        sites: np.ndarray,
        likely: Message,
    ) -> None:
        self.ahead, size = np.zeros_like(sites), likely.weights.shape[-1]
        super().__init__(_Batch(self.ahead), size)
        self._kind, self._source, self._branches = kind, source, branches
        self._sites = unpacked(sites, size, size)
        self._likely = product(likely, self._sites)
        self._batches = _by_height(kind, source)

    def nodes(self, backwards: bool = False) -> list[np.ndarray]:
        return self._batches if backwards else self._batches[::-1]

    def links(self, node: np.ndarray) -> Iterator[Link]:
        if self._kind[node[0]] == layout.DIVIDE:
            yield Link("divide", self._source[node], [node, node + 1])
        else:
            yield Link("move", self._source[node], [node])

    def message(self, node: np.ndarray) -> Message:
        return product(super().message(node), _picked(self._sites, node))

    def transition(self, link: Link) -> Transition:
        """With the leading axes (row, regime, branch, widening)."""
        results, count = len(link.children) * self.size, len(self.ahead[0]) ** len(link.children)
        offset, slopes, noise = (
            part[link.children[0], :, :count, None, :results] for part in self._branches.transition
        )
        return Transition(offset, slopes, noise[..., :results] * np.sqrt(WIDENINGS)[:, None, None])

    def send(self, link: Link, below: list[Message]) -> Message:
        regimes = len(self.ahead[0])
        branch = np.arange(regimes ** len(below))  # the first child's regime changes fastest
        by_branch = [
            _picked(message, np.s_[:, None, branch // regimes**k % regimes, None])
            for k, message in enumerate(below)
        ]
        _, parts = pull_back(self.transition(link), by_branch)
        log_chance = self._branches.log_chance[link.children[0], :, : len(branch), None]
        parts = parts._replace(level=parts.level + log_chance + np.log(CHANCES))
        shape = len(link.parent), regimes, len(branch) * len(WIDENINGS)
        parts = Message(*(part.reshape(*shape, *part.shape[4:]) for part in parts))
        return _collapsed(parts, _picked(self._likely, link.parent))

    def receive(self, link: Link, sent: Message) -> None:
        if link.kind == "divide":
            self.ahead[link.children[0] + layout.HOLD] = self.ahead[link.parent]
        super().receive(link, sent)


def _picked(messages: Message, index: Any) -> Message:
    return Message(*(part[index] for part in messages))


def _by_height(kind: np.ndarray, source: np.ndarray) -> list[np.ndarray]:
    """Batches of rows, each after all that it needs. A mother's divisions come one by one."""
    height, below = [0] * len(kind), [0] * (len(kind) + 1)
    divides = (kind == layout.DIVIDE).tolist()
    for row, origin in reversed(list(enumerate(source.tolist()))):
        if origin >= 0:
            height[row] = max(below[row], below[row + 1] if divides[row] else 0, below[origin])
            below[origin] = height[row] + 1
    rows = np.flatnonzero(source >= 0)
    batch = (2 * np.array(height) + divides)[rows]
    order = np.argsort(batch, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(batch[order])) + 1) if len(rows) else []


def _collapsed(parts: Message, likely: Message) -> Message:
    """One message for the sum of `parts` over their third axis, judged over the likely states."""
    # Work in coordinates u that are standard normal over the likely states.
    size = likely.weights.shape[-1]
    whitening = np.sqrt(likely.weights)[..., None] * likely.rows  # u = whitening @ (x, -1)
    states = Transition(np.zeros(size), np.zeros((size, 0)), np.eye(size)).given(likely)
    parts = parts.through(states.offset[:, :, None], states.noise[:, :, None])
    masses, means, covariances = normalised(product(standard_normal(size, size), parts))
    likely_mass = likely.level - 0.5 * np.log(likely.weights).sum(axis=-1)
    masses = masses + likely_mass[..., None]
    masses = np.nan_to_num(masses, nan=-1e300, neginf=-1e300, posinf=-1e300)
    mass = logsumexp(masses, axis=2)
    shares = np.exp(masses - masses.max(axis=2, keepdims=True))
    shares = (shares / shares.sum(axis=2, keepdims=True))[..., None]
    mean = np.nan_to_num(shares * means).sum(axis=2)
    apart = means - mean[:, :, None]
    spread = shares[..., None] * (covariances + apart[..., None] * apart[..., None, :])
    widths, axes = np.linalg.eigh(np.nan_to_num(spread).sum(axis=2))
    moved = (mean[..., None] * axes).sum(axis=-2)
    # A sum may be wider than the likely states along some axis, which no message can be. And a
    # faint message could move the mean only by peaking far away, which would favour wild states.
    least = np.maximum(abs(moved) / np.maximum(FARTHEST - abs(moved), abs(moved)), FAINTEST)
    gains = np.maximum(1 / widths.clip(1e-14) - 1, least)
    rows = axes.mT @ whitening
    rows[..., -1] += moved * (1 + 1 / gains)
    # The level gives the message, times the likely states, the mass that the sum had.
    level = np.maximum(mass - mass.max(axis=1, keepdims=True), LOWEST) - likely_mass
    level += 0.5 * (np.log1p(gains) + moved**2 * (1 + 1 / gains)).sum(axis=-1)
    return Message(level, gains, rows)
