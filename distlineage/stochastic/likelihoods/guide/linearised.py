"""A model whose draws are all normal, as a linear and Gaussian tree.

Each row of a tree's table of moves is a node, and each call of one of the model's functions is a
link. Its transition is the function's result as a linear function of the state and the draws, found
by nudging each in turn around a likely path. A row keeps two messages: `ahead` is what all later
readings say, and `aim` is that with the row's own reading too.

If the daughters of a division could be in either order, its message is a sum of two. That is
replaced by the Gaussian which touches it from below at the mother's likely state, as in EM.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distlineage.compiled.tracing import Memory, Number, clip, exp, finite, larger, log, where
from distlineage.messages import gaussian
from distlineage.messages.gaussian import Message, Transition
from distlineage.messages.gaussian_tree import Fields, GaussianTree, Link
from distlineage.messages.records import indices, variables
from distlineage.stochastic.likelihoods.guide import draws, layout
from distlineage.stochastic.likelihoods.guide.calls import Calls
from distlineage.stochastic.likelihoods.guide.sites import Sites
from distlineage.stochastic.models.probes import MOST_DRAWS, MOVES

BLOCKS = 4  # of pooled draws that are nudged together, unless the model is linear
HEADS = 0.25  # the uniform that a function gets, where only its steered normals matter
# The chance of the path's order of daughters, below which it takes the other. Near a tie it would
# never settle. Particles take both orders unless one is rare, and need messages that do not jump.
REORDER_BELOW, RARE_ORDER = 0.4, 0.1


@dataclass(frozen=True)
class _Rows:
    table: Memory
    width: int

    def __getitem__(self, index: Number) -> Memory:
        return self.table.at(index * self.width)


class LinearisedTree(GaussianTree):
    """A link's kind is the name of the model's function."""

    def __init__(
        self,
        calls: Calls,
        table: Memory,
        count: Number,
        typical: Memory,
        linked: Any,
        steers: Any = 0.0,
    ) -> None:
        """`typical` holds each state's centre, and then each one's scale."""
        columns = calls.columns
        fields = Fields(columns.ahead[0], None, columns.path, columns.covariance)
        super().__init__(_Rows(table, columns.width), columns.size, fields)
        self._calls, self._trace, self._columns = calls, calls.trace, columns
        self._linear, self._linked, self.count = calls.structure.linear, linked, count
        self._reorder_below = where(steers > 0, RARE_ORDER, REORDER_BELOW)
        self.centre = typical[columns.free]
        self.scale = typical[len(calls.model.states) + columns.free]
        self.stream = calls.stream(0, -1, HEADS)
        self.sites = Sites(calls, self.scale, self.stream)
        # `reordering` is how much the pass up changed the chances of the daughters' orders.
        self.totals = variables(self._trace, loglik=0.0, reordering=0.0)

    def nodes(self, backwards: bool = False) -> Iterator[Number]:
        return indices(self._trace, self.count, backwards)

    def links(self, node: Number, whatever_the_doubts: bool = False) -> Iterator[Link]:
        """A newborn whose link is taken to be wrong is a root."""
        row = self.rows[node]
        own_kind = row.common(layout.KIND)
        if self.follows_doubts and not whatever_the_doubts:
            is_cut = own_kind.equals(layout.BORN) & self.is_doubted(row)
            own_kind = where(is_cut, layout.ROOT, own_kind)
        for kind, role in enumerate(MOVES):
            if getattr(self._calls.model, role) is not None:
                with self._trace.when(own_kind.equals(kind)):
                    parent = None if role == "root" else row.common(layout.SOURCE).whole()
                    children = [node + k for k in range(layout.outputs(role))]
                    yield Link(role, parent, children, sole=role != "divide")

    @property
    def follows_doubts(self) -> bool:
        """Whether the path leaves out the links and readings that are likely to be wrong."""
        return self._calls.structure.has_doubts and not self._calls.structure.gaussian

    def is_doubted(self, row: Memory) -> Number:
        return row.common(self._columns.wrong[0]) > 0.5

    def when_read(self, node: Number) -> Any:
        row = self.rows[node]
        is_read = row.common(layout.IS_READ) > 0
        return self._trace.when(is_read & ~self.is_doubted(row) if self.follows_doubts else is_read)

    def site(self, row: Memory, regime: int, point: np.ndarray | None = None) -> Message:
        """Made near `point`, or else near the path."""
        structure = self._calls.structure
        if point is None:
            point = self.centre if structure.gaussian else row[self._columns.after[regime]]
        site = self.sites.at(row, regime, point)
        if structure.has_doubts:
            row[self._columns.site] = gaussian.product(site).packed()
        is_wary = self.follows_doubts and structure.wrong_readings
        return self.sites.bounded(site, point) if is_wary else site

    def swap_chance(self, row: Memory) -> Any:
        return 0.5 if self._calls.structure.usage("divide").tosses else row[layout.SWAP]

    def _weighs_orders(self, link: Link) -> bool:
        return link.kind == "divide" and self._calls.structure.either_order

    def in_order(self, link: Link, states: np.ndarray) -> np.ndarray:
        """What the link's function gave, as one vector in the order of its children."""
        if link.kind != "divide":
            return states.ravel()
        row = self.rows[link.children[0]]
        swap = row[self._columns.order[0] if self._weighs_orders(link) else layout.SWAP]
        return where(swap > 0.5, states[::-1], states).ravel()

    def result(self, link: Link, x: Any, normals: Any = 0.0, told: Any = None) -> np.ndarray:
        """What the model's own function gives."""
        given = link.kind, self.rows[link.children[0]], x, normals, self.stream, told
        return self._trace.by_lane(lambda: self.in_order(link, self._calls.move(*given)[0]))

    def transition(self, link: Link) -> Transition:
        columns, usage = self._columns, self._calls.structure.usage(link.kind)
        row, tracked = self.rows[link.children[0]], not (self._linear or usage.pooled)
        x = self.centre if self._linear else columns.snapped(row[columns.before])
        z = row[columns.normals[: usage.normals]] if tracked else np.zeros(usage.normals, object)
        start, nudge = x[:0] if link.parent is None else x, 1.0 if self._linear else 1e-4
        steps = self.scale if self._linear else self.sites.nudges(x)
        points = [(x, z), *((x + move, z) for move in np.diag(steps)[: len(start)])]
        points += [(x, z + nudge * move) for move in np.eye(0 if usage.pooled else len(z))]
        results = self._trace.by_lane(lambda: [self.result(link, *point) for point in points])
        base, changes = results[0], (results[1:] - results[0]).T
        slopes = changes[:, : len(start)] * (1 / steps[: len(start)])
        if usage.pooled:
            return Transition(base - slopes @ start, slopes, self._pooled(link, x, base, nudge))
        noise = changes[:, len(start) :] * (1 / nudge)
        return Transition(base - slopes @ start - noise @ z, slopes, noise)

    def _pooled(self, link: Link, x: Any, base: Any, nudge: float) -> np.ndarray:
        """Noise that has the covariance which all of a function's many draws give its result."""
        groups, size = self._calls.structure.usage(link.kind).normals, len(base)
        given = link.kind, self.rows[link.children[0]], x, 0.0, self.stream
        (drawn,) = self._trace.by_lane(lambda: [self._calls.move(*given)[1][draws.NORMALS]])
        each_group = ((clip(drawn, MOST_DRAWS) + groups - 1) / groups).whole()
        length = 1 if self._linear else ((each_group + BLOCKS - 1) / BLOCKS).whole()
        covariance = self._trace.variables(*[0.0] * size * size)
        square = np.arange(size * size).reshape(size, size)
        blocks = each_group if self._linear else BLOCKS
        with self._trace.loop(blocks) as block, self._trace.loop(groups) as group:
            first, left = block * length, each_group - block * length
            told = {draws.NUDGED: group, draws.NUDGE: nudge, draws.FROM: first * groups}
            told[draws.UNTIL] = (first + length) * groups
            slope = (self.result(link, x, 0.0, told) - base) * (1 / nudge)
            inside = where(left < length, where(left > 0, left, 1.0), length)
            covariance[square] += np.outer(slope, slope) * (1 / inside)
        return gaussian.root_of(covariance[square])

    def pass_up(self) -> None:
        self.totals["loglik"] = self.totals["reordering"] = 0.0
        super().pass_up()

    def complete(self, node: Number) -> None:
        """Add the row's own reading to what lies ahead, in each regime."""
        columns, row = self._columns, self.rows[node]
        row[columns.aim] = row[columns.ahead]
        with self.when_read(node):
            for regime in range(len(columns.after)):
                ahead = self._calls.message(row, columns.ahead, regime)
                aim = gaussian.product(ahead, self.site(row, regime))
                row[columns.aim[regime]] = self._if_finite(aim.packed(), ahead.packed())

    def message(self, node: Number) -> Message:
        return self._calls.message(self.rows[node], self._columns.aim)

    def send(self, link: Link, below: list[Message]) -> Message:
        if not self._weighs_orders(link):
            return super().send(link, below)
        row, kept = self.rows[link.children[0]], self.transition(link)
        other, (swapped, old_share) = traded(kept), row[self._columns.order]
        (law, sent), (other_law, other_sent) = (gaussian.pull_back(t, below) for t in (kept, other))
        x = self.rows[link.parent][self._columns.after[0]]
        chance = where(swapped > 0.5, self.swap_chance(row), 1 - self.swap_chance(row))
        heights = sent.at(x) + log(chance), other_sent.at(x) + log(1 - chance)
        if self._calls.structure.order_sets_flags:
            as_drawn = self._with_the_paths_draws(row, x, other, below)
            as_drawn = as_drawn - self._with_the_paths_draws(row, x, kept, below)
            at_most = sent.at(x) + as_drawn + log(1 - chance)
            heights = heights[0], where(at_most < heights[1], at_most, heights[1])
        top = larger(*heights)
        masses = exp(heights[0] - top), exp(heights[1] - top)
        share = where(finite(masses), masses[0] / sum(masses), 1.0)
        reorder = share < self._reorder_below
        self.keep(
            link,
            Transition(*(where(reorder, b, a) for a, b in zip(kept, other, strict=True))),
            Message(*(where(reorder, b, a) for a, b in zip(law, other_law, strict=True))),
        )
        new_share = where(swapped > 0.5, share, 1 - share)
        self.totals["reordering"] += abs(new_share - old_share)
        row[self._columns.order] = np.array([where(reorder, 1 - swapped, swapped), new_share])
        blend = gaussian.product(
            Message(0.0, sent.weights * share, sent.rows),
            Message(0.0, other_sent.weights * (1 - share), other_sent.rows),
        )
        return blend._replace(level=top + log(sum(masses)) + 0.5 * blend.squares(blend.misses(x)))

    def _with_the_paths_draws(
        self, row: Memory, mother: np.ndarray, division: Transition, below: list[Message]
    ) -> Any:
        tracked = self._columns.normals[: self._columns.tracked("divide")]
        z = row[tracked] if len(tracked) else np.zeros(division.noise.shape[1], object)
        daughters = np.split(division.at(mother, z), len(below))
        return sum(message.at(x) for message, x in zip(below, daughters, strict=True))

    def receive(self, link: Link, sent: Message) -> None:
        parent, ahead = self.rows[link.parent], self.fields.message
        if link.sole:
            parent[ahead] = self._if_finite(sent.packed(), 0.0)
            return
        with self._trace.when(self._linked > 0):
            self.rows[link.children[0] + layout.HOLD][ahead] = parent[ahead]
            super().receive(link, sent)
            parent[ahead] = self._if_finite(parent[ahead], 0.0)

    def conclude(self, link: Link, loglik: Any) -> None:
        self.totals["loglik"] += loglik

    def _if_finite(self, numbers: np.ndarray, otherwise: Any) -> np.ndarray:
        """A message that is not finite is dropped, and the log-likelihood with it."""
        usable = finite(numbers)
        self.totals["loglik"] = where(usable, self.totals["loglik"], math.nan)
        return where(usable, numbers, otherwise)

    def keep(self, link: Link, transition: Transition, law: Message) -> None:
        """The transition is kept too, since finding it took calls of the model's function."""
        numbers = np.concatenate([*(part.ravel() for part in transition), law.packed()])
        self.rows[link.children[0]][self._columns.kept_link(link.kind)] = numbers

    def kept(self, link: Link) -> tuple[Transition, Message]:
        return self._columns.kept(link.kind, self.rows[link.children[0]])


def traded(division: Transition) -> Transition:
    """With the daughters in the other order."""
    return Transition(*(np.roll(part, len(part) // 2, axis=0) for part in division))
