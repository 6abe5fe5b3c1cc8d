"""The particle filter for trees. It knows a model only by the addresses of its sweeps.

It takes one division at a time: particles divide, and the two sisters then move through their
readings in time order under one weight per particle, resampled whenever weights grow uneven.
The two methods differ in what becomes of a cell while she waits for her own division.

- `pairwise` saves her weighted particles, and starts a new filter from them. Later readings of
  her sister's descendants cannot then inform her: that is the approximation.
- `unbiased` keeps her in every particle, and resamples her with the rest. This is one particle
  filter on the whole tree, so its mean is the likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from distlineage.compiled.borrowing import borrow
from distlineage.compiled.jit import lean, lean_kernel, stage
from distlineage.compiled.streams import subkey
from distlineage.compiled.tiles import TILE, call_sweep, copy
from distlineage.data.forest import Forest
from distlineage.likelihood.plan import INLET, MOST_REMEMBERED, OUTLET, Plan, Recording, Workspace
from distlineage.likelihood.populations import (
    add_loan,
    catch_up,
    choose,
    normalise,
    resample,
    take,
)
from distlineage.likelihood.resampling import (
    copy_variable,
    extent,
    fill,
    follow,
    gather,
    scale_variable,
    summarise,
)
from distlineage.likelihood.stepping import describe_input, describe_reading
from distlineage.models.compiling import Engine

NEXT_INPUT = -3
# Labels of the keys within a division. Readings count up from FIRST_READING.
START, BORN, END, SETTLE, FIRST_READING = 0, 1, 3, 5, 7


class Request(NamedTuple):
    """One evaluation."""

    pairwise: bool
    particles: np.ndarray  # per division; the same throughout a tree unless pairwise
    hints: np.ndarray  # per reading, or empty
    thetas: np.ndarray  # per lane
    keys: np.ndarray  # one per tree, or one for all
    port: np.ndarray  # per division: where its particles lie in `cuts`
    cuts: np.ndarray  # what inlets read and outlets write; nan until then


@lean
def _sweep(
    work: Workspace, address: int, slot: int, other: int, thetas: np.ndarray, key: np.uint64
) -> None:
    for lane in range(len(thetas)):
        states, others = work.states[work.buffer[slot], lane], work.states[work.buffer[other], lane]
        weights, count = work.log_weights[lane], work.size[slot]
        call_sweep(address, states, others, weights, count, thetas[lane], work.info, key)


@lean
def _move(
    work: Workspace,
    engine: Engine,
    forest: Forest,
    request: Request,
    segment: int,
    slot: int,
    reading: int,
    key: np.uint64,
) -> None:
    """Advance to a reading, or with `reading` at the segment's stop, to its end."""
    first, seen = forest.first[segment], reading < forest.stop[segment]
    now = forest.time[reading - 1] if reading > first else forest.start[segment]
    then = forest.time[reading] if seen else forest.end[segment]
    while seen or now < then:
        now = describe_input(work.info, forest, segment, now, then)
        if seen and now == then:
            describe_reading(work.info, forest.value, request.hints, reading)
            seen = False
        _sweep(work, engine.advance, slot, slot, request.thetas, key)
        key = subkey(key, NEXT_INPUT)


@stage
def _cross_cut(work: Workspace, width: int, slot: int, cut: np.ndarray, role: int) -> None:
    """Copy a population and its weights to or from its place at a cut."""
    count = work.size[slot]
    size = extent(count, width)
    for lane in range(len(work.log_weights)):
        states, here = work.states[work.buffer[slot], lane], cut[lane * (size + count) :]
        if role == OUTLET:
            copy(work.log_weights[lane], here, count)
            copy(states, here[count:], size)
        else:
            copy(here, work.log_weights[lane], count)
            copy(here[count:], states, size)


@stage
def _start_root(
    work: Workspace,
    engine: Engine,
    forest: Forest,
    segment: int,
    slot: int,
    thetas: np.ndarray,
    key: np.uint64,
) -> None:
    count, first, now = work.size[slot], forest.first[segment], forest.start[segment]
    for lane in range(len(thetas)):
        fill(work.log_weights[lane], 0.0, count)
        fill(work.states[work.buffer[slot], lane], 0.0, extent(count, engine.width))
    describe_input(work.info, forest, segment, now, now)
    if first < forest.stop[segment]:
        describe_reading(work.info, forest.value, forest.value[:0], first)
        work.info[1] = forest.time[first] - now
    _sweep(work, engine.root, slot, slot, thetas, key)


@stage
def _inherit(
    work: Workspace, engine: Engine, mother: int, slot: int, pairwise: bool, key: np.uint64
) -> None:
    """Put the mother's particles in her first daughter's slot."""
    count = work.size[slot]
    if pairwise:
        choose(work, work.saved_weights[mother], work.size[mother], count, key, True)
        take(work, mother, work.picks, count, engine.width, slot)
        return
    catch_up(work, mother, count, engine.width)
    for lane in range(len(work.log_weights)):
        origin, target = (
            work.states[work.buffer[mother], lane],
            work.states[work.buffer[slot], lane],
        )
        copy(origin, target, extent(count, engine.width))


@stage
def _divide(
    work: Workspace,
    engine: Engine,
    slots: np.ndarray,
    loan_share: float,
    thetas: np.ndarray,
    key: np.uint64,
) -> None:
    count = work.size[slots[0]]
    for lane in range(len(thetas)):
        first = work.states[work.buffer[slots[0]], lane]
        if engine.loan >= 0:
            scale_variable(first[engine.loan * TILE :], engine.width, loan_share, count)
        copy(first, work.states[work.buffer[slots[1]], lane], extent(count, engine.width))
    _sweep(work, engine.divide, slots[0], slots[1], thetas, key)


@lean
def _wake(work: Workspace, engine: Engine, sister: int, slot: int, reading: int) -> None:
    """Bring a population up to date, and open an entry in its past if the guide keeps one."""
    count = work.size[slot]
    moved = catch_up(work, slot, count, engine.width)
    if engine.revisit:
        entry = work.past_length[sister]
        work.past_length[sister] += 1
        work.past_moved[sister, entry], work.past_reading[sister, entry] = moved, reading
        if moved:
            copy(work.pending[slot], work.past_picks[sister, entry], count)


@stage
def _remember(work: Workspace, engine: Engine, sister: int, slot: int) -> None:
    kept, entry = len(engine.remembered), work.past_length[sister] - 1
    for lane in range(len(work.log_weights)):
        states, past = work.states[work.buffer[slot], lane], work.past_states[sister, entry, lane]
        for k in range(kept):
            source = states[engine.remembered[k] * TILE :]
            copy_variable(source, engine.width, past[k * TILE :], kept, work.size[slot])


@lean
def _settle(
    work: Workspace,
    engine: Engine,
    value: np.ndarray,
    sister: int,
    slot: int,
    thetas: np.ndarray,
    key: np.uint64,
) -> None:
    """Let the guide draw what it integrated out, then revisit each particle's own past."""
    _sweep(work, engine.settle, slot, slot, thetas, key)
    count, spare, kept = work.size[slot], len(work.buffer) - 1, len(engine.remembered)
    for i in range(count):
        work.picks[i] = i
    for entry in range(work.past_length[sister] - 1, -1, -1):
        if work.past_reading[sister, entry] >= 0:
            for lane in range(len(thetas)):
                past = work.past_states[sister, entry, lane]
                gather(past, work.picks, count, kept, work.states[work.buffer[spare], lane])
            describe_reading(work.info, value, value[:0], work.past_reading[sister, entry])
            _sweep(work, engine.revisit, slot, spare, thetas, key)
        if work.past_moved[sister, entry]:
            follow(work.past_picks[sister, entry], work.picks, count)
    work.past_length[sister] = 0


@stage
def _live(
    work: Workspace,
    engine: Engine,
    forest: Forest,
    request: Request,
    recording: Recording,
    division: int,
    slots: np.ndarray,
    in_play: np.ndarray,
    key: np.uint64,
) -> bool:
    """Move both sisters through their readings. Returns false if every particle fails."""
    a, b, count, thetas = 2 * division, 2 * division + 1, work.size[slots[0]], request.thetas
    next_a, next_b = forest.first[a] + engine.restarts, forest.first[b]
    label = FIRST_READING
    while next_a < forest.stop[a] or next_b < forest.stop[b]:
        sister = int(
            next_a >= forest.stop[a]
            or (next_b < forest.stop[b] and forest.time[next_b] < forest.time[next_a])
        )
        reading, slot = next_b if sister else next_a, slots[sister]
        next_a, next_b, label = next_a + 1 - sister, next_b + sister, label + 1
        first, own_key = forest.first[a + sister], subkey(key, label)
        _wake(work, engine, sister, slot, reading)
        _move(work, engine, forest, request, a + sister, slot, reading, own_key)
        _sweep(work, engine.weigh, slot, slot, thetas, own_key)
        if engine.revisit:
            _remember(work, engine, sister, slot)
        if engine.settle and (reading - first + 1) % MOST_REMEMBERED == 0:
            _settle(work, engine, forest.value, sister, slot, thetas, subkey(own_key, SETTLE))
        if len(recording.effective):
            recording.effective[reading] = summarise(work.log_weights[0], count, work.weights)[2]
        more = next_a < forest.stop[a] or next_b < forest.stop[b]
        if engine.random_motion and more and resample(work, in_play, count, own_key) == 0:
            return False
        if len(recording.states):
            copy(work.states[work.buffer[slot], 0], recording.states[reading], count * engine.width)
            copy(work.pending[slot], recording.picks[reading], count * work.is_pending[slot])
    return True


@stage
def _finish(
    work: Workspace,
    engine: Engine,
    forest: Forest,
    plan: Plan,
    request: Request,
    segment: int,
    key: np.uint64,
) -> None:
    """Take a sister from her last reading to her division."""
    sister, slot, stop = segment % 2, plan.slot[segment], forest.stop[segment]
    thetas = request.thetas
    if plan.has_daughters[segment] or engine.settle or engine.loan >= 0:
        _wake(work, engine, sister, slot, -1)
    if plan.has_daughters[segment]:
        _move(work, engine, forest, request, segment, slot, stop, subkey(key, END + sister))
    if engine.settle:
        _settle(work, engine, forest.value, sister, slot, thetas, subkey(key, SETTLE + sister))


@stage
def _begin(
    work: Workspace,
    engine: Engine,
    forest: Forest,
    plan: Plan,
    request: Request,
    division: int,
    key: np.uint64,
) -> None:
    """Fill the sisters' slots with their particles at birth."""
    a, mother, role = 2 * division, forest.mother[division], plan.role[division]
    slots, thetas = plan.slot[a : a + 2], request.thetas
    for sister in range(2):
        present = sister == 0 or forest.cell[a + 1] >= 0
        work.size[slots[sister]] = request.particles[division] if present else 0
        work.is_pending[slots[sister]], work.past_length[sister] = False, 0
    if mother >= 0:
        _inherit(work, engine, plan.slot[mother], slots[0], request.pairwise, key)
        if plan.last_of_mother[division]:
            work.size[plan.slot[mother]] = 0
    if role in (INLET, OUTLET):
        _cross_cut(work, engine.width, slots[0], request.cuts[request.port[division] :], role)
    if role == OUTLET:
        return
    is_root = mother < 0 and role != INLET
    if is_root:
        _start_root(work, engine, forest, a, slots[0], thetas, subkey(key, START))
    else:
        # In one filter, a mother who divides again keeps her loan for that last division.
        passes_loan = request.pairwise or plan.last_of_mother[division]
        share = (0.5 if work.size[slots[1]] else 1.0) if passes_loan else 0.0
        _divide(work, engine, slots, share, thetas, subkey(key, START))
        if not forest.newborn[a]:  # a mother that lives on always takes the second state
            work.buffer[slots[0]], work.buffer[slots[1]] = (
                work.buffer[slots[1]],
                work.buffer[slots[0]],
            )
    for sister in range(2):
        if engine.born and forest.newborn[a + sister] and (engine.restarts or not is_root):
            slot = slots[sister]
            _sweep(work, engine.born, slot, slot, thetas, subkey(key, BORN + sister))


@stage
def _division(
    work: Workspace,
    engine: Engine,
    forest: Forest,
    plan: Plan,
    request: Request,
    recording: Recording,
    division: int,
) -> float:
    """The log of this division's factor in the likelihood."""
    a, count = 2 * division, request.particles[division]
    slots = plan.slot[a : a + 2]
    tree = min(plan.tree[division], len(request.keys) - 1)
    key = subkey(request.keys[tree], plan.label[division])
    if engine.restarts and forest.first[a] + 1 >= forest.stop[a]:
        return 0.0
    _begin(work, engine, forest, plan, request, division, key)
    if plan.role[division] == OUTLET:
        return 0.0
    if len(recording.origin):
        copy(work.picks, recording.origin[division], count)
    in_play = slots if request.pairwise else work.every_slot
    if not _live(work, engine, forest, request, recording, division, slots, in_play, key):
        return -math.inf
    sisters = 2 if work.size[slots[1]] else 1
    for sister in range(sisters):
        _finish(work, engine, forest, plan, request, a + sister, key)
        if request.pairwise or not plan.has_daughters[a + sister]:
            add_loan(work, engine, slots[sister], -1.0, work.log_weights)
    term = normalise(work, count)
    for sister in range(sisters):
        slot = slots[sister]
        if len(recording.ends):
            copy(work.log_weights[0], recording.log_weights[division], count)
            copy(
                work.states[work.buffer[slot], 0], recording.ends[a + sister], count * engine.width
            )
        if not plan.has_daughters[a + sister]:
            work.size[slot] = 0
        elif request.pairwise:
            for lane in range(len(work.log_weights)):
                copy(work.log_weights[lane], work.saved_weights[slot, lane], count)
            add_loan(work, engine, slot, 1.0, work.saved_weights[slot])
    if not request.pairwise:
        resample(work, work.every_slot, count, key)
    return term


@lean_kernel
def run_filter(
    work: Workspace,
    engine: Engine,
    forest: Forest,
    plan: Plan,
    request: Request,
    recording: Recording,
    terms: np.ndarray,
) -> None:
    """Fill `terms` with the log of each division's factor. A failure passes to what needs it."""
    scratch, model, trees, asked = borrow(work), borrow(engine), borrow(forest), borrow(request)
    for division in range(len(terms)):
        mother = forest.mother[division]
        if mother < 0:
            fill(work.size, 0, len(work.size))
            failed = plan.role[division] == INLET and np.isnan(request.cuts[request.port[division]])
        else:
            failed = terms[mother // 2 if request.pairwise else division - 1] == -math.inf
        if failed:
            terms[division] = -math.inf
        else:
            terms[division] = _division(scratch, model, trees, plan, asked, recording, division)
