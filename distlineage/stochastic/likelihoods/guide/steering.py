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

If the readings leave several modes, each has its own messages, and their mean is the message. Each
particle then draws from one mode's law, which she picks by the mass that it has for her. She picks
the order of her daughters in the same way. Where links and readings are in doubt, the components of
a sum of messages take the place of modes.

Such choices are made with the chances of the lane that also decides the resampling. If a particle
chose differently in another lane, the noise of their estimates would no longer cancel.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from distlineage.compiled import vector
from distlineage.compiled.jit import inline
from distlineage.compiled.streams import lattice, subkey
from distlineage.compiled.tiles import TILE
from distlineage.compiled.tracing import (
    Memory,
    Number,
    clip,
    each,
    exp,
    finite,
    larger,
    log,
    sqrt,
    where,
)
from distlineage.messages import gaussian
from distlineage.messages.gaussian import Message
from distlineage.stochastic.likelihoods.guide import draws, layout
from distlineage.stochastic.likelihoods.guide.bins import within_bin
from distlineage.stochastic.likelihoods.guide.calls import Calls, Stream
from distlineage.stochastic.likelihoods.guide.structure import Structure

UNSTEERED = 0.15  # of the particles, if the function is ragged
LONGEST_STEP = 2.5  # of a normal draw, in one round of Gauss-Newton
UNHEEDING = 0.002  # the share of particles that pick an order of daughters blindly
# A twist is added to a weight and taken off again. Where a path has run away, its rounding error
# would otherwise outweigh the likelihood itself.
LARGEST_TWIST = 1e9


class Steering(NamedTuple):
    modes: int = 1
    some_unguided: bool = False  # whether the hints say so of any move

    def chances(self, structure: Structure) -> int:
        """How many a particle's move leaves for the other lanes: see `_Particle.agreed`."""
        if self.modes > 1:
            return 1 + self.modes
        return int(structure.either_order)


class _Particle(NamedTuple):
    key: Any
    index: Any
    chances: Memory  # a tile apart: of her daughters' order, and then of each mode

    def agreed(self, place: int, own: Any) -> Any:
        """The chance with which she chose in an earlier lane, or else her own."""
        earlier = self.chances[place * TILE]
        self.chances[place * TILE] = chance = where(earlier >= 0, earlier, own)
        return chance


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
    steering: Steering,
    populations: list[Memory],
    weights: Memory,
    count: Number,
    row: Memory,
    key: Number,
) -> None:
    """Each mode has two rows, from `row` on. The role "hold" only renews the twist."""
    by_mode = [row.at(2 * mode * calls.columns.width) for mode in range(steering.modes)]
    if calls.structure.has_doubts:  # the components of a sum lie within the row
        by_mode = [
            row.at(int(ahead[0] - calls.columns.ahead[0, 0])) for ahead in calls.columns.aheads
        ]
    given = populations, weights, count, key, steering.chances(calls.structure)
    if not steering.some_unguided:
        _move_all(calls, role, row, by_mode, *given)
        return
    is_unguided = row[calls.columns.unguided] > 0
    for condition, modes in ((is_unguided, []), (~is_unguided, by_mode)):
        with calls.trace.when(condition):
            _move_all(calls, role, row, modes, *given)


def _move_all(
    calls: Calls,
    role: str,
    row: Memory,
    modes: list[Memory],
    populations: list[Memory],
    weights: Memory,
    count: Number,
    key: Number,
    chances: int,
) -> None:
    trace, width = calls.trace, len(calls.model.states)
    # After those for the function's own uniforms, one picks the order and one the mode.
    slots = range(0 if role == "hold" else calls.structure.usage(role).uniforms + 2)
    lattices = [trace.call(slot_lattice, key, slot) for slot in slots]
    tiles = ((count + TILE - 1) / TILE).whole()
    with trace.loop(tiles) as tile:
        left = count - tile * TILE
        with trace.loop(where(left < TILE, left, TILE).whole(), vectorised=True) as lane:
            particle = tile * TILE + lane
            places = [states.at(tile * (TILE * (width + 1)) + lane) for states in populations]
            states, weight = places[0][np.arange(width) * TILE][None], 0.0
            if role != "hold":
                evens = [trace.call(lattice_point, *points, particle)[0] for points in lattices]
                is_in_doubt = role == "born" and calls.structure.wrong_links
                move = _born_in_doubt if is_in_doubt else _moved
                her = _Particle(key, particle, weights.at((tiles + tile * chances) * TILE + lane))
                states, weight = move(calls, role, row, modes, states[0], evens, her)
            weight = weight - places[0][width * TILE]
            for output, (place, state) in enumerate(zip(places, states, strict=False)):
                rows = [calls.rows(mode, role)[output] for mode in modes]
                twist = _twist(calls, row, rows, state, is_on_a_path=role != "hold")
                place[np.arange(width + 1) * TILE] = np.append(state, twist)
                weight = weight + twist
            total = weights[particle] + weight
            weights[particle] = where(total < np.inf, total, -np.inf)  # nan counts as impossible


def _has_other_flags(calls: Calls, row: Memory, state: np.ndarray) -> Any:
    """Than the path has at this row."""
    columns = calls.columns
    path = columns.snapped(row[columns.after[0]])
    return sum(abs(state[columns.free[k]] - path[k]) for k in columns.flags) > 0


def _is_wary(calls: Calls) -> bool:
    """Whether the other order of daughters is held to be no likelier than the path's."""
    return calls.structure.order_sets_flags and not calls.structure.has_doubts


def _twist(
    calls: Calls, row: Memory, modes: list[Memory], state: np.ndarray, is_on_a_path: bool = True
) -> Any:
    if not modes:
        return 0.0
    columns = calls.columns
    aheads = [calls.message(mode, columns.ahead, columns.regime_of(state)) for mode in modes]
    logs = [ahead.at(state[columns.free]) for ahead in aheads]
    for k, mode in enumerate(modes if is_on_a_path and _is_wary(calls) else ()):
        (height,) = mode[columns.height]
        logs[k] = where(_has_other_flags(calls, mode, state) & (logs[k] > height), height, logs[k])
    # An absent sister must get no twist, as nothing would take it back. So modes are averaged.
    copies = 1 if calls.structure.has_doubts else len(logs)
    twist = row[layout.TRUST] * (_shares(logs)[1] - np.log(copies))
    return where(finite(twist), clip(twist, LARGEST_TWIST), 0.0)


def _born_in_doubt(
    calls: Calls,
    role: str,
    row: Memory,
    modes: list[Memory],
    x: np.ndarray,
    evens: list[Any],
    her: _Particle,
) -> tuple[np.ndarray, Any]:
    """She is moved both as her mother's child and as a root, and keeps one, by their weights."""
    moves = [_moved(calls, way, row, modes, x, evens, her) for way in (role, "root")]
    twists = [_twist(calls, row, modes, states[0]) for states, _ in moves]
    logs = row[calls.columns.doubt] + [weight for _, weight in moves] + twists
    (_, share), total = _shares(list(logs))
    is_wrong = evens[0] < share
    return where(is_wrong, moves[1][0], moves[0][0]), total - where(is_wrong, twists[1], twists[0])


def _shares(logs: list[Any]) -> tuple[list[Any], Any]:
    """Each one's share of the sum of their exponentials, and the log of that sum."""
    if len(logs) == 1:
        return [1.0], logs[0]
    logs = [where(abs(value) < 1e300, value, -1e300) for value in logs]
    top = reduce(larger, logs)
    masses = [exp(value - top) for value in logs]
    total = sum(masses)
    return [mass * (1 / total) for mass in masses], where(top > -1e300, top + log(total), np.nan)


def _either(condition: Any, then: Message, otherwise: Message) -> Message:
    return Message(*(where(condition, a, b) for a, b in zip(then, otherwise, strict=True)))


def _log_mass(law: Message) -> Any:
    return law.level - 0.5 * log(np.prod(law.weights, initial=1.0))


def _moved(
    calls: Calls,
    role: str,
    row: Memory,
    modes: list[Memory],
    x: np.ndarray,
    evens: list[Any],
    her: _Particle,
) -> tuple[np.ndarray, Any]:
    """With no `modes` it is not steered."""
    key, particle = her.key, her.index
    usage, (*evens, for_order, for_mode) = calls.structure.usage(role), evens
    regime = 0.0 if role == "root" else calls.columns.regime_of(x)
    uniforms, stretch = _uniforms(calls, row, regime, evens) if modes else (np.array(evens), 1.0)
    noise = np.array(
        [calls.trace.call(draws.normal_at, key, particle, k)[0] for k in range(usage.normals)]
    )
    chance, z, squares = row[layout.SWAP] if role == "divide" else 0.0, noise, 0.0

    def move_with(swapped: Any) -> _Move:
        if not usage.tosses:
            return _Move(calls, role, row, x, calls.stream(key, particle, uniforms), swapped)
        # Then it is the half that the function's own uniform lies in which is chosen.
        blind, within = (_plain_uniform(calls, key, particle, label) for label in (-5, -6))
        stream = calls.stream(key, particle, 0.5 * within + where(swapped, 0.5, 0.0))
        return _Move(calls, role, row, x, stream, blind < row[layout.SWAP])

    chance = 0.5 if usage.tosses else chance
    swapped = role == "divide" and for_order < chance
    if modes and role == "divide" and calls.structure.either_order:
        laws, swapped, ratio = _ordered(calls, move_with, modes, chance, for_order, her)
        move, stretch = move_with(swapped), stretch * ratio
    else:
        move = move_with(swapped)
        laws = [move.law_of_normals(mode) for mode in modes if usage.normals]
    if modes and usage.normals:
        shares, law, passed = _shares([_log_mass(law) for law in laws])[0], laws[0], 0.0
        if len(laws) > 1 and not calls.structure.has_doubts:  # whose components vary with the lane
            shares = [her.agreed(1 + mode, share) for mode, share in enumerate(shares)]
        for share, other in zip(shares, laws[1:], strict=False):
            law = _either(for_mode > (passed := passed + share), other, law)
        if usage.ragged:
            z, density = _defended(law, noise, _plain_uniform(calls, key, particle, -4))
        else:
            z, density = _thickened(law, noise, row[layout.TAILS])
        usable = finite([*z, density[0], 1 / density[1]])
        z, stretch = where(usable, z, noise), stretch * where(usable, density[1], 1.0)
        squares = where(usable, density[0] - sum(z * z), 0.0)
        if len(laws) > 1:
            stretch = stretch * _share_in_mixture(law, laws, shares, z)
    states, used = move.made(z)
    return states, 0.5 * squares + log(stretch) + used[draws.WEIGHT]


def _plain_uniform(calls: Calls, key: Any, particle: Any, label: int) -> Any:
    word = calls.trace.call(draws.word_at, key, particle, label)[0]
    return calls.trace.call(lattice_point, word, 0, 0)[0]


def _ordered(
    calls: Calls,
    move_with: Callable[[Any], "_Move"],
    modes: list[Memory],
    chance: Any,
    uniform: Any,
    her: _Particle,
) -> tuple[list[Message], Any, Any]:
    """Picks whether the daughters are swapped. Gives each mode's law then, and the weight."""
    kept, traded = (
        [move.law_of_normals(mode) for mode in modes] for move in map(move_with, (False, True))
    )
    if _is_wary(calls):
        first = move_with(False).made(np.zeros(calls.structure.usage("divide").normals))[0][0]
        for k, mode in enumerate(modes):
            lead = _log_mass(kept[k]) - _log_mass(traded[k])
            is_other = _has_other_flags(calls, mode, first)
            kept[k] = kept[k]._replace(
                level=kept[k].level - where(is_other, larger(lead, 0.0), 0.0)
            )
            traded[k] = traded[k]._replace(
                level=traded[k].level - where(is_other, 0.0, larger(-lead, 0.0))
            )
    masses = [_shares([_log_mass(law) for law in laws])[1] for laws in (kept, traded)]
    (_, share), total = _shares([masses[0] + log(1 - chance), masses[1] + log(chance)])
    share = where(finite(total), (1 - UNHEEDING) * share + UNHEEDING * chance, chance)
    swapped = uniform < (share := her.agreed(0, share))
    laws = [_either(swapped, *pair) for pair in zip(traded, kept, strict=True)]
    return laws, swapped, where(swapped, chance / share, (1 - chance) / (1 - share))


def _share_in_mixture(picked: Message, laws: list[Message], shares: list[Any], z: Any) -> Any:
    """The density of these draws under the law that was picked, over that under the mixture."""

    def height(law: Message) -> Any:
        return 0.5 * (log(np.prod(law.weights)) - law.squares(law.misses(z)))

    own = height(picked)
    parts = zip(shares, laws, strict=True)
    mixed = sum(where(share > 0, share * exp(height(law) - own), 0.0) for share, law in parts)
    return where(mixed > 0, 1 / mixed, 1.0)


def _thickened(law: Message, noise: np.ndarray, tails: Any) -> tuple[np.ndarray, Any]:
    """A draw, and (a, b) such that its density is exp(-a / 2) / b, less the usual constant."""
    cubic = tails * (1 - 1 / law.weights)  # a law falls short in the tails only where it is narrow
    narrowing = 1 / (1 + 2 * cubic)
    z = gaussian.solved(law, noise=narrowing * noise * (1 + cubic * noise * noise))
    slope = np.prod(narrowing * (1 + 3 * cubic * noise * noise) / each(sqrt, law.weights))
    return z, (sum(noise * noise), slope)


def _defended(law: Message, noise: np.ndarray, uniform: Any) -> tuple[np.ndarray, Any]:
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

    def __init__(
        self, calls: Calls, role: str, row: Memory, x: np.ndarray, stream: Stream, swapped: Any
    ) -> None:
        self._swapped = swapped
        self._calls, self._role, self._given = calls, role, (role, row, x)
        self._stream, self._usage = stream, calls.structure.usage(role)
        if self._usage.pooled:
            # With no scatter, how many draws it makes cannot depend on them.
            used = calls.move(*self._given, 0.0, stream, {draws.SCATTER: draws.ONLY_SUMMED})[1]
            kind = draws.Chosen(self._usage, smooth=False)
            self._share = each(lambda n: where(n > 0, 1 / sqrt(n), 0.0), used[kind.counts])
            self._sums = used[kind.sums] * self._share
            self._told = {draws.SCATTER: 1.0, draws.LIMIT: sum(used[kind.counts])}

    def made(self, z: np.ndarray) -> tuple[np.ndarray, Memory]:
        if self._usage.pooled:
            shifts = (z - self._sums) * self._share
            states, used = self._calls.move(*self._given, shifts, self._stream, self._told)
        else:
            states, used = self._calls.move(*self._given, z, self._stream)
        return where(self._swapped, states[::-1], states), used

    def law_of_normals(self, mode: Memory) -> Message:
        """Under the messages in one mode's rows."""
        calls, columns, count = self._calls, self._calls.columns, self._usage.normals
        rounds, z = self._usage.rounds, np.zeros(count, object)
        nudge = 1.0 if rounds == 1 else 1e-3
        if rounds > 1 and calls.structure.smooth and not self._usage.pooled:
            z = (self._given[1] if calls.structure.has_doubts else mode)[columns.normals[:count]]
            if self._role == "divide":  # the path's draws may be for the other order
                rounds += 1
        for _ in range(rounds):
            base = self.made(z)[0]
            slopes = np.zeros((*base.shape, count), object)
            for k, move in enumerate(np.eye(count)):
                slopes[..., k] = (self.made(z + nudge * move)[0] - base) * (1 / nudge)
            aims = []
            for output, output_row in enumerate(calls.rows(mode, self._role)):
                aim = calls.message(output_row, columns.aim, columns.regime_of(base[output]))
                state, slope = base[output, columns.free], slopes[output, columns.free]
                aims.append(aim.through(state - slope @ z, slope))
            law = gaussian.product(gaussian.standard_normal(count, count), *aims)
            z = z + each(lambda change: clip(change, LONGEST_STEP), gaussian.solved(law) - z)
        return law
