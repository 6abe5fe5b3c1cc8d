"""Move particles under the messages, by choosing the draws that the model's function will get.

For each particle, any uniform draws come first, from a proposal that was learned for this move.
With those fixed, the function is tried with its normal draws nudged in turn, which shows where they
would take this very particle. The message at that place then gives the draws a Gaussian law, from
which they are drawn, with tails that may be thickened. The function is called with them, and the
weight is their density under the model over that under the proposal.

Steering towards later readings lowers a particle's weight now, and raises it only when those are
reached. Resampling would kill it in between. So the filter is twisted: each particle's weight is
multiplied by the message about the later readings at its new state. The particle carries the log of
that twist as its last number, and its next move divides it out again.
"""

from typing import Any

import numpy as np

from distlineage.compiled import vector
from distlineage.compiled.jit import inline
from distlineage.compiled.streams import lattice, subkey
from distlineage.compiled.tiles import TILE
from distlineage.compiled.tracing import Memory, Number, clip, each, exp, finite, log, sqrt, where
from distlineage.messages import gaussian
from distlineage.stochastic.likelihoods.guide import draws, layout
from distlineage.stochastic.likelihoods.guide.bins import within_bin
from distlineage.stochastic.likelihoods.guide.calls import Calls, Stream

UNSTEERED = 0.15  # of the particles, if the function is ragged
LONGEST_STEP = 2.5  # of a normal draw, in one round of Gauss-Newton


def _even_steps(rows: int = 48, tried: int = 3000, reach: int = 64) -> np.ndarray:
    """Pairs of steps (a, b) whose multiples fill the square evenly.

    A wave (h, k) averages out over n multiples as 1 / (n |h a + k b|), taken modulo 1, and its
    share in a step function falls as 1 / (h k). The pairs that leave least of all waves are kept.
    """
    steps = np.random.Generator(np.random.Philox(0)).random((tried, 2))
    h, k = np.mgrid[: reach + 1, -reach : reach + 1].reshape(2, -1)
    order = np.maximum(h, 1) * np.maximum(np.abs(k), 1)
    for most, kept in ((reach // 8, 8 * rows), (reach, rows)):
        waves = (order <= most) & ((h > 0) | (k > 0))
        phases = steps @ np.array([h[waves], k[waves]])
        left = 1 / np.square(order[waves]) / (np.square(phases - phases.round()) + 1e-6)
        steps = steps[np.argsort(left.sum(axis=1))[:kept]]
    return (steps * 2.0**63).astype(np.uint64) << np.uint64(1)


EVEN_STEPS = _even_steps()


@inline
def slot_lattice(key: np.uint64, slot: Any) -> tuple[np.uint64, np.uint64]:
    """Steps differ from move to move, or a particle's successive draws would lie on a line."""
    shift, step = lattice(subkey(key, slot))
    row = subkey(key, -1) % np.uint64(len(EVEN_STEPS))
    return shift, EVEN_STEPS[row, int(slot)] + (step >> np.uint64(13)) if slot < 2 else step


@inline
def lattice_point(shift: np.uint64, step: np.uint64, particle: np.uint64) -> float:
    """Uniform for each particle, and evenly spread across them."""
    return vector.unit_fraction(shift + step * particle)


def steer(
    calls: Calls,
    role: str,
    populations: list[Memory],
    weights: Memory,
    count: Number,
    row: Memory,
    key: Number,
) -> None:
    """The role "hold" makes no move, and only renews the twist."""
    trace, width = calls.trace, len(calls.model.states)
    slots = range(0 if role == "hold" else calls.structure.usage(role).uniforms)
    lattices = [trace.call(slot_lattice, key, slot) for slot in slots]
    with trace.loop(((count + TILE - 1) / TILE).whole()) as tile:
        left = count - tile * TILE
        with trace.loop(where(left < TILE, left, TILE).whole(), vectorised=True) as lane:
            particle = tile * TILE + lane
            places = [states.at(tile * (TILE * (width + 1)) + lane) for states in populations]
            x = places[0][np.arange(width) * TILE]
            evens = [trace.call(lattice_point, *points, particle)[0] for points in lattices]
            states, weight = (
                (x[None], 0.0)
                if role == "hold"
                else _moved(calls, role, row, x, evens, key, particle)
            )
            weight = weight - places[0][width * TILE]
            for output, place, state in zip(calls.rows(row, role), places, states, strict=False):
                ahead = calls.message(output, calls.columns.ahead, calls.columns.regime_of(state))
                twist = row[layout.TRUST] * ahead.at(state[calls.columns.free])
                twist = where(finite(twist), twist, 0.0)
                place[np.arange(width + 1) * TILE] = np.append(state, twist)
                weight = weight + twist
            total = weights[particle] + weight
            weights[particle] = where(total < np.inf, total, -np.inf)  # nan counts as impossible


def _moved(
    calls: Calls, role: str, row: Memory, x: np.ndarray, evens: list[Any], key: Any, particle: Any
) -> tuple[np.ndarray, Any]:
    usage = calls.structure.usage(role)
    regime = 0.0 if role == "root" else calls.columns.regime_of(x)
    uniforms, stretch = _uniforms(calls, row, regime, evens)
    stream = calls.stream(key, particle, uniforms)
    move = _Move(calls, role, row, x, stream)
    z, squares = np.zeros(0, object), 0.0
    if usage.normals:
        law = move.law_of_normals()
        noise = np.array(
            [calls.trace.call(draws.normal_at, key, particle, k)[0] for k in range(usage.normals)]
        )
        if usage.ragged:
            word = calls.trace.call(draws.word_at, key, particle, -4)[0]
            z, density = _defended(law, noise, calls.trace.call(lattice_point, word, 0, 0)[0])
        else:
            z, density = _thickened(law, noise, row[layout.TAILS])
        usable = finite([*z, density[0], 1 / density[1]])
        z, stretch = where(usable, z, noise), stretch * where(usable, density[1], 1.0)
        squares = where(usable, density[0] - sum(z * z), 0.0)
    states, used = move.made(z)
    return states, 0.5 * squares + log(stretch) + used[draws.WEIGHT]


def _thickened(law: gaussian.Message, noise: np.ndarray, tails: Any) -> tuple[np.ndarray, Any]:
    """A draw, and (a, b) such that its density is exp(-a / 2) / b, less the usual constant."""
    cubic = tails * (1 - 1 / law.weights)  # a law falls short in the tails only where it is narrow
    narrowing = 1 / (1 + 2 * cubic)
    z = gaussian.solved(law, noise=narrowing * noise * (1 + cubic * noise * noise))
    slope = np.prod(narrowing * (1 + 3 * cubic * noise * noise) / each(sqrt, law.weights))
    return z, (sum(noise * noise), slope)


def _defended(law: gaussian.Message, noise: np.ndarray, uniform: Any) -> tuple[np.ndarray, Any]:
    """The same, but some particles are left unsteered, so that no draws are out of reach."""
    steered = gaussian.solved(law, noise=noise)
    z = where(uniform < UNSTEERED, noise, steered)
    squares = sum(z * z)
    ratio = exp(clip(0.5 * (squares - law.squares(law.misses(z))), 600.0)) * sqrt(
        np.prod(law.weights)
    )
    return z, (where(finite(steered), squares, np.nan), 1 / (UNSTEERED + (1 - UNSTEERED) * ratio))


def _uniforms(calls: Calls, row: Memory, regime: Any, evens: list[Any]) -> tuple[np.ndarray, Any]:
    """As `bins.py` proposes them. Also returns their weight."""
    columns, uniforms, stretch = calls.columns, [], 1.0
    for slot, even in enumerate(evens):
        bin_ = (even * layout.BINS).whole()
        first = int(columns.knots[0, slot, 0])
        knots = row.at((bin_ + regime * float(columns.knots[0].size)).whole() + first)
        u, slope = calls.trace.call(within_bin, knots[0], knots[1], even * layout.BINS - bin_)
        uniforms.append(where(u < 1, u, 1 - 2.0**-53))
        stretch = stretch * slope * layout.BINS
    return np.array(uniforms, object), stretch


class _Move:
    """One particle's move, as a function of its steered normals."""

    def __init__(self, calls: Calls, role: str, row: Memory, x: np.ndarray, stream: Stream) -> None:
        self._calls, self._role, self._row, self._given = calls, role, row, (role, row, x)
        self._stream, self._usage = stream, calls.structure.usage(role)
        if self._usage.pooled:
            # With no scatter, how many draws it makes cannot depend on them.
            used = calls.move(*self._given, 0.0, stream, {draws.SCATTER: draws.ONLY_SUMMED})[1]
            kind = draws.Chosen(self._usage, smooth=False)
            self._share = each(lambda n: where(n > 0, 1 / sqrt(n), 0.0), used[kind.counts])
            self._sums = used[kind.sums] * self._share
            self._told = {draws.SCATTER: 1.0, draws.LIMIT: sum(used[kind.counts])}

    def made(self, z: np.ndarray) -> tuple[np.ndarray, Memory]:
        if not self._usage.pooled:
            return self._calls.move(*self._given, z, self._stream)
        shifts = (z - self._sums) * self._share
        return self._calls.move(*self._given, shifts, self._stream, self._told)

    def law_of_normals(self) -> gaussian.Message:
        calls, columns, (count, rounds) = (
            self._calls,
            self._calls.columns,
            (self._usage.normals, self._usage.rounds),
        )
        z, nudge = np.zeros(count, object), 1.0 if rounds == 1 else 1e-3
        if rounds > 1 and calls.structure.smooth and not self._usage.pooled:
            z = self._row[columns.normals[:count]]
        for _ in range(rounds):
            base = self.made(z)[0]
            nudged = [
                (self.made(z + nudge * move)[0] - base) * (1 / nudge) for move in np.eye(count)
            ]
            aims = []
            for output, output_row in enumerate(calls.rows(self._row, self._role)):
                slopes = np.column_stack([slope[output, columns.free] for slope in nudged])
                aim = calls.message(output_row, columns.aim, columns.regime_of(base[output]))
                aims.append(aim.through(base[output, columns.free] - slopes @ z, slopes))
            law = gaussian.product(gaussian.standard_normal(count, count), *aims)
            z = z + each(lambda change: clip(change, LONGEST_STEP), gaussian.solved(law) - z)
        return law
