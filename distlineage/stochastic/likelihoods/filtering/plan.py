"""Where a walk over a forest keeps its particles, worked out once before any filter runs."""

from typing import NamedTuple

import numpy as np

from distlineage.compiled.tiles import TILE
from distlineage.lineages.forest import Forest
from distlineage.lineages.slots import assign_slots
from distlineage.stochastic.models.engine import Engine
from distlineage.stochastic.models.steps import step_size

# A guide settles after this many readings at the latest, which bounds the memory of its past.
MOST_REMEMBERED = 64


class Plan(NamedTuple):
    slot: np.ndarray  # per segment: which population holds its particles
    has_daughters: np.ndarray  # per segment
    last_of_mother: np.ndarray  # per division: after it starts, the mother's slot is free
    role: np.ndarray  # per division: COUNTED, REPEATED or STUB
    tree: np.ndarray  # per division: which of the given keys is hers
    label: np.ndarray  # per division: its number in the whole data set, which keys its draws


class Past(NamedTuple):
    """What two sisters' particles went through since they last settled; see `delayed.py`."""

    length: np.ndarray  # per sister: her number of entries
    reading: np.ndarray  # sister, entry: the reading that was weighed, if any
    states: np.ndarray  # sister, entry, lane, tiles: the remembered ones, after that
    resampled: np.ndarray  # sister, entry: whether there was any resampling just before it
    picks: np.ndarray  # sister, entry, particle: that resampling


class Workspace(NamedTuple):
    """Scratch memory. Lane 0 runs at the parameters asked for; a last lane steers resampling."""

    states: np.ndarray  # buffer, lane, tiles
    buffer: np.ndarray  # per slot, and last the spare one: its buffer in `states`
    every_slot: np.ndarray
    size: np.ndarray  # per slot: its particles, or 0 if it is free
    pending: np.ndarray  # per slot: resampling that has not been applied to its states yet
    is_pending: np.ndarray
    saved_weights: np.ndarray  # slot, lane, particle: log weights of a waiting mother
    log_weights: np.ndarray  # lane, particle; and then tiles of the engine's `chances`
    weights: np.ndarray  # per particle: those of one lane, up to a factor
    spare_weights: np.ndarray
    in_order: np.ndarray  # the picks that change nothing
    picks: np.ndarray  # per particle: the old one that she is, after the latest resampling
    spare_picks: np.ndarray
    step: np.ndarray  # packed, as a routine takes it
    next_row: np.ndarray  # per sister: that of her next move, in a derived guide's table
    past: Past


class Recording(NamedTuple):
    """What a run leaves for inspection. The filter fills only the arrays that are not empty."""

    effective: np.ndarray  # per reading: the effective particles after it
    states: np.ndarray  # per reading: tiles
    picks: np.ndarray  # per reading: the resampling after it
    inherited: np.ndarray  # per division, if pairwise: the mother's particles that it starts from
    picks_after: np.ndarray  # per division, if not: the resampling after it
    log_weights: np.ndarray  # per division: at its end
    ends: np.ndarray  # per segment: tiles

    @classmethod
    def empty(cls, forest: Forest, particles: int, width: int) -> "Recording":
        """For whole tiles of particles, or for part of one."""
        readings, divisions = len(forest.time), len(forest.mother)
        in_order = np.arange(particles, dtype=np.uint32)
        return cls(
            effective=np.zeros(0),
            states=np.zeros((readings, particles * width)),
            picks=np.tile(in_order, (readings, 1)),
            inherited=np.tile(in_order, (divisions, 1)),
            picks_after=np.tile(in_order, (divisions, 1)),
            log_weights=np.zeros((divisions, particles)),
            ends=np.zeros((2 * divisions, particles * width)),
        )


_NO_NUMBERS, _NO_PICKS = np.zeros((0, 0)), np.zeros((0, 0), np.uint32)
NOT_RECORDING = Recording(
    np.zeros(0), _NO_NUMBERS, _NO_PICKS, _NO_PICKS, _NO_PICKS, _NO_NUMBERS, _NO_NUMBERS
)


def make_plan(forest: Forest, role: np.ndarray, tree: np.ndarray, label: np.ndarray) -> Plan:
    return Plan(*assign_slots(forest.mother), role.copy(), tree.copy(), label.copy())


def make_workspace(
    forest: Forest, plan: Plan, engine: Engine, particles: int, lanes: int
) -> Workspace:
    """Pages that a small population never reaches are never made resident."""
    slots, room = int(plan.slot.max()) + 1, (particles // TILE + 2) * TILE
    longest = min(int((forest.stop - forest.first).max()), MOST_REMEMBERED)
    entries = longest + 2 if engine.revisit else 0
    return Workspace(
        states=np.zeros((slots + 1, lanes, room * engine.width)),
        buffer=np.arange(slots + 1),
        every_slot=np.arange(slots),
        size=np.zeros(slots, np.int64),
        pending=np.zeros((slots, room), np.uint32),
        is_pending=np.zeros(slots, bool),
        saved_weights=np.zeros((slots, lanes, room)),
        log_weights=np.zeros((lanes, room * (1 + engine.chances))),
        weights=np.zeros(room),
        spare_weights=np.zeros(room),
        in_order=np.arange(room, dtype=np.uint32),
        picks=np.zeros(room, np.uint32),
        spare_picks=np.zeros(room, np.uint32),
        step=np.zeros(step_size(forest, forest.value.shape[1])),
        next_row=np.zeros(2, np.int64),
        past=Past(
            length=np.zeros(2, np.int64),
            reading=np.zeros((2, entries), np.int64),
            states=np.zeros((2, entries, lanes, room * len(engine.remembered))),
            resampled=np.zeros((2, entries), bool),
            picks=np.zeros((2, entries, room), np.uint32),
        ),
    )
