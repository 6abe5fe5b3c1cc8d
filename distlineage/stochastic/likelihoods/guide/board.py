"""The columns of a tree's table of moves, for one model.

A row is one call of a model's function; a division has two, one for each daughter. Its first
columns say what the move is. The hints follow, which were learned near the posterior and are kept.
The rest is worked out for each evaluation. A regime is one setting of all the model's switches, and
messages are about the other states, a message for each regime.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from distlineage.compiled.tracing import where
from distlineage.stochastic.likelihoods.guide.messages import packed_size
from distlineage.stochastic.likelihoods.guide.structure import MOVES, Structure
from distlineage.stochastic.models.lives.timed import first_measured
from distlineage.stochastic.models.protocol import Model

# The start of a row is laid out as any routine's `info` is.
TIME, DT, KIND, SOURCE, READING = range(5)
ROOT, DIVIDE, BORN, ADVANCE, IDLE = range(5)
HOLD = 2  # the row of a division that has what its mother still waits for
IS_READ, TAILS, TRUST, HINTS = range(4)  # counted from the end of the inputs
BINS = 16  # of the proposal for a uniform draw

# The options of a pass over the table, its results, and then the states' centres and scales.
PASSES, HOLDS, LINKED, COLD, SCATTER, VERIFY, OWN_TAILS, OWN_TRUST, VALUE, ERROR, CENTRE = range(11)

DEFAULTS = {
    PASSES: 8,  # at most
    HOLDS: 0.002,  # the error a move, in log-likelihood, below which passes stop
    LINKED: 1,  # whether messages pass from daughters to their mother
    COLD: np.nan,  # if a number, start from a path of the model's own with that much noise
    OWN_TRUST: 1,
}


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
        self.is_read, self.tails, self.trust = self._take(HINTS).tolist()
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

    def options(self, changes: Mapping[int, float]) -> np.ndarray:
        options = np.append(np.zeros(CENTRE), [self.structure.centre, self.structure.scale])
        for option, value in {**DEFAULTS, **changes}.items():
            options[option] = value
        return options


def outputs(role: str) -> int:
    return 2 if role == "divide" else 1
