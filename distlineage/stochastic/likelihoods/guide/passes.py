"""Messages for a model whose draws are all normal, by an iterated extended Kalman smoother.

The pass up replaces each move by a linear one around a likely path, as `linearised.py` describes,
and gives the log-likelihood of that approximation. The pass down then takes the likeliest draws of
each move, which gives a better path. Up and down together are one Gauss-Newton step, and they
repeat until the linear moves hold along the path and the value stays put. A kept path from nearby
parameters usually needs two.

A linear, Gaussian model needs no path, and its approximation is itself. But a model can look linear
wherever it was tried and not be. So the pass down then follows a random path, more widely scattered
than the posterior, and checks each move and each density against the approximation.
"""

import math
from typing import Any

import numpy as np

from distlineage.compiled.tracing import Memory, Number, clip, each, finite, where
from distlineage.messages.gaussian import Transition
from distlineage.messages.gaussian_tree import Link
from distlineage.messages.records import Record, variables
from distlineage.stochastic.likelihoods.guide import draws, layout
from distlineage.stochastic.likelihoods.guide.calls import Calls
from distlineage.stochastic.likelihoods.guide.doubts import write_branches
from distlineage.stochastic.likelihoods.guide.linearised import LinearisedTree, traded
from distlineage.stochastic.likelihoods.guide.sites import IMPOSSIBLE
from distlineage.stochastic.likelihoods.guide.starting import FirstPath
from distlineage.stochastic.likelihoods.guide.workspace import OUTCOME, SETTINGS

LONGEST_STEP = 2.0  # of a normal draw, in one pass
HALVINGS = 16


def write_start(
    calls: Calls, table: Memory, _: Memory, outcome: Memory, count: Number, typical: Memory
) -> None:
    """Write the routine that gives a tree's table a first path."""
    tree = LinearisedTree(calls, table, count, typical, True)
    FirstPath(calls, tree, Record(outcome, OUTCOME)["seed"]).write()


def write_prepare(
    calls: Calls, table: Memory, settings: Memory, outcome: Memory, count: Number, typical: Memory
) -> None:
    """Write the routine that fills a tree's table with messages."""
    chosen, result = Record(settings, SETTINGS), Record(outcome, OUTCOME)
    tree = LinearisedTree(calls, table, count, typical, chosen["linked"], chosen["steers"])
    if not calls.structure.smooth:  # what lies ahead was learned, and came with the hints
        for node in tree.nodes():
            tree.complete(node)
    else:
        passes = _Verification if calls.structure.gaussian else _GaussNewton
        left_out, result["error"] = passes(calls, tree, chosen, result["seed"]).run()
        if calls.structure.has_doubts:  # `write_sum` adds the log-likelihood
            write_branches(calls, tree)
        result["value"] = left_out + (0.0 if calls.structure.has_doubts else tree.totals["loglik"])


def write_match(
    calls: Calls, table: Memory, _: Memory, __: Memory, count: Number, typical: Memory
) -> None:
    """Write the routine that corrects the sites of a table which has been prepared."""
    tree, columns = LinearisedTree(calls, table, count, typical, True), calls.columns

    def correct(node: Number) -> None:
        row = tree.rows[node]
        with tree.when_read(node):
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
    def __init__(self, calls: Calls, tree: LinearisedTree, settings: Record, seed: Number) -> None:
        self._calls, self._trace, self._columns = calls, calls.trace, calls.columns
        self._tree, self._settings, self._seed = tree, settings, seed
        # `gap` is what the sites leave out of the log-likelihood, and `step` damps the passes.
        self._totals = variables(
            calls.trace,
            error=0.0,
            gap=0.0,
            step=1.0,
            last_error=math.inf,
            value=math.inf,
            change=0.0,
        )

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
        """Returns what the sites leave out, and how far the path is from settled."""
        trace, tree, settings, totals = self._trace, self._tree, self._settings, self._totals
        totals["error"], allowed = math.inf, settings["tolerance"] * tree.count
        with (
            trace.loop(settings["most_passes"].whole()),
            trace.when(~(totals["error"] + totals["change"] <= allowed)),
        ):
            tree.pass_up()
            totals["error"], totals["gap"] = tree.totals["reordering"], 0.0
            with trace.when(settings["linked"] > 0):
                tree.pass_down(self._improve, self._approach_reading)
                # The error is of second order in the path's step, but the value is of first order.
                value = tree.totals["loglik"] + totals["gap"]
                totals["change"], totals["value"] = abs(value - totals["value"]), value
            step, better = totals["step"], totals["error"] < totals["last_error"]
            totals["step"] = where(better, clip(1.5 * step, 1.0), 0.05 + 0.5 * step)
            totals["last_error"] = totals["error"]
        return totals["gap"], totals["error"]

    def _improve(self, link: Link) -> None:
        """Take the likeliest draws, and step the point of linearisation towards them."""
        tree, columns = self._tree, self._columns
        z = tree.draw(link, None)
        for child in link.children:
            tree.rows[child][columns.error] = 0.0
        row, tracked = tree.rows[link.children[0]], columns.normals[: columns.tracked(link.kind)]
        if self._calls.structure.linear:
            row[tracked] = z[: len(tracked)]  # at which the two orders of daughters are compared
            return
        before = tree.centre if link.parent is None else tree.rows[link.parent][columns.after[0]]
        change = each(lambda step: clip(step, LONGEST_STEP), z[: len(tracked)] - row[tracked])
        normals = row[tracked] + self._totals["step"] * change
        before = columns.snapped(before)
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
        self._count_error(row, where(usable, error, 1.0))

    def _count_error(self, row: Memory, error: Any) -> None:
        self._totals["error"] += error
        row[self._columns.error] = row[self._columns.error] + error

    def _approach_reading(self, node: Number) -> None:
        """Move towards the new path, but not so far that the density is much below its site."""
        trace, sites, row = self._trace, self._tree.sites, self._tree.rows[node]
        old = row[self._columns.after[0]]
        if flags := list(self._columns.flags):  # which have nothing half way, so all states jump
            new = row[self._columns.path]
            apart = self._columns.snapped(new)[flags] - self._columns.snapped(old)[flags]
            old = where(finite(new) & (sum(abs(apart)) > 0), new, old)
            old[flags] = where(finite(new), new[flags], old[flags])
        change = row[self._columns.path] - old
        search = variables(trace, share=self._totals["step"], too_far=1.0)
        if not self._calls.structure.quadratic:
            with self._tree.when_read(node):
                here = self._site_at(row, old)[0]
                gap = sites.density(row, 0, old + change) - self._site_at(row, old + change)[0]
                gap = where(finite(gap), gap, IMPOSSIBLE)
                self._count_error(row, abs(gap))
                left_out = sum(row[self._columns.corrections[2]])
                self._totals["gap"] += where(gap > 0, clip(gap, 1.0), gap) + left_out
                with trace.when(gap < -2), trace.loop(HALVINGS), trace.when(search["too_far"] > 0):
                    share = search["share"]
                    point = old + share * change
                    there = self._site_at(row, point)[0]
                    least = where(there < here, there, here) - 2 - 0.5 * abs(there - here)
                    fits = sites.density(row, 0, point) >= least
                    search["share"], search["too_far"] = where(fits, share, 0.5 * share), ~fits
        limits = self._settings["stride"] * self._tree.scale
        new = where(finite(change), old + each(clip, search["share"] * change, limits), old)
        row[self._columns.after[0]] = new
        row[self._columns.height] = self._calls.message(row, self._columns.ahead).at(new)


class _Verification(_Passes):
    def run(self) -> tuple[Any, Any]:
        """Returns what the sites leave out, and how many moves and readings failed their check."""
        self._tree.pass_up()
        with self._trace.when(self._settings["scatter"] > 0):
            self._tree.pass_down(self._sample, self._verify_reading)
        return 0.0, self._totals["error"]

    def _sample(self, link: Link) -> None:
        noise = (
            draws.normals(self._trace, self._seed, link, self._columns) * self._settings["scatter"]
        )
        z = self._tree.draw(link, noise)
        with self._trace.when(self._settings["verify"] > 0):
            self._verify_move(link, z)

    def _verify_move(self, link: Link, z: np.ndarray) -> None:
        tree, calls, role = self._tree, self._calls, link.kind
        row, x, start = tree.rows[link.children[0]], self._argument(link), tree.start(link)
        transition, usage = tree.kept(link)[0], calls.structure.usage(role)

        def moved(*given: Any) -> tuple[np.ndarray, Any, Any]:
            def body() -> list[Any]:
                states, used = calls.move(role, row, *given)
                return [*tree.in_order(link, states), used[draws.NORMALS], used[draws.FREE]]

            *result, normals, others = self._trace.by_lane(body)
            return np.array(result), normals, others

        if usage.pooled:  # other draws than the path's, but their effects must scale and add
            stream = calls.stream(self._seed.whole(), link.children[0])
            result, normals, others = moved(x, 0.0, stream, {draws.SCATTER: 3.0})
            once, normals_once, _ = moved(tree.centre, 0.0, stream, {draws.SCATTER: 1.0})
            expected = transition.at(start, 0 * z) + 3 * (once - tree.result(link, tree.centre))
            agrees = normals.equals(normals_once)
        else:
            result, normals, others = moved(x, z, tree.stream)
            expected, agrees = transition.at(start, z), normals <= usage.normals
        offset, slopes, scatter = transition
        sizes = abs(offset) + abs(slopes) @ abs(start) + abs(scatter) @ abs(z) + abs(expected)
        agrees = agrees & _all_within(result - expected, sizes) & (others < 1)
        if role == "divide":
            is_ordered = abs(row[layout.SWAP] - 0.5) > 0.25
            agrees = agrees & ~(~is_ordered & ~_is_symmetric(transition, start, sizes))
        self._totals["error"] += where(agrees, 0.0, 1.0)

    def _verify_reading(self, node: Number) -> None:
        row = self._tree.rows[node]
        with self._tree.when_read(node), self._trace.when(self._settings["verify"] > 0):
            x = row[self._columns.path]
            density, (site, size) = self._tree.sites.density(row, 0, x), self._site_at(row, x)
            # Where readings are very precise, the rounding of the state itself shows.
            aim = self._tree.message(node)
            size = size + sum(aim.weights * abs(aim.misses(x)) * (abs(aim.rows[:, :-1]) @ abs(x)))
            agrees = abs(density - site) <= 1e-7 * (1 + abs(site)) + 1e-13 * size
            self._totals["error"] += where(agrees, 0.0, 1.0)


def _all_within(misses: np.ndarray, sizes: np.ndarray) -> Any:
    """Up to rounding, in numbers of these sizes."""
    agrees = True
    for miss, size in zip(misses.ravel(), sizes.ravel(), strict=True):
        agrees = (abs(miss) <= 1e-9 * size) & agrees
    return agrees


def _is_symmetric(division: Transition, mother: np.ndarray, sizes: np.ndarray) -> Any:
    """Whether the daughters have the same law in either order."""
    (mean, covariance), (other_mean, other_covariance) = (
        (order.offset + order.slopes @ mother, order.noise @ order.noise.T)
        for order in (division, traded(division))
    )
    spreads = abs(division.noise) @ np.ones(division.noise.shape[1])
    rounding = np.outer(sizes + spreads, spreads)
    return _all_within(mean - other_mean, sizes) & _all_within(
        covariance - other_covariance, rounding + rounding.T
    )
