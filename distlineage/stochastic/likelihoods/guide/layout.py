"""The columns of a tree's table of moves.

A row is one call of a model's function; a division has two, one for each daughter. Its first
columns say what the move is, and are the same for every model. The hints follow, which were learned
near the posterior and are kept. The rest is worked out for each evaluation. A regime is one setting
of all the model's switches, and messages are about the other states, a message for each regime.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from distlineage.compiled.tracing import where
from distlineage.stochastic.likelihoods.guide.messages import packed_size
from distlineage.stochastic.likelihoods.guide.structure import MOVES, Structure
from distlineage.stochastic.models import routines
from distlineage.stochastic.models.lives.timed import first_measured
from distlineage.stochastic.models.protocol import Model

# A row's kind of move, the row whose state it starts from, whether a reading follows it, and two
# of the guide's settings. From STEP on, the row is laid out as the `info` of any routine is.
KIND, SOURCE, IS_READ, TAILS, TRUST, STEP = range(6)
TIME, DT, READING = STEP, STEP + 1, STEP + routines.READING
ROOT, DIVIDE, BORN, ADVANCE, IDLE = range(5)  # the kinds
HOLD = 2  # the row of a division that has what its mother still waits for
BINS = 16  # of the proposal for a uniform draw


class Typical(NamedTuple):
    """Where each state usually lies, and how widely it varies."""

    centre: Any
    scale: Any


class Columns:
    def __init__(self, model: Model, structure: Structure) -> None:
        self.structure, self.width = structure, READING
        self.free = np.flatnonzero([not levels for levels in structure.levels])
        self.regimes = np.array(
            list(itertools.product(*(own or [0.0] for own in structure.levels)))
        )
        size, regimes, smooth = len(self.free), len(self.regimes), structure.smooth
        self.size, message = size, packed_size(size, size)
        self.slots = max(usage.uniforms for usage in structure.usages)
        self.reading, self.inputs = self._take(model.channels), self._take(max(model.inputs, 1))
        self.measured = self.reading[first_measured(model) :]
        self.first_hint = self.width
        self.after = self._take(
            regimes, size
        )  # where the move leads: readings are linearised there
        self.before = self._take(size * smooth)  # where it starts, and its normal draws
        self.normals = self._take(smooth * max(self.tracked(role) for role in MOVES))
        # Per channel: the log of a factor on the site's precision, a shift of its target, and
        # the log-likelihood that the site still leaves out.
        self.corrections = self._take(3, len(self.measured) * (not structure.quadratic))
        self.knots = self._take(regimes, self.slots, BINS + 1)
        last_kept = self.width
        self.ahead = self._take(regimes, message)  # what all later readings say
        self.hints = (
            0 if structure.gaussian else (last_kept if smooth else self.width) - self.first_hint
        )
        self.aim = self._take(regimes, message)  # the same, with the move's own reading
        self.path = self._take(size * smooth)
        halves = (-(-self.stand_in_size(role) // outputs(role)) for role in MOVES)
        self.stand_in = self._take(smooth * max(halves))

    def _take(self, *shape: int) -> np.ndarray:
        first, self.width = self.width, self.width + int(np.prod(shape))
        return np.arange(first, self.width).reshape(shape)

    def tracked(self, role: str) -> int:
        """How many of a move's normal draws have a likely value kept for them."""
        usage = self.structure.usage(role)
        return 0 if usage.pooled else usage.normals

    def noises(self, role: str) -> int:
        """How many normal draws its stand-in has."""
        return (
            outputs(role) * self.size if self.structure.usage(role).pooled else self.tracked(role)
        )

    def stand_in_size(self, role: str) -> int:
        variables = self.noises(role) + self.size
        line = outputs(role) * self.size * (1 + variables)
        return line + packed_size(self.noises(role), variables)

    def whole_state(self, regime: int, free: Any) -> np.ndarray:
        state = self.regimes[regime].astype(object)
        state[self.free] = free
        return state

    def regime_of(self, x: Any) -> Any:
        regime = 0.0
        for value, levels in zip(x, self.structure.levels, strict=True):
            passed = sum(
                where(value > (a + b) / 2, 1.0, 0.0) for a, b in itertools.pairwise(levels)
            )
            regime = regime * (len(levels) or 1) + passed
        return regime


def outputs(role: str) -> int:
    return 2 if role == "divide" else 1
