"""A network's laws as routines, so that kernels which are compiled once can evaluate them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from numba import cfunc, types

from distlineage.compiled import tiles
from distlineage.compiled.fingerprint import fingerprint
from distlineage.compiled.jit import specialised
from distlineage.stochastic.models.protocol import Model, parameter_layout
from distlineage.stochastic.models.reactions.laws import Law, compile_laws
from distlineage.stochastic.models.reactions.system import ReactionSystem

LAWS: Any = None
LOAD: Any = None
LOAD_PARAMETERS: Any = None
SPECIES = 0


class Routines(NamedTuple):
    """Addresses. Each fills a row of values for each row of counts, given the known input."""

    rates: int
    smooth_rates: int  # without the test for enough reactants, so also between whole counts
    readings: int  # each channel's signal, and then each one's noise
    start: int  # a root's counts, and last the time between divisions before her


def _tabulate(
    states: Any, values: Any, _: Any, count: int, theta: Any, inputs: Any, key: Any
) -> None:
    p = LOAD_PARAMETERS(theta, 0)
    for row in range(count):
        laws = LAWS(LOAD(states, row * SPECIES), p, inputs[0])
        for column in range(len(laws)):
            values[row * len(laws) + column] = laws[column]


def loaders(model: Model, width: int) -> dict[str, Any]:
    return {
        "LOAD": tiles.loader(types.UniTuple(types.float64, width), 1),
        "LOAD_PARAMETERS": tiles.loader(tiles.parameters_type(parameter_layout(model)), 1),
    }


def address_of(routine: Any) -> int:
    key = fingerprint(routine)
    if key not in tiles.LOADED:
        routine.__qualname__ = f"{routine.__name__}_{key}"
        tiles.LOADED.setdefault(key, cfunc(tiles.ROUTINE, cache=True, error_model="numpy")(routine))
    return tiles.LOADED[key].address


def routines(model: Model, system: ReactionSystem) -> Routines:
    def of(laws: Sequence[Law]) -> int:
        names = {"LAWS": compile_laws(laws), "SPECIES": len(model.states)}
        return address_of(specialised(_tabulate, **names, **loaders(model, len(model.states))))

    return Routines(
        of(system.propensities),
        of([reaction.propensity for reaction in system.network.reactions]),
        of([*system.signals, *system.noises]),
        of(system.start),
    )
