"""Turn a reaction network into a `Model`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from distlineage.compiled.jit import specialised
from distlineage.errors import InputError, listed
from distlineage.settings import check_choice, check_integer, check_keys
from distlineage.stochastic.model import Model, Parameter
from distlineage.stochastic.reactions import dynamics
from distlineage.stochastic.reactions.laws import compile_laws, leaves, parse_law
from distlineage.stochastic.reactions.network import Network, from_strings
from distlineage.stochastic.reactions.sbml import from_sbml

MOST_SPECIES, MOST_REACTIONS = 100, 300


def reaction_model(
    *,
    observe: str | Sequence[str] = (),
    reactions: Sequence[str] | None = None,
    sbml: str | os.PathLike[str] | None = None,
    initial: Mapping[str, int] | None = None,
    copied: Sequence[str] = (),
    simulation: str = "exact",
    max_events: int = 100_000,
) -> Model:
    check_choice("model.simulation", simulation, ("exact", "leap"))
    check_integer("model.max_events", max_events, 1)
    network = _network(reactions, sbml, {} if initial is None else initial)
    species, formulas = list(network.initial), [observe] if isinstance(observe, str) else observe
    if not isinstance(formulas, Sequence) or not formulas:
        raise InputError(
            f"The model needs `observe`: what is read, such as {species[0]!r}, or a list of such "
            "formulas."
        )
    signals = [parse_law(str(formula), network.resolve) for formula in formulas]
    for formula, signal in zip(formulas, signals, strict=True):
        if not leaves(signal, "species") or leaves(signal, "input"):
            raise InputError(
                f"`observe` is {formula!r}. It must depend on the species, {listed(species)}, and "
                "not on `input`."
            )
    check_keys(dict.fromkeys([copied] if isinstance(copied, str) else copied), species, "`copied`")
    noises = ["noise"] if len(signals) == 1 else [f"noise_{i + 1}" for i in range(len(signals))]
    laws = [network.guarded(reaction) for reaction in network.reactions]
    names = [leaf[1] for law in (*laws, *signals) for leaf in leaves(law, "parameter")]
    filled = {
        "PROPENSITIES": compile_laws(laws),
        "SIGNALS": compile_laws(signals),
        "NOISES": compile_laws([("parameter", name) for name in noises]),
        "CHANGES": tuple(
            tuple(float(r.products.get(name, 0) - r.reactants.get(name, 0)) for name in species)
            for r in network.reactions
        ),
        "INITIAL": tuple(map(float, network.initial.values())),
        "COPIED": tuple(
            name in ([copied] if isinstance(copied, str) else copied) for name in species
        ),
        "MOST_EVENTS": max_events,
        "LEAPS": simulation == "leap",
    }
    functions = ("root", "advance", "divide", "log_density", "observe")
    return Model(
        name="reactions",
        parameters={
            **{name: _parameter(network.defaults.get(name)) for name in names},
            **{name: Parameter() for name in noises},
        },
        states=tuple(species),
        **{name: specialised(getattr(dynamics, name), **filled) for name in functions},
        channels=len(signals),
        inputs=int(any(leaves(law, "input") for law in laws)),
        on_failure=(
            f"The network ran away (over {max_events:,} events between two readings), or a rate "
            'was negative. Check the rates; for large counts set `model.simulation` to "leap", or '
            "raise `model.max_events`."
        ),
    )


def _parameter(default: float | None) -> Parameter:
    return Parameter(default, "real" if default is not None and default < 0 else "non-negative")


def _network(reactions: Any, sbml: Any, initial: Mapping[str, int]) -> Network:
    if (reactions is None) == (sbml is None):
        raise InputError(
            'The model needs either `reactions`, such as ["-> P : k", "P -> : gamma"], or `sbml`, '
            "a file."
        )
    check_keys(initial, initial, "`initial`")
    network = from_sbml(Path(sbml)) if reactions is None else from_strings(reactions, list(initial))
    used = {leaf[1] for r in network.reactions for leaf in leaves(network.guarded(r), "species")}
    in_use = {name for r in network.reactions for name in r.products} | {
        list(network.initial)[i] for i in used
    }
    check_keys(initial, sorted(in_use) if reactions else network.initial, "`initial`")
    for name, count in {**network.initial, **initial}.items():
        whole = (
            round(count) if isinstance(count, float) and abs(count - round(count)) < 1e-6 else count
        )
        check_integer(f"initial.{name}", whole, 0)
        network.initial[name] = whole
    if not 0 < len(network.initial) <= MOST_SPECIES or len(network.reactions) > MOST_REACTIONS:
        raise InputError(
            f"A network may have 1 to {MOST_SPECIES} species and up to {MOST_REACTIONS} "
            "reactions. Reduce it."
        )
    return network
