"""Species whose own births and deaths need not be simulated one by one.

Most events of a gene are a protein made or lost. If it is made at a rate that only the other
species decide, and each molecule is lost on its own, then given the others' path its count is a
binomial draw of survivors plus a Poisson draw of newcomers. So it is drawn only when it is needed:
at a reading, or when another reaction depends on it. Such a reaction is tried at a rate that bounds
its own, and each try is accepted with the ratio of the two, which leaves its law exact.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np

from distlineage.stochastic.models.reactions.algebra import (
    Unbounded,
    bound,
    per_molecule,
    size,
    species_in,
)
from distlineage.stochastic.models.reactions.laws import ZERO, Law, leaves
from distlineage.stochastic.models.reactions.network import Reaction
from distlineage.stochastic.models.reactions.system import ReactionSystem

WORTH_SUMMING = 4.0  # events in a typical move
LARGEST_BOUND = 3000


class Summed(NamedTuple):
    turnover: list[Law]  # per summed species: its rate of birth, and each molecule's of death
    slow: list[int]  # the other reactions
    bounds: list[Law]  # on each of those
    touches: list[bool]  # whether it needs the summed counts


def split(system: ReactionSystem, summed: Sequence[int]) -> Summed:
    """Raises `Unbounded` if these species cannot all be summed."""
    network, parts = system.network, Summed([], [], [], [])
    terms: dict[int, tuple[list[Law], list[Law]]] = {species: ([], []) for species in summed}
    for number, (reaction, change) in enumerate(
        zip(network.reactions, network.changes, strict=True)
    ):
        changed, law = np.flatnonzero(change).tolist(), network.guarded(reaction)
        if len(changed) == 1 and (species := changed[0]) in summed:
            name = list(network.initial)[species]
            if change[species] == 1 and species_in(law).isdisjoint(summed):
                terms[species][0].append(law)
                continue
            each = (
                change[species] == -1
                and reaction.reactants[name] == 1
                and per_molecule(reaction.propensity, species)
            )
            others = {key: count for key, count in reaction.reactants.items() if key != name}
            if each and species_in(each := network.guarded(Reaction(others, {}, each))).isdisjoint(
                summed
            ):
                terms[species][1].append(each)
                continue
        if not species_in(law).isdisjoint(summed) and size(law, 60) >= 60:
            raise Unbounded
        parts.slow.append(number)
        parts.bounds.append(bound(law, summed, len(change)))
        parts.touches.append(not (species_in(law) | set(changed)).isdisjoint(summed))
    for births_and_deaths in terms.values():
        parts.turnover.extend(
            reduce(lambda a, b: ("fadd", a, b), laws, ZERO) for laws in births_and_deaths
        )
    if any(size(law, LARGEST_BOUND) >= LARGEST_BOUND for law in parts.bounds):
        raise Unbounded
    return parts


def choose_summed(system: ReactionSystem, events: np.ndarray, signed: Sequence[str]) -> list[int]:
    """`events` are each reaction's in a typical move. Parameters in `signed` may be negative."""

    def work(summed: list[int]) -> float:
        parts = split(system, summed)
        if any(
            leaf[1] in signed
            for law, touches in zip(parts.bounds, parts.touches, strict=True)
            if touches
            for leaf in leaves(law, "parameter")
        ):
            raise Unbounded
        tries = 1 + 2 * len(summed) * np.array(parts.touches)
        return float(events[parts.slow] @ tries + WORTH_SUMMING * len(summed))

    chosen: list[int] = []
    for species in np.argsort(-(events @ np.abs(system.network.changes)), kind="stable").tolist():
        with suppress(Unbounded):
            if work([*chosen, species]) < work(chosen):
                chosen.append(species)
    return chosen
