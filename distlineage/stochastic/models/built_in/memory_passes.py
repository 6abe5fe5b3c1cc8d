"""The likelihood of one tree under `cycle-memory`, as a routine for `memory_solver.py` to call.

A node is a division, and its state is the factors that both sisters get before their own kicks.
With her own kick integrated out, a cell's log lifetime is the sum of those factors plus normal
noise. So a completed life is a Gaussian reading of the node. It also says something about her kick,
which her daughters inherit, so the link to her own division depends on her lifetime.

A cell that was cut short says only that her lifetime is longer, which is a normal tail and no
Gaussian. Expectation propagation gives her a Gaussian in its place: her site. The factors are then
drawn from the resulting Gaussian posterior, and weighted by each true tail over its site. That
makes the estimate unbiased. Draws come in antithetic pairs, which cancels the sites' skew, and
leaves very little noise.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from distlineage.compiled.jit import inline, lean, specialised
from distlineage.compiled.streams import subkey
from distlineage.compiled.tracing import Memory, Number, Trace, exp, larger, log, sqrt, where
from distlineage.compiled.vector import VECTOR_BATCH, normal_from_word
from distlineage.messages.gaussian import Message, Transition, packed_size, product
from distlineage.messages.gaussian_tree import GaussianTree, Link
from distlineage.messages.records import Record, Records, indices, record_type, variables
from distlineage.stochastic.models.built_in import lifetimes
from distlineage.stochastic.models.built_in.lifetimes import LOG_ROOT_TWO_PI

log_below = lean(specialised(lifetimes.log_normal_below))
SWEEPS = 2  # of expectation propagation
CERTAIN = 6.0  # sds by which a tail holds everything
DRAWS = VECTOR_BATCH  # that go down a tree together
UNSEEN, COMPLETE, CUT_SHORT = range(3)  # the kinds of life

# `mother` counts divisions within the tree. The last two fields are those of the sisters.
DIVISION = record_type(mother=(), mother_kind=(), mother_log_age=(), kind=(2,), log_age=(2,))
# What the routine is asked, and its answer.
TASK = record_type(sweeps=(), batches=(), loglik=())


class Shape(NamedTuple):
    factors: int
    rhythm: bool

    @property
    def size(self) -> int:
        return self.factors + 2 * self.rhythm

    @property
    def loading(self) -> np.ndarray:
        """Which states add to a log lifetime. The first always does."""
        return 1.0 * (np.arange(self.size) < self.factors + self.rhythm)

    def law(self) -> np.dtype:
        """A link's slopes and noise are given without, and then with, the mother's lifetime."""
        size = self.size
        return record_type(
            log_median=(),
            variance=(),  # of a log lifetime, given the node
            slopes=(2, size, size),
            noise=(2, size, size),
            gain=(size,),  # by the mother's log lifetime
            root_noise=(size, size),
        )

    def node(self) -> np.dtype:
        size = self.size
        return record_type(
            message=(packed_size(size, size),),
            law=(packed_size(size, 2 * size),),
            state=(size,),
            covariance=(size, size),
            first_site=(3,),  # each sister's, as `_Site`
            second_site=(3,),
            draws=(size, DRAWS),
        )


SITES = "first_site", "second_site"


class _Site(NamedTuple):
    """A message about the sum of a node's factors."""

    level: Any
    weight: Any
    target: Any

    def message(self) -> Message:
        return Message(self.level, np.array([self.weight]), np.array([[1.0, self.target]]))


@inline
def _tail_site(mean: float, variance: float, least: float, noise: float) -> tuple[float, ...]:
    """The site that gives a sum with this law the mass, mean and variance that it has once it is
    known to exceed `least`, after noise of that variance was added.
    """
    spread = math.sqrt(variance + noise)
    z = (mean - least) / spread
    if not z < CERTAIN:
        return 0.0, 0.0, 0.0
    log_mass = log_below(z)
    slope = math.exp(-0.5 * z * z - LOG_ROOT_TWO_PI - log_mass)
    bend = min(slope * (slope + z), 1.0)
    if z < 0:  # where it exceeds a half, but far out is lost to rounding
        bend = max(bend, 0.5)
    site_variance = (variance + noise) / bend - variance
    level = log_mass + 0.5 * (math.log1p(variance / site_variance) + slope * slope / bend)
    return level, 1 / site_variance, mean + spread * slope / bend


@inline
def _times_tail(log_part: float, factor: float, z: float) -> tuple[float, float]:
    """Multiply exp(log_part) * factor by the chance below z, taking logs as seldom as possible."""
    if z < -CERTAIN or factor < 1e-200:
        return log_part + log_below(z) + math.log(factor), 1.0
    if z < CERTAIN:
        return log_part, factor * 0.5 * math.erfc(-z * math.sqrt(0.5))
    return log_part, factor


@inline
def _subkey(key: np.uint64, label: int) -> np.uint64:
    return subkey(key, label)


@inline
def _antithetic_normal(key: np.uint64, coordinate: Any, draw: Any) -> float:
    normal = normal_from_word(subkey(key, coordinate * np.uint64(DRAWS) + (draw >> np.uint64(1))))
    return -normal if draw & np.uint64(1) else normal


def write_estimate(
    shape: Shape,
    trace: Trace,
    nodes: Memory,
    task_memory: Memory,
    divisions: Memory,
    count: Number,
    law: Memory,
    _: Memory,
    key: Number,
) -> None:
    task = Record(task_memory, TASK)
    tree = _DivisionTree(shape, trace, nodes, divisions, count, law)
    tree.set_sites()
    with trace.loop((1 + task["sweeps"]).whole()) as sweep:
        with trace.when(sweep > 0):
            tree.pass_down(tree.spread, tree.match_sites)
        tree.pass_up()
    task["loglik"] = tree.totals["loglik"]
    weights = variables(trace, log_scale=-math.inf, total=0.0)
    with trace.loop(task["batches"].whole()) as batch:
        for log_weight in tree.log_weights(trace.call(_subkey, key, batch)[0]):
            scale = larger(log_weight, weights["log_scale"])
            so_far = weights["total"] * exp(weights["log_scale"] - scale)
            weights["log_scale"], weights["total"] = scale, so_far + exp(log_weight - scale)
    with trace.when(task["batches"] > 0):
        task["loglik"] += weights["log_scale"] + log(weights["total"] / (DRAWS * task["batches"]))


class _DivisionTree(GaussianTree):
    def __init__(
        self,
        shape: Shape,
        trace: Trace,
        nodes: Memory,
        divisions: Memory,
        count: Number,
        law: Memory,
    ) -> None:
        super().__init__(Records(nodes, shape.node()), shape.size)
        self._trace, self._count, self._loading = trace, count, shape.loading
        self._divisions, self._law = Records(divisions, DIVISION), Record(law, shape.law())
        self.totals = variables(trace, loglik=0.0)

    def nodes(self, backwards: bool = False) -> Iterator[Number]:
        return indices(self._trace, self._count, backwards)

    def links(self, node: Number) -> Iterator[Link]:
        mother = self._divisions[node]["mother"]
        with self._trace.when(mother < 0):
            yield Link("root", None, [node])
        with self._trace.when(mother >= 0):
            yield Link("division", mother.whole(), [node])

    def transition(self, link: Link) -> Transition:
        law, division = self._law, self._divisions[link.children[0]]
        if link.parent is None:
            noise = np.tril(law["root_noise"])
            return Transition(np.zeros(self.size), np.zeros((self.size, 0)), noise)
        seen = division["mother_kind"].equals(COMPLETE)
        departure = where(seen, division["mother_log_age"] - law["log_median"], 0.0)
        slopes, noise = (where(seen, law[name][1], law[name][0]) for name in ("slopes", "noise"))
        return Transition(law["gain"] * departure, slopes, np.tril(noise))

    def first_message(self, node: Number) -> np.ndarray:
        both = product(*(_Site(*self.rows[node][name]).message() for name in SITES))
        level, weights, rows = both.through(np.zeros(1), self._loading[None])
        triangle = np.vstack([rows, np.eye(self.size, self.size + 1)[1:]])
        return Message(level, np.append(weights, np.zeros(self.size - 1)), triangle).packed()

    def conclude(self, link: Link, loglik: Any) -> None:
        self.totals["loglik"] = loglik

    def set_sites(self) -> None:
        """A completed life's site is exact. The others start by saying nothing."""
        variance = self._law["variance"]
        level, weight = -LOG_ROOT_TWO_PI - 0.5 * log(variance), 1 / variance
        for node in self.nodes():
            division = self._divisions[node]
            for name, kind, log_age in zip(
                SITES, division["kind"], division["log_age"], strict=True
            ):
                site = np.array(_Site(level, weight, log_age - self._law["log_median"]))
                self.rows[node][name] = where(kind.equals(COMPLETE), site, 0.0)

    def _cut_short(self, node: Number) -> Iterator[tuple[str, Any]]:
        """For each such sister: the field of her site, and the least that her sum can be."""
        division = self._divisions[node]
        for name, kind, log_age in zip(SITES, division["kind"], division["log_age"], strict=True):
            with self._trace.when(kind.equals(CUT_SHORT)):
                yield name, log_age - self._law["log_median"]

    def match_sites(self, node: Number) -> None:
        """Renew the sites from the node's posterior, and bring that up to date."""
        row = self.rows[node]
        for name, least in self._cut_short(node):
            old, towards = _Site(*row[name]), row["covariance"] @ self._loading
            mean, variance = row["state"] @ self._loading, towards @ self._loading
            widening = 1 / larger(1 - variance * old.weight, 1e-6)
            cavity = (mean - variance * old.weight * old.target) * widening, variance * widening
            row[name] = self._trace.call(_tail_site, *cavity, least, self._law["variance"])
            new = _Site(*row[name])
            pull = new.weight * (new.target - mean) - old.weight * (old.target - mean)
            share = 1 / (1 + variance * (new.weight - old.weight))
            row["state"] += towards * (pull * share)
            row["covariance"] -= np.outer(towards, towards * ((new.weight - old.weight) * share))

    def log_weights(self, key: Number) -> Iterator[Number]:
        """Draw the factors DRAWS times, and then loop over the draws' log weights."""
        trace, scale = self._trace, 1 / sqrt(self._law["variance"])
        logs, factors = trace.variables(*[0.0] * DRAWS), trace.variables(*[1.0] * DRAWS)
        first_draw = self.rows[0].positions("draws")[:, 0]

        def drawn(node: Number, draw: Number) -> Memory:
            return self.rows[node].memory.at(draw)

        def move(link: Link) -> None:
            posterior, (node,) = self.posterior(link), link.children
            node_key = trace.call(_subkey, key, node)[0]
            with trace.loop(DRAWS, vectorised=True) as draw:
                z = [trace.call(_antithetic_normal, node_key, k, draw)[0] for k in range(self.size)]
                x = np.zeros(0) if link.parent is None else drawn(link.parent, draw)[first_draw]
                drawn(node, draw)[first_draw] = posterior.at(x, np.array(z))

        def weigh(node: Number) -> None:
            for name, least in self._cut_short(node):
                site = _Site(*self.rows[node][name]).message()
                with trace.loop(DRAWS) as draw:
                    total = drawn(node, draw)[first_draw] @ self._loading
                    log_part, z = logs[draw] - site.at(np.array([total])), (total - least) * scale
                    logs[draw], factors[draw] = trace.call(_times_tail, log_part, factors[draw], z)

        self.pass_down(move, weigh)
        with trace.loop(DRAWS) as draw:
            yield logs[draw] + log(factors[draw])
