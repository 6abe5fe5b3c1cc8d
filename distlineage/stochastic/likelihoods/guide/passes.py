"""Messages for a model whose draws are all normal: passes up and down a tree's table of moves.

Going up, each move is replaced by a line: its result as a linear function of the state and the
draws, found by nudging each in turn around a likely path. The message below the move is put through
that line and the draws are integrated out, which leaves a message about the state before it. At the
root, what remains is the stand-in's log-likelihood.

Going down, each move takes the likeliest draws given the state that it starts from, which gives a
better path. Up and down together are one Gauss-Newton step, and they repeat until the lines hold
along the path. A kept path from nearby parameters usually needs one.

A linear, Gaussian model needs no path, and its stand-in is itself. But a model can look linear
wherever it was tried and not be. So the pass down then follows a random path, more widely scattered
than the posterior, and checks each move and each density against the stand-in's.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from distlineage.compiled.tracing import Memory, Number, clip, each, finite, sqrt, where
from distlineage.stochastic.likelihoods.guide import draws, layout, messages
from distlineage.stochastic.likelihoods.guide.calls import Calls
from distlineage.stochastic.likelihoods.guide.messages import Message
from distlineage.stochastic.likelihoods.guide.sites import Sites
from distlineage.stochastic.likelihoods.guide.structure import MOST_DRAWS, MOVES
from distlineage.stochastic.likelihoods.guide.workspace import PassSettings

LONGEST_STEP = 2.0  # of a normal draw, in one pass
BLOCKS = 4  # of pooled draws that are nudged together, unless the model is linear
HALVINGS = 16
VALUE, ERROR, GAP, STEP, LAST_ERROR = range(5)


class StandIn(NamedTuple):
    offset: np.ndarray  # the outputs are offset + slopes @ (noises, state)
    slopes: np.ndarray
    law: Message  # of the noises, given the state and the readings below


class Passes:
    """Writes the routines that fill in a tree's table."""

    def __init__(
        self, calls: Calls, table: Memory, typical: Memory, count: Number, key: Any
    ) -> None:
        self._calls, self._trace, self._columns = calls, calls.trace, calls.columns
        self._table, self._count, self._key = table, count, key
        self._linear, free = calls.structure.linear, calls.columns.free
        self._centre, self._scale = typical[free], typical[len(calls.model.states) + free]
        self._stream = calls.stream(key, -1)
        self._sites = Sites(calls, self._scale, self._stream)
        self._totals = self._trace.variables(0.0, math.inf, 0.0, 1.0, math.inf)

    def prepare(self, settings: Memory, outcome: Memory) -> None:
        """Fill in the messages."""
        trace, totals = self._trace, self._totals
        self._settings = PassSettings(*settings[np.arange(len(PassSettings._fields))])
        if not self._calls.structure.smooth:
            with self._rows() as (row, _):
                self._aim(row)
            return
        if self._calls.structure.gaussian:
            self._up()
            totals[ERROR] = 0.0
            with trace.when(self._settings.scatter > 0):
                self._down(self._sample, self._verify_reading)
        else:
            with trace.when(self._settings.start_noise >= 0):
                self._down(self._roll_out, lambda row: None)
            passes, allowed = (
                self._settings.most_passes.whole(),
                self._settings.tolerance * self._count,
            )
            with trace.loop(passes), trace.when(~(totals[ERROR] <= allowed)):
                self._up()
                totals[ERROR] = totals[GAP] = 0.0
                with trace.when(self._settings.linked > 0):
                    self._down(self._improve, self._approach_reading)
                step, better = totals[STEP], totals[ERROR] < totals[LAST_ERROR]
                totals[STEP] = where(better, clip(1.5 * step, 1.0), 0.05 + 0.5 * step)
                totals[LAST_ERROR] = totals[ERROR]
        outcome[0], outcome[1] = totals[VALUE] + totals[GAP], totals[ERROR]

    def match(self, scratch: Memory) -> None:
        """After `prepare`: carry covariances down the tree, and correct each site."""
        size = self._columns.size
        if not self._calls.structure.smooth:
            with self._rows() as (row, _), self._trace.when(row[layout.IS_READ] > 0):
                self._sites.discount(row)
            return
        square = np.arange(size * size).reshape(size, size)

        def own(index: Any) -> Memory:
            return scratch.at(index * (size * size))

        with self._rows() as (row, index):
            for role in self._roles(row):
                found, count = self._stand_in(row, role), self._columns.noises(role)
                law = found.law._replace(rows=found.law.rows * np.append(np.ones(count + size), 0))
                gain, scatter = (
                    np.array([[*messages.solved(law, x, z), *x] for x, z in basis], object)
                    for basis in (
                        [(x, None) for x in np.eye(size)],
                        [(np.zeros(size), z) for z in np.eye(count)],
                    )
                )
                gain, scatter = (
                    found.slopes @ m.reshape(-1, count + size).T for m in (gain, scatter)
                )
                covariance = scatter @ scatter.T
                if role != "root":
                    covariance = (
                        covariance + gain @ own(row[layout.SOURCE].whole())[square] @ gain.T
                    )
                for output in range(layout.outputs(role)):
                    part = slice(output * size, (output + 1) * size)
                    own(index + output)[square] = covariance[part, part]
            with self._trace.when(row[layout.IS_READ] > 0):
                self._sites.match(row, 0, row[self._columns.path], own(index)[square])

    @contextmanager
    def _rows(self, backwards: bool = False) -> Iterator[tuple[Memory, Number]]:
        with self._trace.loop(self._count) as index:
            index = self._count - 1 - index if backwards else index
            yield self._table.at(index * self._columns.width), index

    def _roles(self, row: Memory) -> Iterator[str]:
        """What is written for each role runs on the rows of that kind."""
        for kind, role in enumerate(MOVES):
            if getattr(self._calls.model, role) is not None:
                with self._trace.when(row[layout.KIND].equals(kind)):
                    yield role

    def _source(self, row: Memory) -> Memory:
        return self._table.at(row[layout.SOURCE].whole() * self._columns.width)

    def _aim(self, row: Memory) -> None:
        columns = self._columns
        row[columns.aim] = row[columns.ahead]
        with self._trace.when(row[layout.IS_READ] > 0):
            for regime, after in enumerate(columns.after):
                point = self._centre if self._calls.structure.gaussian else row[after]
                ahead = self._calls.message(row, columns.ahead, regime)
                aim = messages.product(ahead, self._sites.at(row, regime, point))
                row[columns.aim[regime]] = self._sound(aim.packed(), ahead.packed())

    def _sound(self, numbers: np.ndarray, otherwise: Any) -> np.ndarray:
        """A message that is not finite is dropped, and the log-likelihood with it."""
        usable = finite(numbers)
        self._totals[VALUE] = where(usable, self._totals[VALUE], math.nan)
        return where(usable, numbers, otherwise)

    def _up(self) -> None:
        columns, calls, size = self._columns, self._calls, self._columns.size
        self._totals[VALUE] = 0.0
        with self._rows() as (row, _):
            row[columns.ahead] = 0.0
        with self._rows(backwards=True) as (row, _):
            self._aim(row)
            for role in self._roles(row):
                (offset, slopes), count = self._line(row, role), columns.noises(role)
                parts = zip(calls.rows(row, role), *self._by_output(offset, slopes), strict=True)
                aims = [calls.message(own, columns.aim).through(*line) for own, *line in parts]
                joint = messages.product(messages.standard_normal(count, count + size), *aims)
                law, passed = messages.integrated(joint, count)
                self._keep(row, role, StandIn(offset, slopes, law))
                if role == "root":
                    self._totals[VALUE] += passed.level
                elif role != "divide":
                    self._source(row)[columns.ahead[0]] = self._sound(passed.packed(), 0.0)
                else:
                    with self._trace.when(self._settings.linked > 0):
                        mother = self._source(row)  # she may have more than two daughters
                        row.at(layout.HOLD * columns.width)[columns.ahead] = mother[columns.ahead]
                        passed = messages.product(calls.message(mother, columns.ahead), passed)
                        mother[columns.ahead[0]] = self._sound(passed.packed(), 0.0)

    def _by_output(self, *arrays: np.ndarray) -> list[list[np.ndarray]]:
        return [np.split(array, len(array) // self._columns.size) for array in arrays]

    def _result(self, row: Memory, role: str, x: Any, normals: Any = 0.0, told: Any = None) -> Any:
        return self._calls.move(role, row, x, normals, self._stream, told)[0].ravel()

    def _line(self, row: Memory, role: str) -> tuple[np.ndarray, np.ndarray]:
        columns, usage = self._columns, self._calls.structure.usage(role)
        x = self._centre if self._linear else row[columns.before]
        tracked = not (self._linear or usage.pooled)
        z = row[columns.normals[: usage.normals]] if tracked else np.zeros(usage.normals, object)
        base, nudge = self._result(row, role, x, z), 1.0 if self._linear else 1e-4
        steps = self._scale if self._linear else self._sites.nudges(x)
        by_state = [
            (self._result(row, role, x + move, z) - base) * (1 / step)
            for move, step in zip(np.diag(steps), steps, strict=True)
        ]
        if usage.pooled:
            by_noise, z = list(self._pooled_noise(row, role, x, base, nudge)), 0 * base
        else:
            nudged = (self._result(row, role, x, z + nudge * move) for move in np.eye(len(z)))
            by_noise = [(result - base) * (1 / nudge) for result in nudged]
        slopes = np.column_stack([*by_noise, *(0 * s if role == "root" else s for s in by_state)])
        return base - slopes @ np.concatenate([z, x]), slopes

    def _pooled_noise(self, row: Memory, role: str, x: Any, base: Any, nudge: float) -> np.ndarray:
        """Rows that have the covariance which all the draws give the result."""
        groups, size = self._calls.structure.usage(role).normals, len(base)
        used = self._calls.move(role, row, x, 0.0, self._stream)[1]
        each_group = ((clip(used[draws.NORMALS], MOST_DRAWS) + groups - 1) / groups).whole()
        length = 1 if self._linear else ((each_group + BLOCKS - 1) / BLOCKS).whole()
        covariance = self._trace.variables(*[0.0] * size * size)
        square = np.arange(size * size).reshape(size, size)
        blocks = each_group if self._linear else BLOCKS
        with self._trace.loop(blocks) as block, self._trace.loop(groups) as group:
            first, left = block * length, each_group - block * length
            told = {draws.NUDGED: group, draws.NUDGE: nudge, draws.FROM: first * groups}
            told[draws.UNTIL] = (first + length) * groups
            slope = (self._result(row, role, x, 0.0, told) - base) * (1 / nudge)
            inside = where(left < length, where(left > 0, left, 1.0), length)
            covariance[square] += np.outer(slope, slope) * (1 / inside)
        root = messages.factored(covariance[square], np.zeros(size))
        return root.rows[:, :-1] * each(sqrt, root.weights)[:, None]

    def _keep(self, row: Memory, role: str, found: StandIn) -> None:
        numbers = np.concatenate([found.offset, found.slopes.ravel(), found.law.packed()])
        rows = self._calls.rows(row, role)
        for own, part in zip(rows, np.array_split(numbers, len(rows)), strict=True):
            own[self._columns.stand_in[: len(part)]] = part

    def _stand_in(self, row: Memory, role: str) -> StandIn:
        columns, rows = self._columns, self._calls.rows(row, role)
        parts = np.array_split(np.arange(columns.stand_in_size(role)), len(rows))
        numbers = np.concatenate(
            [own[columns.stand_in[: len(part)]] for own, part in zip(rows, parts, strict=True)]
        )
        height, count = len(rows) * columns.size, columns.noises(role)
        offset, slopes, law = np.split(numbers, [height, height * (1 + count + columns.size)])
        given = messages.unpacked(law, count, count + columns.size)
        return StandIn(offset, slopes.reshape(height, -1), given)

    def _down(self, move: Callable[..., np.ndarray], reading: Callable[[Memory], None]) -> None:
        columns = self._columns
        with self._rows() as (row, index):
            for role in self._roles(row):
                x = self._centre if role == "root" else self._source(row)[columns.path]
                (states,) = self._by_output(move(row, index, role, x))
                for own, state in zip(self._calls.rows(row, role), states, strict=True):
                    own[columns.path] = state
            reading(row)

    def _noise(self, index: Number, count: int, size: Any) -> np.ndarray:
        drawn = [self._trace.call(draws.normal_at, self._key, index, k)[0] for k in range(count)]
        return np.array(drawn, object) * size

    def _roll_out(self, row: Memory, index: Number, role: str, x: np.ndarray) -> np.ndarray:
        """A first path, from the model alone."""
        columns, count = self._columns, self._columns.tracked(role)
        z = self._noise(
            index, self._calls.structure.usage(role).normals, self._settings.start_noise
        )
        row[columns.before], row[columns.normals[:count]] = x, z[:count]
        result = self._result(row, role, x, z if count else 0.3 * z)
        result = where(finite(result), result, np.tile(self._centre, layout.outputs(role)))
        for own, state in zip(self._calls.rows(row, role), *self._by_output(result), strict=True):
            own[columns.after[0]] = state
        return result

    def _improve(self, row: Memory, index: Number, role: str, x: np.ndarray) -> np.ndarray:
        columns, found = self._columns, self._stand_in(row, role)
        z, tracked = messages.solved(found.law, x), columns.normals[: columns.tracked(role)]
        if not self._linear:
            before = x if role == "root" else self._source(row)[columns.after[0]]
            change = each(lambda own: clip(own, LONGEST_STEP), z[: len(tracked)] - row[tracked])
            normals = row[tracked] + self._totals[STEP] * change
            result = self._result(row, role, before, normals if len(tracked) else 0.0)
            drawn = normals if len(tracked) else 0 * z
            off = result - found.offset - found.slopes @ np.concatenate([drawn, before])
            error = sum(abs(z[: len(tracked)] - normals))
            for own, part in zip(self._calls.rows(row, role), *self._by_output(off), strict=True):
                aim = self._calls.message(own, columns.aim)
                error = error + 0.5 * aim.squares(aim.rows[:, :-1] @ part)
            usable = finite(result)
            row[columns.before] = where(usable, before, row[columns.before])
            row[tracked] = where(usable, normals, row[tracked])
            self._totals[ERROR] += where(usable, error, 1.0)
        return found.offset + found.slopes @ np.concatenate([z, x])

    def _site_at(self, row: Memory, x: np.ndarray) -> tuple[Any, Any]:
        """Its log, and the size of the numbers that it is the difference of."""
        aim, ahead = (
            self._calls.message(row, own).at(x) for own in (self._columns.aim, self._columns.ahead)
        )
        return aim - ahead, abs(aim) + abs(ahead)

    def _approach_reading(self, row: Memory) -> None:
        """Move towards the new path, but not so far that the density is much below its site."""
        trace, after = self._trace, self._columns.after[0]
        old, share = row[after], trace.variables(self._totals[STEP], 1.0)
        change = row[self._columns.path] - old
        if not self._calls.structure.quadratic:
            with trace.when(row[layout.IS_READ] > 0):
                here = self._site_at(row, old)[0]
                gap = (
                    self._sites.density(row, 0, old + change) - self._site_at(row, old + change)[0]
                )
                gap = where(finite(gap), gap, -100.0)
                self._totals[ERROR] += abs(gap)
                left_out = sum(row[self._columns.corrections[2]])
                self._totals[GAP] += where(gap > 0, clip(gap, 1.0), gap) + left_out
                with trace.when(gap < -2), trace.loop(HALVINGS), trace.when(share[1] > 0):
                    point = old + share[0] * change
                    there = self._site_at(row, point)[0]
                    least = where(there < here, there, here) - 2 - 0.5 * abs(there - here)
                    fits = self._sites.density(row, 0, point) >= least
                    share[0], share[1] = where(fits, share[0], 0.5 * share[0]), ~fits
        row[after] = where(finite(change), old + share[0] * change, old)

    def _sample(self, row: Memory, index: Number, role: str, x: np.ndarray) -> np.ndarray:
        found, count = self._stand_in(row, role), self._columns.noises(role)
        z = messages.solved(found.law, x, self._noise(index, count, self._settings.scatter))
        drawn = found.offset + found.slopes @ np.concatenate([z, x])
        with self._trace.when(self._settings.verify > 0):
            usage, expected = self._calls.structure.usage(role), drawn
            if usage.pooled:  # other draws than the path's, but their effects must scale and add
                stream = self._calls.stream(self._key, index)
                result, used = self._calls.move(role, row, x, 0.0, stream, {draws.SCATTER: 3.0})
                once = self._calls.move(role, row, self._centre, 0.0, stream, {draws.SCATTER: 1.0})
                noise = once[0].ravel() - self._result(row, role, self._centre)
                expected = drawn - found.slopes[:, :count] @ z + 3 * noise
                plain = used[draws.NORMALS].equals(once[1][draws.NORMALS])
            else:
                result, used = self._calls.move(role, row, x, z, self._stream)
                plain = used[draws.NORMALS] <= usage.normals
            sizes = abs(found.offset) + abs(found.slopes) @ abs(np.concatenate([z, x]))
            for miss, size in zip(result.ravel() - expected, sizes + abs(expected), strict=True):
                plain = plain & (abs(miss) <= 1e-9 * size)
            self._totals[ERROR] += where(plain & (used[draws.FREE] < 1), 0.0, 1.0)
        return drawn

    def _verify_reading(self, row: Memory) -> None:
        with self._trace.when((row[layout.IS_READ] > 0) & (self._settings.verify > 0)):
            x = row[self._columns.path]
            density, (site, size) = self._sites.density(row, 0, x), self._site_at(row, x)
            # Where readings are very precise, the rounding of the state itself shows.
            aim = self._calls.message(row, self._columns.aim)
            size = size + sum(aim.weights * abs(aim.misses(x)) * (abs(aim.rows[:, :-1]) @ abs(x)))
            agrees = abs(density - site) <= 1e-7 * (1 + abs(site)) + 1e-13 * size
            self._totals[ERROR] += where(agrees, 0.0, 1.0)
