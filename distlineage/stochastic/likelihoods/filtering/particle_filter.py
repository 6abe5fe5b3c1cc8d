"""The particle filter for trees. It knows a model only by the addresses of its routines.

The likelihood of a tree is an integral over every cell's hidden history. A particle is one guess
at that history, simulated from the model, and its weight is the density of the readings so far
given that guess. The mean weight estimates the likelihood. Whenever the weights grow uneven the
particles are resampled, so that effort goes to guesses that still fit.

Sisters share what they got from their mother, so the filter takes one division at a time:
particles divide, and both sisters move through their readings in time order under one weight per
particle. The methods differ in what becomes of a cell while she waits for her own division.

- `pairwise` (Kuzmanovska's Algorithm 1) saves her weighted particles, and starts a new filter from
  them. Readings of her sister's descendants then cannot inform her, so more particles converge to
  an approximation (the paper's eq. 6). In return, subtrees can run on different workers.
- `unbiased` goes depth first, keeps her in every particle, and resamples her with the rest. This
  is one particle filter on the whole tree, so its mean is the likelihood.
- `independent-cells` is given every cell as a root, which a model's `restart` may start from her
  first reading. That reading is then not scored.
"""

import math
from typing import NamedTuple

import numpy as np

from distlineage.compiled import resampling
from distlineage.compiled.borrowing import borrow
from distlineage.compiled.jit import lean, lean_kernel, stage
from distlineage.compiled.resampling import extent, fill, gather, summarise
from distlineage.compiled.streams import subkey
from distlineage.compiled.tiles import TILE, call_routine, copy
from distlineage.lineages.forest import Forest
from distlineage.stochastic.likelihoods.filtering import populations
from distlineage.stochastic.likelihoods.filtering.plan import (
    MOST_REMEMBERED,
    STUB,
    Plan,
    Recording,
    Workspace,
)
from distlineage.stochastic.likelihoods.filtering.populations import add_loan, catch_up, resample
from distlineage.stochastic.likelihoods.guide.layout import HOLD
from distlineage.stochastic.likelihoods.guide.moves import Moves
from distlineage.stochastic.likelihoods.guide.workspace import GuideWorkspace, prepare_tree
from distlineage.stochastic.models.engine import Engine
from distlineage.stochastic.models.steps import describe_input, describe_reading

NEXT_INPUT, NO_ROW = -3, -1
BIRTH, TREE, VALUES = 2, 3, 4  # in a workspace's `row`, after the two sisters' next moves
# Labels of the keys within a division. Readings count up from FIRST_READING.
START, BORN, END, SETTLE, FIRST_READING = 0, 1, 3, 5, 7


class Request(NamedTuple):
    """One evaluation."""

    pairwise: bool
    particles: np.ndarray  # per division
    hints: np.ndarray  # per reading, or for a derived guide per move; or empty
    thetas: np.ndarray  # per lane
    keys: np.ndarray  # one per tree, or one for all


class Walk(NamedTuple):
    """All that one evaluation works with, borrowed so that passing it on is cheap."""

    work: Workspace
    engine: Engine
    forest: Forest
    plan: Plan
    request: Request
    recording: Recording
    board: GuideWorkspace
    moves: Moves


@lean
def _apply(walk: Walk, address: int, slot: int, other: int, row: int, key: np.uint64) -> None:
    """A derived guide's routines take their `row` of its table in place of the step."""
    work, thetas = walk.work, walk.request.thetas
    for lane in range(len(thetas)):
        states, others = work.states[work.buffer[slot], lane], work.states[work.buffer[other], lane]
        weights, count = work.log_weights[lane], work.size[slot]
        info = walk.board.tables[lane, row] if walk.board.prepare and row >= 0 else work.info
        theta = thetas[lane][work.row[VALUES] :]
        call_routine(address, states, others, weights, count, theta, info, key)


@lean
def _move(walk: Walk, segment: int, slot: int, reading: int, key: np.uint64) -> None:
    """Advance to a reading, or with `reading` at the segment's stop, to its end."""
    work, forest, request = walk.work, walk.forest, walk.request
    first, seen = forest.first[segment], reading < forest.stop[segment]
    now = forest.time[reading - 1] if reading > first else forest.start[segment]
    then = forest.time[reading] if seen else forest.end[segment]
    while seen or now < then:
        now = describe_input(work.info, forest, segment, now, then)
        if seen and now == then:
            hints = request.hints[:0] if walk.board.prepare else request.hints
            describe_reading(work.info, forest.value, hints, reading)
            seen = False
        _apply(walk, walk.engine.advance, slot, slot, work.row[segment % 2], key)
        work.row[segment % 2] += 1
        key = subkey(key, NEXT_INPUT)


@stage
def _start_root(walk: Walk, segment: int, slot: int, key: np.uint64) -> None:
    work, engine, forest, thetas = walk.work, walk.engine, walk.forest, walk.request.thetas
    count, first, now = work.size[slot], forest.first[segment], forest.start[segment]
    for lane in range(len(thetas)):
        fill(work.log_weights[lane], 0.0, count)
        fill(work.states[work.buffer[slot], lane], 0.0, extent(count, engine.width))
    describe_input(work.info, forest, segment, now, now)
    if first < forest.stop[segment]:
        describe_reading(work.info, forest.value, forest.value[:0], first)
        work.info[1] = forest.time[first] - now
    _apply(walk, engine.root, slot, slot, work.row[BIRTH], key)


@stage
def _inherit(walk: Walk, mother: int, slot: int, pairwise: bool, key: np.uint64) -> None:
    """Put the mother's particles in her first daughter's slot."""
    work, engine = walk.work, walk.engine
    count = work.size[slot]
    if pairwise:
        populations.choose(work, work.saved_weights[mother], work.size[mother], count, key, True)
        populations.take(work, mother, work.picks, count, engine.width, slot)
        return
    catch_up(work, mother, count, engine.width)
    for lane in range(len(work.log_weights)):
        origin = work.states[work.buffer[mother], lane]
        copy(origin, work.states[work.buffer[slot], lane], extent(count, engine.width))


@stage
def _divide(walk: Walk, slots: np.ndarray, loan_share: float, key: np.uint64) -> None:
    work, engine, thetas = walk.work, walk.engine, walk.request.thetas
    count = work.size[slots[0]]
    for lane in range(len(thetas)):
        first = work.states[work.buffer[slots[0]], lane]
        if engine.loan >= 0:
            resampling.scale_variable(first[engine.loan * TILE :], engine.width, loan_share, count)
        copy(first, work.states[work.buffer[slots[1]], lane], extent(count, engine.width))
    _apply(walk, engine.divide, slots[0], slots[1], work.row[BIRTH], key)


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
            resampling.copy_variable(source, engine.width, past[k * TILE :], kept, work.size[slot])


@lean
def _settle(walk: Walk, sister: int, slot: int, key: np.uint64) -> None:
    """Let the guide draw what it integrated out, then revisit each particle's own past."""
    work, engine, thetas = walk.work, walk.engine, walk.request.thetas
    value = walk.forest.value
    _apply(walk, engine.settle, slot, slot, NO_ROW, key)
    count, spare, kept = work.size[slot], len(work.buffer) - 1, len(engine.remembered)
    for i in range(count):
        work.picks[i] = i
    for entry in range(work.past_length[sister] - 1, -1, -1):
        if work.past_reading[sister, entry] >= 0:
            for lane in range(len(thetas)):
                past = work.past_states[sister, entry, lane]
                gather(past, work.picks, count, kept, work.states[work.buffer[spare], lane])
            describe_reading(work.info, value, value[:0], work.past_reading[sister, entry])
            _apply(walk, engine.revisit, slot, spare, NO_ROW, key)
        if work.past_moved[sister, entry]:
            resampling.follow(work.past_picks[sister, entry], work.picks, count)
    work.past_length[sister] = 0


@stage
def _live(
    walk: Walk, division: int, slots: np.ndarray, in_play: np.ndarray, key: np.uint64
) -> bool:
    """Move both sisters through their readings. Returns false if every particle fails."""
    work, engine, forest, recording = walk.work, walk.engine, walk.forest, walk.recording
    a, b, count = 2 * division, 2 * division + 1, work.size[slots[0]]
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
        _move(walk, a + sister, slot, reading, own_key)
        _apply(walk, engine.weigh, slot, slot, NO_ROW, own_key)
        if engine.revisit:
            _remember(work, engine, sister, slot)
        if engine.settle and (reading - first + 1) % MOST_REMEMBERED == 0:
            _settle(walk, sister, slot, subkey(own_key, SETTLE))
        if len(recording.effective):
            recording.effective[reading] = summarise(work.log_weights[0], count, work.weights)[2]
        more = next_a < forest.stop[a] or next_b < forest.stop[b]
        if engine.random_motion and more:
            if engine.switch >= 0 and count <= resampling.MOST_STRATIFIED:
                effective = populations.stratify(work, engine, slots, in_play, own_key)
            else:
                effective = resample(work, in_play, count, count, own_key)
            if effective == 0:
                return False
        if len(recording.states):
            copy(work.states[work.buffer[slot], 0], recording.states[reading], count * engine.width)
            copy(work.pending[slot], recording.picks[reading], count * work.is_pending[slot])
    return True


@stage
def _finish(walk: Walk, segment: int, key: np.uint64) -> None:
    """Take a sister from her last reading to her division."""
    engine, forest, plan = walk.engine, walk.forest, walk.plan
    sister, slot, stop = segment % 2, plan.slot[segment], forest.stop[segment]
    if plan.has_daughters[segment] or engine.settle or engine.loan >= 0:
        _wake(walk.work, engine, sister, slot, -1)
    if plan.has_daughters[segment]:
        _move(walk, segment, slot, stop, subkey(key, END + sister))
    if engine.settle:
        _settle(walk, sister, slot, subkey(key, SETTLE + sister))


@stage
def _begin(walk: Walk, division: int, key: np.uint64) -> None:
    """Fill the sisters' slots with their particles at birth."""
    work, engine, forest, plan, request = walk[:5]
    a, mother, role = 2 * division, forest.mother[division], plan.role[division]
    slots = plan.slot[a : a + 2]
    for sister in range(2):
        present = sister == 0 or forest.cell[a + 1] >= 0
        work.size[slots[sister]] = request.particles[division] if present else 0
        work.is_pending[slots[sister]], work.past_length[sister] = False, 0
    if walk.board.prepare:
        work.row[BIRTH] = walk.moves.first[division] - work.row[TREE]
        for sister in range(2):
            work.row[sister] = walk.moves.life[a + sister] - work.row[TREE]
    if mother >= 0:
        _inherit(walk, plan.slot[mother], slots[0], request.pairwise, key)
        if plan.last_of_mother[division]:
            work.size[plan.slot[mother]] = 0
        elif engine.hold and not request.pairwise:
            waiting = plan.slot[mother]
            _apply(walk, engine.hold, waiting, waiting, work.row[BIRTH] + HOLD, key)
    if role == STUB:
        return
    is_root = mother < 0
    if is_root:
        _start_root(walk, a, slots[0], subkey(key, START))
    else:
        # In one filter, a mother who divides again keeps her loan for that last division.
        passes_loan = request.pairwise or plan.last_of_mother[division]
        halved = work.size[slots[1]] and not walk.board.prepare  # a derived guide repays it at once
        share = (0.5 if halved else 1.0) if passes_loan else 0.0
        _divide(walk, slots, share, subkey(key, START))
        if not forest.newborn[a]:  # a mother that lives on always takes the second state
            first, second = slots[0], slots[1]
            work.buffer[first], work.buffer[second] = work.buffer[second], work.buffer[first]
    for sister in range(2):
        if engine.born and forest.newborn[a + sister] and (engine.restarts or not is_root):
            slot = slots[sister]
            _apply(walk, engine.born, slot, slot, work.row[sister], subkey(key, BORN + sister))
            work.row[sister] += 1


@stage
def _division(walk: Walk, division: int) -> float:
    """The log of this division's factor in the likelihood."""
    work, engine, forest, plan, request, recording = walk[:6]
    a, count = 2 * division, request.particles[division]
    slots = plan.slot[a : a + 2]
    tree = min(plan.tree[division], len(request.keys) - 1)
    key = subkey(request.keys[tree], plan.label[division])
    if engine.restarts and forest.first[a] + 1 >= forest.stop[a]:
        return 0.0
    _begin(walk, division, key)
    if plan.role[division] == STUB:
        return 0.0
    if len(recording.origin) and request.pairwise:
        copy(work.picks, recording.origin[division], count)
    in_play = slots if request.pairwise else work.every_slot
    if not _live(walk, division, slots, in_play, key):
        return -math.inf
    sisters = 2 if work.size[slots[1]] else 1
    for sister in range(sisters):
        _finish(walk, a + sister, key)
        if request.pairwise or not plan.has_daughters[a + sister]:
            add_loan(work, engine, slots[sister], -1.0, work.log_weights)
    term = populations.normalise(work, count)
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
        following = min(division + 1, len(request.particles) - 1)
        wanted = request.particles[following if forest.mother[following] >= 0 else division]
        effective = resample(work, work.every_slot, count, wanted, key)
        if len(recording.origin):
            chosen = 0 < effective < populations.RESAMPLE_BELOW * count
            copy(work.picks, recording.origin[division], count * chosen)
    return term


@stage
def _prepare(walk: Walk, tree: int) -> None:
    """Work out a derived guide's messages for the tree that begins here."""
    moves, request = walk.moves, walk.request
    walk.work.row[TREE] = moves.first[moves.heads[tree]]
    for lane in range(len(request.thetas)):
        theta = request.thetas[lane][walk.work.row[VALUES] :]
        prepare_tree(walk.board, lane, walk.forest, moves, tree, request.hints, theta, np.uint64(0))


@lean_kernel
def run_filter(
    work: Workspace,
    engine: Engine,
    forest: Forest,
    plan: Plan,
    request: Request,
    recording: Recording,
    board: GuideWorkspace,
    moves: Moves,
    terms: np.ndarray,
) -> None:
    """Fill `terms` with the log of each division's factor. A failure passes to what needs it."""
    given = borrow(work), borrow(engine), borrow(forest), borrow(plan), borrow(request)
    walk, tree = Walk(*given, borrow(recording), borrow(board), borrow(moves)), 0
    for division in range(len(terms)):
        mother, work.row[VALUES] = forest.mother[division], forest.values_at[division]
        if mother < 0 and board.prepare:
            _prepare(walk, tree)
            tree += 1
        if mother < 0:
            fill(work.size, 0, len(work.size))
            failed = False
        else:
            failed = terms[mother // 2 if request.pairwise else division - 1] == -math.inf
        if failed:
            terms[division] = -math.inf
        else:
            terms[division] = _division(walk, division)
