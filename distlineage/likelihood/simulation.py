"""Draw readings from a model, on lineages of a given shape."""

import numpy as np

from distlineage.compiled.jit import kernel
from distlineage.compiled.streams import subkey
from distlineage.compiled.tiles import TILE, call_sweep, copy
from distlineage.data.forest import Forest, build_forest
from distlineage.data.lineages import Lineages
from distlineage.errors import InputError
from distlineage.likelihood.plan import assign_slots
from distlineage.likelihood.stepping import describe_input, step_size
from distlineage.models import compiling
from distlineage.models.compiling import Engine
from distlineage.models.protocol import Model

ROOT, BORN, FIRST_STEP = 0, 1, 3


def simulate_readings(
    shape: Lineages, model: Model, theta: np.ndarray, key: np.uint64, states: bool = False
) -> np.ndarray:
    """A value for every time point of `shape`, or with `states` the hidden state there."""
    forest = build_forest(shape.with_values(np.zeros((len(shape.time), 1)), ["value"]))
    engine = compiling.simulator(model)
    drawn = np.empty((len(forest.time), model.channels))
    hidden = np.empty((len(forest.time), engine.width))
    _simulate(
        engine,
        forest,
        assign_slots(forest.mother)[0],
        theta,
        key,
        step_size(forest, model.channels),
        drawn,
        hidden,
    )
    if not np.isfinite(drawn).all():
        row = int(np.isfinite(drawn).all(axis=1).argmin())
        cell = shape.cell_name(shape.reading_cell[row])
        raise InputError(
            f"Model {model.name!r} gave no finite reading at time {shape.time[row]:g} of {cell}. "
            "Check the parameters."
        )
    return hidden if states else drawn


@kernel
def _simulate(
    engine: Engine,
    forest: Forest,
    slot: np.ndarray,
    theta: np.ndarray,
    key: np.uint64,
    info_size: int,
    drawn: np.ndarray,
    hidden: np.ndarray,
) -> None:
    """`engine.weigh` is here the sweep that draws a reading."""
    states = np.zeros((slot.max() + 1, TILE * engine.width))
    reading, info = np.zeros(TILE * drawn.shape[1]), np.zeros(info_size)
    for division, mother in enumerate(forest.mother):
        a, b, own = (
            states[slot[2 * division]],
            states[slot[2 * division + 1]],
            subkey(key, division),
        )
        if mother < 0:
            info[0] = forest.start[2 * division]
            call_sweep(engine.root, a, a, info, 1, theta, info, subkey(own, ROOT))
        else:
            copy(states[slot[mother]], a, len(a))
            call_sweep(engine.divide, a, b, info, 1, theta, info, subkey(own, ROOT))
        for segment in range(2 * division, 2 * division + 2):
            x, now, stop = states[slot[segment]], forest.start[segment], forest.stop[segment]
            if engine.born and mother >= 0 and forest.newborn[segment]:
                call_sweep(engine.born, x, x, info, 1, theta, info, subkey(own, BORN + segment % 2))
            for row in range(forest.first[segment], stop + 1):
                then = forest.time[row] if row < stop else forest.end[segment]
                step = subkey(own, FIRST_STEP + 2 * (row - forest.first[segment]) + segment % 2)
                while now < then:
                    now, step = describe_input(info, forest, segment, now, then), subkey(step, 1)
                    call_sweep(engine.advance, x, x, info, 1, theta, info, step)
                if row < stop:
                    call_sweep(engine.weigh, x, reading, info, 1, theta, info, subkey(step, 0))
                    for channel in range(drawn.shape[1]):
                        drawn[row, channel] = reading[channel * TILE]
                    for variable in range(engine.width):
                        hidden[row, variable] = x[variable * TILE]
