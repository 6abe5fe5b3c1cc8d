"""Draw readings from a model, on lineages of a given shape."""

import numpy as np

from distlineage.compiled.jit import kernel
from distlineage.compiled.streams import subkey
from distlineage.compiled.tiles import TILE, call_routine, copy
from distlineage.errors import InputError
from distlineage.lineages.forest import Forest, build_forest
from distlineage.lineages.lineages import Lineages
from distlineage.lineages.slots import assign_slots
from distlineage.lineages.suitability import check_inputs
from distlineage.stochastic.models.engine import Engine, simulator
from distlineage.stochastic.models.protocol import Model
from distlineage.stochastic.models.steps import describe_input, step_size

ROOT, BORN, FIRST_STEP = 0, 1, 3


class Simulation:
    def __init__(self, shape: Lineages, model: Model, values_at: np.ndarray | None = None) -> None:
        check_inputs(shape, model.inputs, model.name)
        self.shape, self._model, self._engine = shape, model, simulator(model)
        unread = shape.with_values(np.zeros((len(shape.time), 1)), ["value"])
        self._forest = build_forest(unread, values_at=values_at)
        self._slot = assign_slots(self._forest.mother)[0]

    def readings(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A value for every time point and channel."""
        shape, channels = self.shape, self._model.channels
        drawn = np.empty((len(shape.time), channels))
        info = np.zeros(step_size(self._forest, channels))
        key = rng.integers(0, 2**64, dtype=np.uint64)
        _simulate(self._engine, self._forest, self._slot, theta, key, info, drawn)
        for row in np.flatnonzero(~np.isfinite(drawn).all(axis=1))[:1]:
            raise InputError(
                f"Model {self._model.name!r} gave no finite reading at time {shape.time[row]:g} "
                f"of {shape.cell_name(shape.reading_cell[row])}. "
                f"{self._model.on_failure or 'Check the parameters.'}"
            )
        return drawn


@kernel
def _simulate(
    engine: Engine,
    forest: Forest,
    slot: np.ndarray,
    values: np.ndarray,
    key: np.uint64,
    info: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """`engine.weigh` is here the routine that draws a reading."""
    states = np.zeros((slot.max() + 1, TILE * engine.width))
    reading = np.zeros(TILE * drawn.shape[1])
    for division, mother in enumerate(forest.mother):
        a, b = states[slot[2 * division]], states[slot[2 * division + 1]]
        own, theta = subkey(key, division), values[forest.values_at[division] :]
        if mother < 0:
            info[0] = forest.start[2 * division]
            call_routine(engine.root, a, a, info, 1, theta, info, subkey(own, ROOT))
        else:
            copy(states[slot[mother]], a, len(a))
            call_routine(engine.divide, a, b, info, 1, theta, info, subkey(own, ROOT))
            if not forest.newborn[2 * division]:
                copy(b, a, len(a))
        for segment in range(2 * division, 2 * division + 2):
            x, now, stop = states[slot[segment]], forest.start[segment], forest.stop[segment]
            if engine.born and mother >= 0 and forest.newborn[segment]:
                call_routine(
                    engine.born, x, x, info, 1, theta, info, subkey(own, BORN + segment % 2)
                )
            for row in range(forest.first[segment], stop + 1):
                then = forest.time[row] if row < stop else forest.end[segment]
                step = subkey(own, FIRST_STEP + 2 * (row - forest.first[segment]) + segment % 2)
                while now < then:
                    now, step = describe_input(info, forest, segment, now, then), subkey(step, 1)
                    call_routine(engine.advance, x, x, info, 1, theta, info, step)
                if row < stop:
                    call_routine(engine.weigh, x, reading, info, 1, theta, info, subkey(step, 0))
                    for channel in range(drawn.shape[1]):
                        drawn[row, channel] = reading[channel * TILE]
