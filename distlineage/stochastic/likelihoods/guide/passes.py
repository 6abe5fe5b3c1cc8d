"""Messages for a model whose draws are all normal, by an iterated extended Kalman smoother.

The pass up replaces each move by a linear one around a likely path, as `linearised.py` describes,
and gives the log-likelihood of that approximation. The pass down then takes the likeliest draws of
each move, which gives a better path. Up and down together are one Gauss-Newton step, and they
repeat until the linear moves hold along the path. A kept path from nearby parameters usually needs
one.

A linear, Gaussian model needs no path, and its approximation is itself. But a model can look linear
wherever it was tried and not be. So the pass down then follows a random path, more widely scattered
than the posterior, and checks each move and each density against the approximation.
"""

import math
from typing import Any

import numpy as np

from distlineage.compiled.tracing import Memory, Number, clip, each, finite, where
from distlineage.messages.gaussian_tree import Link
from distlineage.messages.records import Record, variables
from distlineage.stochastic.likelihoods.guide import draws, layout
from distlineage.stochastic.likelihoods.guide.calls import Calls
from distlineage.stochastic.likelihoods.guide.linearised import LinearisedTree
from distlineage.stochastic.likelihoods.guide.workspace import OUTCOME, SETTINGS

LONGEST_STEP = 2.0  # of a normal draw, in one pass
HALVINGS = 16


def write_prepare(
    calls: Calls,
    table: Memory,
    settings: Memory,
    outcome: Memory,
    count: Number,
    typical: Memory,
    key: Number,
) -> None:
    """Write the routine that fills a tree's table with messages, as `GuideWorkspace` needs it."""
    chosen, result = Record(settings, SETTINGS), Record(outcome, OUTCOME)
    tree = LinearisedTree(calls, table, count, typical, key, chosen["linked"])
    if not calls.structure.smooth:  # what lies ahead was learned, and came with the hints
        for node in tree.nodes():
            tree.complete(node)
    else:
        passes = _Verification if calls.structure.gaussian else _GaussNewton
        result["value"], result["error"] = passes(calls, tree, chosen, key).run()


def write_match(
    calls: Calls, table: Memory, _: Memory, __: Memory, count: Number, typical: Memory, key: Number
) -> None:
    """Write the routine that corrects the sites of a table which has been prepared."""
    tree, columns = LinearisedTree(calls, table, count, typical, key, True), calls.columns

    def correct(node: Number) -> None:
        row = tree.rows[node]
        with calls.trace.when(row[layout.IS_READ] > 0):
            if calls.structure.smooth:
                tree.sites.match(row, 0, row[columns.path], row[columns.covariance])
            else:
                tree.sites.discount(row)

    if calls.structure.smooth:
        tree.pass_down(tree.spread, correct)
    else:
        for node in tree.nodes():
            correct(node)


class _Passes:
    def __init__(self, calls: Calls, tree: LinearisedTree, settings: Record, key: Number) -> None:
        self._calls, self._trace, self._columns = calls, calls.trace, calls.columns
        self._tree, self._settings, self._key = tree, settings, key
        # `gap` is what the sites leave out of the log-likelihood, and `step` damps the passes.
        self._totals = variables(calls.trace, error=0.0, gap=0.0, step=1.0, last_error=math.inf)

    def _noise(self, link: Link, count: int, size: Any) -> np.ndarray:
        row = link.children[0]
        drawn = [self._trace.call(draws.normal_at, self._key, row, k)[0] for k in range(count)]
        return np.array(drawn, object) * size

    def _argument(self, link: Link) -> np.ndarray:
        """The state to call the link's function with. `root` ignores it."""
        return self._tree.centre if link.parent is None else self._tree.start(link)

    def _site_at(self, row: Memory, x: np.ndarray) -> tuple[Any, Any]:
        """Its log, and the size of the numbers that it is the difference of."""
        aim = self._calls.message(row, self._columns.aim).at(x)
        ahead = self._calls.message(row, self._columns.ahead).at(x)
        return aim - ahead, abs(aim) + abs(ahead)


class _GaussNewton(_Passes):
    def run(self) -> tuple[Any, Any]:
        """Returns the approximate log-likelihood, and how far the path is from settled."""
        trace, tree, settings, totals = self._trace, self._tree, self._settings, self._totals
        with trace.when(settings["start_noise"] >= 0):
            tree.pass_down(self._simulate)
        totals["error"], allowed = math.inf, settings["tolerance"] * tree.count
        with trace.loop(settings["most_passes"].whole()), trace.when(~(totals["error"] <= allowed)):
            tree.pass_up()
            totals["error"] = totals["gap"] = 0.0
            with trace.when(settings["linked"] > 0):
                tree.pass_down(self._improve, self._approach_reading)
            step, better = totals["step"], totals["error"] < totals["last_error"]
            totals["step"] = where(better, clip(1.5 * step, 1.0), 0.05 + 0.5 * step)
            totals["last_error"] = totals["error"]
        return tree.totals["loglik"] + totals["gap"], totals["error"]

    def _simulate(self, link: Link) -> None:
        """A first path, from the model alone."""
        tree, columns, tracked = self._tree, self._columns, self._columns.tracked(link.kind)
        normals = self._calls.structure.usage(link.kind).normals
        x, z = self._argument(link), self._noise(link, normals, self._settings["start_noise"])
        row = tree.rows[link.children[0]]
        row[columns.before], row[columns.normals[:tracked]] = x, z[:tracked]
        result = tree.result(link, x, z if tracked else 0.3 * z)
        tree.place(link, where(finite(result), result, np.tile(tree.centre, len(link.children))))
        for child in link.children:
            tree.rows[child][columns.after[0]] = tree.rows[child][columns.path]

    def _improve(self, link: Link) -> None:
        """Take the likeliest draws, and step the point of linearisation towards them."""
        tree, columns = self._tree, self._columns
        z = tree.draw(link, None)
        if self._calls.structure.linear:
            return
        row, tracked = tree.rows[link.children[0]], columns.normals[: columns.tracked(link.kind)]
        before = tree.centre if link.parent is None else tree.rows[link.parent][columns.after[0]]
        change = each(lambda step: clip(step, LONGEST_STEP), z[: len(tracked)] - row[tracked])
        normals = row[tracked] + self._totals["step"] * change
        result = tree.result(link, before, normals if len(tracked) else 0.0)
        start = before[:0] if link.parent is None else before
        misses = result - tree.kept(link)[0].at(start, normals if len(tracked) else 0 * z)
        error = sum(abs(z[: len(tracked)] - normals))
        for child, miss in zip(link.children, np.split(misses, len(link.children)), strict=True):
            aim = tree.message(child)
            error = error + 0.5 * aim.squares(aim.rows[:, :-1] @ miss)
        usable = finite(result)
        row[columns.before] = where(usable, before, row[columns.before])
        row[tracked] = where(usable, normals, row[tracked])
        self._totals["error"] += where(usable, error, 1.0)

    def _approach_reading(self, node: Number) -> None:
        """Move towards the new path, but not so far that the density is much below its site."""
        trace, sites, row = self._trace, self._tree.sites, self._tree.rows[node]
        old = row[self._columns.after[0]]
        change = row[self._columns.path] - old
        search = variables(trace, share=self._totals["step"], too_far=1.0)
        if not self._calls.structure.quadratic:
            with trace.when(row[layout.IS_READ] > 0):
                here = self._site_at(row, old)[0]
                gap = sites.density(row, 0, old + change) - self._site_at(row, old + change)[0]
                gap = where(finite(gap), gap, -100.0)
                self._totals["error"] += abs(gap)
                left_out = sum(row[self._columns.corrections[2]])
                self._totals["gap"] += where(gap > 0, clip(gap, 1.0), gap) + left_out
                with trace.when(gap < -2), trace.loop(HALVINGS), trace.when(search["too_far"] > 0):
                    share = search["share"]
                    point = old + share * change
                    there = self._site_at(row, point)[0]
                    least = where(there < here, there, here) - 2 - 0.5 * abs(there - here)
                    fits = sites.density(row, 0, point) >= least
                    search["share"], search["too_far"] = where(fits, share, 0.5 * share), ~fits
        row[self._columns.after[0]] = where(finite(change), old + search["share"] * change, old)


class _Verification(_Passes):
    def run(self) -> tuple[Any, Any]:
        """Returns the log-likelihood, and how many moves and readings failed their check."""
        self._tree.pass_up()
        with self._trace.when(self._settings["scatter"] > 0):
            self._tree.pass_down(self._sample, self._verify_reading)
        return self._tree.totals["loglik"], self._totals["error"]

    def _sample(self, link: Link) -> None:
        noise = self._noise(link, self._columns.noises(link.kind), self._settings["scatter"])
        z = self._tree.draw(link, noise)
        with self._trace.when(self._settings["verify"] > 0):
            self._verify_move(link, z)

    def _verify_move(self, link: Link, z: np.ndarray) -> None:
        tree, calls, role = self._tree, self._calls, link.kind
        row, x, start = tree.rows[link.children[0]], self._argument(link), tree.start(link)
        transition, usage = tree.kept(link)[0], calls.structure.usage(role)
        if usage.pooled:  # other draws than the path's, but their effects must scale and add
            stream = calls.stream(self._key, link.children[0])
            result, used = calls.move(role, row, x, 0.0, stream, {draws.SCATTER: 3.0})
            once, used_once = calls.move(role, row, tree.centre, 0.0, stream, {draws.SCATTER: 1.0})
            noise = once.ravel() - tree.result(link, tree.centre)
            expected = transition.at(start, 0 * z) + 3 * noise
            agrees = used[draws.NORMALS].equals(used_once[draws.NORMALS])
        else:
            result, used = calls.move(role, row, x, z, tree.stream)
            expected, agrees = transition.at(start, z), used[draws.NORMALS] <= usage.normals
        offset, slopes, scatter = transition
        sizes = abs(offset) + abs(slopes) @ abs(start) + abs(scatter) @ abs(z) + abs(expected)
        for miss, size in zip(result.ravel() - expected, sizes, strict=True):
            agrees = agrees & (abs(miss) <= 1e-9 * size)
        self._totals["error"] += where(agrees & (used[draws.FREE] < 1), 0.0, 1.0)

    def _verify_reading(self, node: Number) -> None:
        row = self._tree.rows[node]
        with self._trace.when((row[layout.IS_READ] > 0) & (self._settings["verify"] > 0)):
            x = row[self._columns.path]
            density, (site, size) = self._tree.sites.density(row, 0, x), self._site_at(row, x)
            # Where readings are very precise, the rounding of the state itself shows.
            aim = self._tree.message(node)
            size = size + sum(aim.weights * abs(aim.misses(x)) * (abs(aim.rows[:, :-1]) @ abs(x)))
            agrees = abs(density - site) <= 1e-7 * (1 + abs(site)) + 1e-13 * size
            self._totals["error"] += where(agrees, 0.0, 1.0)
