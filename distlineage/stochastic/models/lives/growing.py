"""Simulation in which the model's rates decide when each cell divides or dies.

A cell meets her fate when the integral of her rates reaches an exponential draw. The integral goes
in steps that are short enough for the rates to change little. Each is first taken with her state
as it was, so that she can be moved to the very time of her fate, and is then corrected by the state
that she reached. The error is of second order in the step.
"""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distlineage.compiled.jit import kernel, lean
from distlineage.compiled.streams import subkey
from distlineage.compiled.tiles import TILE, call_routine
from distlineage.compiled.vector import unit_fraction
from distlineage.errors import InputError
from distlineage.lineages.fates import CENSORED, DIED, DIVIDED
from distlineage.lineages.forest import Forest, build_forest
from distlineage.lineages.lineages import Lineages
from distlineage.lineages.suitability import check_inputs
from distlineage.stochastic.models import routines
from distlineage.stochastic.models.engine import Engine, own_routine, simulator
from distlineage.stochastic.models.lives.movies import Movie
from distlineage.stochastic.models.lives.solved import solution_of
from distlineage.stochastic.models.lives.timed import rate_as_density
from distlineage.stochastic.models.protocol import Model
from distlineage.stochastic.models.routines import READING
from distlineage.stochastic.models.steps import describe_input, step_size

MOST_CELLS, MOST_READINGS = 2_000_000, 50_000_000
STEPS_A_LIFE, LARGEST_SHARE, LARGEST_CHANGE = 24, 0.1, 0.005  # the last two, of the integral
DONE, FULL, BAD_RATE = range(3)
TREE, MOTHER, BIRTH, END, FATE, FIRST_READING = range(6)  # columns of the table of cells


class Routines(NamedTuple):
    own: Engine  # its `weigh` draws a reading
    division: int
    death: int
    lifetime: int  # if not 0, it draws the end in place of the rates
    read_at_end: bool


class Room(NamedTuple):
    cells: np.ndarray
    waiting: np.ndarray  # a stack of newborns: mother, time of birth and state
    readings: np.ndarray  # time, and each channel
    counts: np.ndarray  # of those three, and last the draws made
    states: np.ndarray  # two tiles: the cell's, and her sister's
    info: np.ndarray
    out: np.ndarray


class Growth:
    def __init__(self, roots: Lineages, model: Model, values_at: np.ndarray | None) -> None:
        check_inputs(roots, model.inputs, model.name)
        self._roots, self._model, solution = roots, model, solution_of(model)
        self._forest, self._size = (
            build_forest(roots, values_at=values_at),
            4 * len(roots.parent) + 1024,
        )
        division, death = (
            0 if solution else own_routine(model, routines.log_density, rate_as_density(rate), 1)
            for rate in (model.division_rate, model.death_rate)
        )
        self._routines = Routines(
            simulator(model),
            division,
            death,
            own_routine(model, routines.observe, solution.lifetime if solution else None, 2),
            bool(solution and solution.read_at_end),
        )

    def grow(
        self, movie: Movie, theta: np.ndarray, rng: np.random.Generator, most: int = MOST_CELLS
    ) -> Lineages:
        """Raises `InputError` if there would be more than `most` cells."""
        key, model = rng.integers(0, 2**64, dtype=np.uint64), self._model
        if movie.budding and self._routines.lifetime:
            raise InputError(
                f'Cells of model {model.name!r} do not bud. Set `simulate.shape` to "tree".'
            )
        movie = movie._replace(interval=np.inf) if self._routines.read_at_end else movie
        frames = min(2 * movie.life, (movie.until - self._roots.birth).max()) / movie.interval
        cells, readings = min(self._size, most), int(self._size * (1 + frames))
        while True:
            room = self._room(cells, min(readings, MOST_READINGS))
            outcome = _grow(self._routines, self._forest, movie, np.array(theta), key, room)
            table, drawn = room.cells[: room.counts[0]], room.readings[: room.counts[2]]
            if outcome == BAD_RATE or not np.isfinite(drawn).all():
                what = "rate that is finite and not negative" if outcome else "finite reading"
                raise InputError(
                    f"Model {model.name!r} gave no {what} while its trees grew. "
                    + (model.on_failure or "Check the parameters.")
                )
            if outcome == DONE:
                self._size = max(self._size, 2 * len(table))
                return self._lineages(table, drawn)
            if len(drawn) == MOST_READINGS or (len(drawn) < readings and cells >= most):
                raise InputError(
                    f"The population explodes: it passed {len(table):,} cells and {len(drawn):,} "
                    f"readings, with {int(table[-1, TREE])} of {len(movie.until)} trees finished. "
                    "Lower `simulate.until` or `simulate.trees`, or set `simulate.shape` to "
                    '"branch".'
                )
            cells, readings = (
                (cells, 4 * readings)
                if len(drawn) == readings
                else (min(4 * cells, most), readings)
            )

    def _room(self, cells: int, readings: int) -> Room:
        width, channels = len(self._model.states), self._model.channels
        return Room(
            np.empty((cells, 6)),
            np.empty((cells, 2 + width)),
            np.empty((readings, 1 + channels)),
            np.zeros(4, np.int64),
            np.zeros((2, TILE * width)),
            np.zeros(step_size(self._forest, max(channels, 1))),
            np.zeros(TILE * max(channels, 2)),
        )

    def _lineages(self, table: np.ndarray, drawn: np.ndarray) -> Lineages:
        roots, tree, channels = self._roots, table[:, TREE].astype(np.int64), self._model.channels
        found = Lineages.from_arrays(
            group=roots.cells["group"].take(tree),
            cell=pa.array(np.arange(1, len(table) + 1)).cast(pa.string()),
            parent=table[:, MOTHER].astype(np.int64),
            birth=table[:, BIRTH].copy(),
            offsets=np.append(table[:, FIRST_READING], len(drawn)).astype(np.int64),
            time=drawn[:, 0].copy(),
            value=drawn[:, 1 : 1 + channels * bool(len(drawn))].copy(),
            channels=(
                ()
                if not len(drawn)
                else roots.channels
                if len(roots.channels) == channels
                else ["value"]
                if channels == 1
                else [str(c + 1) for c in range(channels)]
            ),
        )
        found = found.with_lives(table[:, END].copy(), table[:, FATE]).but(inputs=roots.inputs)
        if roots.has("condition"):
            return found.with_column("condition", roots.cells["condition"].take(tree))
        return found


def roots_of(data: Lineages) -> Lineages:
    """Each tree's first cell, with no readings."""
    none = pa.LargeListArray.from_arrays(np.zeros(len(data.roots) + 1, np.int64), np.zeros(0))
    cells = data.cells.take(data.roots)
    for name in ("time", "value"):
        cells = cells.set_column(cells.schema.get_field_index(name), cells.schema.field(name), none)
    return data.but(cells=cells)


@lean
def _next_key(room: Room, key: np.uint64) -> np.uint64:
    room.counts[3] += 1
    return subkey(key, room.counts[3])


@lean
def _rates(call: Routines, room: Room, theta: np.ndarray, age: float) -> tuple[float, float]:
    """Of division, and of any fate. They are negative if the model's are not valid."""
    x, out = room.states[0], room.out
    room.info[READING], out[0], out[1] = age, 0.0, 0.0
    if call.division:
        call_routine(call.division, x, x, out, 1, theta, room.info, np.uint64(0))
    if call.death:
        call_routine(call.death, x, x, out[1:], 1, theta, room.info, np.uint64(0))
    return out[0], out[0] + out[1] if min(out[0], out[1]) >= 0 else -1.0


@lean
def _mean_rate(
    call: Routines, room: Room, theta: np.ndarray, age: float, dt: float
) -> tuple[float, float]:
    """Over a step in which her state stays as it is, and the change between the Gauss points."""
    early = _rates(call, room, theta, age + dt * (0.5 - math.sqrt(1 / 12)))[1]
    late = _rates(call, room, theta, age + dt * (0.5 + math.sqrt(1 / 12)))[1]
    return (early + late) / 2 if min(early, late) >= 0 else -1.0, abs(late - early)


@lean
def _lost_at(movie: Movie, time_bin: int, wait: float) -> float:
    """The age at which she would be lost."""
    for k in range(len(movie.age_edges) - 1):
        rate, width = movie.lost[time_bin, k], movie.age_edges[k + 1] - movie.age_edges[k]
        if rate > 0 and wait < rate * width:
            return movie.age_edges[k] + wait / rate
        wait -= rate * width if rate > 0 else 0.0
    return math.inf


@lean
def _read(call: Routines, room: Room, theta: np.ndarray, now: float, key: np.uint64) -> bool:
    row = room.counts[2]
    if row == len(room.readings):
        return False
    call_routine(call.own.weigh, room.states[0], room.out, room.info, 1, theta, room.info, key)
    room.readings[row, 0], room.counts[2] = now, row + 1
    for channel in range(room.readings.shape[1] - 1):
        room.readings[row, 1 + channel] = room.out[channel * TILE]
    return True


@lean
def _bear(
    call: Routines,
    movie: Movie,
    room: Room,
    theta: np.ndarray,
    now: float,
    time_bin: int,
    key: np.uint64,
) -> bool:
    """Put her daughters on the stack. If she buds, she goes on with the second state."""
    x, other = room.states[0], room.states[1]
    call_routine(call.own.divide, x, other, room.info, 1, theta, room.info, _next_key(room, key))
    u, swap = unit_fraction(_next_key(room, key)), unit_fraction(_next_key(room, key)) < 0.5
    followed = (u > movie.followed[time_bin, 0]) + (u > movie.followed[time_bin, 1])
    for daughter in range(min(followed, 1) if movie.budding else followed):
        row, state = room.counts[1], room.states[0 if movie.budding else int(daughter != swap)]
        if row == len(room.waiting):
            return False
        room.waiting[row, 0], room.waiting[row, 1], room.counts[1] = (
            room.counts[0] - 1,
            now,
            row + 1,
        )
        for k in range(call.own.width):
            room.waiting[row, 2 + k] = state[k * TILE]
    for k in range(call.own.width):
        x[k * TILE] = other[k * TILE]
    return True


@lean
def _live(
    call: Routines, roots: Forest, movie: Movie, room: Room, theta: np.ndarray, key: np.uint64
) -> int:
    """The life of the last cell in the table, whose state is in the first tile."""
    cell, x, info = room.cells[room.counts[0] - 1], room.states[0], room.info
    tree, birth, bins = int(cell[TREE]), cell[BIRTH], len(movie.lost) - 1
    now, start, is_root = birth, roots.start[2 * tree], cell[MOTHER] < 0
    wait = -math.log(unit_fraction(_next_key(room, key)))
    end = min(
        movie.until[tree],
        birth + _lost_at(movie, min(int((birth - start) / movie.time_bin), bins), wait),
    )
    fate, by_rates = CENSORED, not call.lifetime
    if is_root and not math.isnan(movie.root_end[tree]):
        end, fate, by_rates = movie.root_end[tree], movie.root_fate[tree], False
    elif call.lifetime:
        call_routine(call.lifetime, x, room.out, info, 1, theta, info, _next_key(room, key))
        if birth + room.out[0] < end:
            end, fate = birth + room.out[0], int(room.out[TILE])
    elif (
        not call.division and birth + movie.life < end
    ):  # then divisions are as the design has them
        end, fate = birth + movie.life, DIVIDED
    passed = (birth - movie.first_frame[tree]) / movie.interval
    frame = max(math.ceil(passed) if is_root else math.floor(passed) + 1, 0)
    left, dt = -math.log(unit_fraction(_next_key(room, key))), movie.life
    while True:
        due = (
            movie.first_frame[tree] + frame * movie.interval
            if movie.interval < math.inf
            else math.inf
        )
        if now >= due:
            if not _read(call, room, theta, due, _next_key(room, key)):
                return FULL
            frame += 1
            continue
        if by_rates and left <= 0:
            division, total = _rates(call, room, theta, now - birth)
            u = unit_fraction(_next_key(room, key))
            end_now = DIVIDED if u * total < division or not call.death else DIED
            if end_now == DIED or not movie.budding:
                end, fate = now, end_now
            elif not _bear(
                call, movie, room, theta, now, min(int((now - start) / movie.time_bin), bins), key
            ):
                return FULL
            left = -math.log(unit_fraction(_next_key(room, key)))
        if now >= end:
            break
        then, rate = describe_input(info, roots, 2 * tree, now, min(due, end)), 0.0
        if by_rates:
            dt = min(2 * dt, movie.life / STEPS_A_LIFE)
            while True:
                step = min(dt, then - now)
                rate, change = _mean_rate(call, room, theta, now - birth, step)
                if (
                    rate * step <= LARGEST_SHARE and change * step <= LARGEST_CHANGE
                ) or dt < 1e-7 * movie.life:
                    break
                dt = step / 2
            if rate < 0:
                return BAD_RATE
            if rate * step >= left:
                step, left, rate = left / rate, 0.0, 0.0
            then = describe_input(
                info, roots, 2 * tree, now, then if step >= then - now else now + step
            )
        call_routine(call.own.advance, x, x, info, 1, theta, info, _next_key(room, key))
        if by_rates and left > 0:
            left -= (
                (rate + _mean_rate(call, room, theta, now - birth, then - now)[0])
                / 2
                * (then - now)
            )
        now = then
    cell[END], cell[FATE] = end, fate
    if call.read_at_end and not _read(call, room, theta, end, _next_key(room, key)):
        return FULL
    time_bin = min(int((end - start) / movie.time_bin), bins)
    return DONE if fate != DIVIDED or _bear(call, movie, room, theta, end, time_bin, key) else FULL


@kernel
def _grow(
    call: Routines, roots: Forest, movie: Movie, values: np.ndarray, key: np.uint64, room: Room
) -> int:
    """Depth first, which is the order that lineages are kept in."""
    x, info, counts = room.states[0], room.info, room.counts
    for tree in range(len(roots.mother)):
        theta, mother, birth = values[roots.values_at[tree] :], -1.0, roots.start[2 * tree]
        info[0] = birth
        call_routine(call.own.root, x, x, info, 1, theta, info, _next_key(room, key))
        while True:
            if counts[0] == len(room.cells):
                return FULL
            cell, counts[0] = room.cells[counts[0]], counts[0] + 1
            cell[TREE], cell[MOTHER], cell[BIRTH], cell[FIRST_READING] = (
                tree,
                mother,
                birth,
                counts[2],
            )
            outcome = _live(call, roots, movie, room, theta, key)
            if outcome != DONE:
                return outcome
            if not counts[1]:
                break
            counts[1] -= 1
            mother, birth = room.waiting[counts[1], 0], room.waiting[counts[1], 1]
            for k in range(call.own.width):
                x[k * TILE] = room.waiting[counts[1], 2 + k]
            if call.own.born:
                call_routine(call.own.born, x, x, info, 1, theta, info, _next_key(room, key))
    return DONE
