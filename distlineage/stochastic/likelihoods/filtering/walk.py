"""What the filter has in hand at one division, and how it applies a routine to particles."""

from typing import NamedTuple

import numpy as np

from distlineage.compiled.jit import lean
from distlineage.compiled.resampling import extent
from distlineage.compiled.routines import call_routine
from distlineage.compiled.tiles import copy
from distlineage.lineages.forest import Forest
from distlineage.stochastic.likelihoods.filtering.plan import Plan, Recording, Workspace
from distlineage.stochastic.likelihoods.guide.moves import Moves
from distlineage.stochastic.likelihoods.guide.workspace import GuideWorkspace, take_in_hand
from distlineage.stochastic.models.engine import Engine, forget_chances

NO_ROW = -1


class Request(NamedTuple):
    """One evaluation."""

    pairwise: bool
    particles: np.ndarray  # per division
    hints: np.ndarray  # per reading, or for a derived guide per move; or empty
    thetas: np.ndarray  # per lane
    keys: np.ndarray  # one per tree, or one for all


class Requests(NamedTuple):
    """Several evaluations, for which a derived guide works out its messages together."""

    pairwise: bool
    particles: np.ndarray
    hints: np.ndarray
    thetas: np.ndarray  # those of each evaluation in turn
    keys: np.ndarray  # a row for each


class Walk(NamedTuple):
    """The filter at one division. Its records are borrowed, so that passing it on is cheap."""

    work: Workspace
    engine: Engine
    forest: Forest
    plan: Plan
    request: Request
    recording: Recording
    guide: GuideWorkspace
    moves: Moves
    division: int
    birth_row: int  # the division's first row in a derived guide's table, if there is one
    first_theta: int  # where the request's parameters come among those that the guide prepared


@lean
def apply(walk: Walk, address: int, slot: int, other: int, row: int, key: np.uint64) -> None:
    """Apply a routine to a population, in every lane. `other` is the slot of its second tile.

    A derived guide's routines take their `row` of its table in place of the step. The last lane
    steers, so it goes first, and the others get the chances with which it made its choices.
    """
    work, thetas = walk.work, walk.request.thetas
    for lane in range(len(thetas) - 1, -1, -1):
        states, others = work.states[work.buffer[slot], lane], work.states[work.buffer[other], lane]
        weights, count = work.log_weights[lane], work.size[slot]
        step = work.step
        if walk.guide.prepare and row != NO_ROW:
            take_in_hand(walk.guide, walk.first_theta + lane, row)
            step = walk.guide.in_hand
            if lane == len(thetas) - 1:
                forget_chances(walk.engine, weights, count)
            else:
                first, chances = extent(count, 1), extent(count, walk.engine.chances)
                copy(work.log_weights[-1, first:], weights[first:], chances)
        theta = thetas[lane][walk.forest.values_at[walk.division] :]
        call_routine(address, states, others, weights, count, theta, step, key)
