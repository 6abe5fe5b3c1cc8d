"""Read a reaction network from SBML. Amounts become molecules, and kinetic laws propensities.

Assignment rules and initial assignments are written into the laws that use them, so they follow
the parameters as those are fitted. A reversible reaction becomes two. A parameter that an event
sets becomes a state, which daughters inherit whole.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from distlineage.errors import InputError, needs_extra
from distlineage.stochastic.models.reactions.algebra import differences, size, value_of
from distlineage.stochastic.models.reactions.events import deadlines
from distlineage.stochastic.models.reactions.laws import ONE, ZERO, Law, leaves, parse_law
from distlineage.stochastic.models.reactions.network import Event, Network, Reaction, parameter_name
from distlineage.stochastic.models.reactions.sbml_document import (
    AVOGADRO,
    DRAWING,
    read_document,
    refuse,
    stated_molecules,
)

log = logging.getLogger(__name__)

CONSTANTS = {
    "pi": math.pi,
    "exponentiale": math.e,
    "avogadro": AVOGADRO,
    "true": 1,
    "false": 0,
}
LARGEST_LAW = 5000  # nodes, once rules are written in
TIME = "the_time_of_sbml"
TINY = 1e-3  # an amount, or a volume, that cannot be meant to count molecules
MOST_MOLECULES = 1e9  # with more, the unit that a file states was not meant


def from_sbml(path: Path, molecules_per_unit: float | None = None) -> Network:
    with needs_extra("sbml", "Reading SBML"):
        import libsbml
    document = read_document(libsbml, path)
    model = document.getModel()
    unsupported = {
        "constraints": model.getNumConstraints(),
        "a rate rule": any(rule.isRate() for rule in model.rules),
        "an algebraic rule": any(rule.isAlgebraic() for rule in model.rules),
        "an event with a delay": any(event.isSetDelay() for event in model.events),
        "an event with a priority": any(event.isSetPriority() for event in model.events),
    }
    for feature in filter(unsupported.get, unsupported):
        refuse(path, feature)
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if (
            document.getLevel() > 2
            and document.getPackageRequired(name)
            and name not in ("l3v2extendedmath", *DRAWING)
        ):
            refuse(path, f"the package {name!r}")
    if model.isSetConversionFactor() or any(s.isSetConversionFactor() for s in model.species):
        refuse(path, "conversion factors")
    reader = _Reader(libsbml, model, path, molecules_per_unit or 1.0)
    network = reader.network()
    if molecules_per_unit is None:
        stated = stated_molecules(libsbml, model)
        if (molecules := _molecules_per_unit(reader, stated, path)) != 1:
            reader = _Reader(libsbml, model, path, molecules)
            network = reader.network()
    for name in reader.net_rates:
        log.warning(
            "%s: %r is marked irreversible, but its law is one rate less that of the way back, and "
            "can go below zero. It was read as two reactions.",
            path,
            name,
        )
    return network


def _molecules_per_unit(reader: "_Reader", stated: set[float | None], path: Path) -> float:
    """Many files count molecules whatever unit they state, so their numbers decide."""
    amounts = [amount for amount in reader.amounts.values() if amount > 0]
    rates, volume = reader.first_rates(), reader.least_volume()
    if amounts:
        size, what = min(amounts), "an initial amount"
        if size >= TINY:
            return 1.0
    else:
        size, what = max(rates, default=0), "its fastest rate at the start"
        if not 0 < size < (TINY if volume < TINY else TINY**4):
            return 1.0
    each = next(iter(stated)) if len(stated) == 1 else None
    largest = max(amounts or rates)
    if each and each > 1 and TINY < largest * each < MOST_MOLECULES:
        log.warning(
            "%s gives its amounts in moles or a part of one, which were turned into molecules: "
            "%.6g to the unit. To change that, set `model.molecules_per_unit`.",
            path,
            each,
        )
        return each
    concentrations = f", or {1 / volume:g} if concentrations are counts" if volume != 1 else ""
    raise InputError(
        f"{path}: {what} is {size:.3g}, in a volume of {volume:g}, which is far below one "
        "molecule, so cells would hold none. Say how many molecules one unit of amount is, with "
        f"`model.molecules_per_unit`: {AVOGADRO:.4g} for moles, {AVOGADRO / 1e9:.4g} for nanomoles"
        f"{concentrations}."
    )


class _Reader:
    def __init__(self, libsbml: Any, model: Any, path: Path, molecules: float) -> None:
        self._libsbml, self._model, self._path = libsbml, model, path
        self._molecules = molecules  # in one unit of amount
        self.amounts: dict[str, float] = {}  # of the species at the start, before any rounding
        self.net_rates: list[str] = []  # the reactions that are reversible, though marked as not
        self._rules = {rule.getVariable(): rule.getMath() for rule in model.rules}
        self._assigned = {start.getSymbol(): start.getMath() for start in model.initial_assignments}
        targets = [
            assignment.getVariable()
            for event in model.events
            for assignment in event.event_assignments
        ]
        variables = [name for name in dict.fromkeys(targets) if model.getSpecies(name) is None]
        for name in [*variables, *self._rules, *self._assigned]:
            known = [model.getParameter(name), model.getSpecies(name)]
            known += [model.getCompartment(name)] * (name not in variables)
            if all(element is None for element in known):
                refuse(path, f"an assignment to the compartment or stoichiometry {name!r}")
        species = [entry.getId() for entry in model.species if entry.getId() not in self._rules]
        self._network = Network(dict.fromkeys([*species, *variables], 0.0), variables=variables)
        self._open: list[tuple[str, bool]] = []

    def network(self) -> Network:
        network = self._network
        for name in network.initial:
            start = self._as_count(name, self._value(name, "the start", at_start=True))
            if name not in network.variables:
                self.amounts[name] = value_of(start, [], network.defaults)
            if (number := _number(start)) is None:
                counted = "floor", ("fadd", start, ("number", 0.5))
                network.starts[name] = start if name in network.variables else counted
            else:
                is_formula = name in self._assigned or self._molecules != 1
                is_rounded = is_formula and name not in network.variables
                network.initial[name] = round(number) if is_rounded else number
        network.reactions = [
            one for reaction in self._model.reactions for one in self._directions(reaction)
        ]
        network.events = [
            self._event(event) for event in self._model.events if event.isSetTrigger()
        ]
        for name in self._rules:
            with suppress(InputError):  # a rule that nothing uses need not be readable
                network.definitions[name] = self._as_count(name, self._value(name, "`observe`"))
        return network

    def first_rates(self) -> list[float]:
        network = self._network
        counts = [value_of(law, [], network.defaults) for law in network.start]
        rates = [value_of(r.propensity, counts, network.defaults) for r in network.reactions]
        return [rate for rate in rates if rate > 0]

    def least_volume(self) -> float:
        sizes = [c.getSize() for c in self._model.compartments if c.isSetSize()]
        return min((size for size in sizes if size > 0), default=1.0)

    def _in_molecules(self, amount: Law) -> Law:
        return amount if self._molecules == 1 else ("fmul", amount, ("number", self._molecules))

    def _directions(self, reaction: Any) -> list[Reaction]:
        law, name = reaction.getKineticLaw(), reaction.getId()
        if reaction.isSetFast() and reaction.getFast():
            refuse(self._path, f"a fast reaction ({name!r})")
        if law is None or law.getMath() is None:
            refuse(self._path, f"a reaction with no kinetic law ({name!r})")

        def resolve(symbol: str) -> Law:
            if (local := law.getParameter(symbol)) is not None:
                return self._parameter(local, f"{name}_{symbol}")
            return self._value(symbol, f"the kinetic law of {name!r}")

        rate = self._in_molecules(self._parsed(law.getMath(), resolve))
        left, right = self._side(reaction.reactants), self._side(reaction.products)
        # Level 2 calls a reaction reversible unless told otherwise, so many such go one way.
        ways = differences(rate)
        if reaction.isSetReversible() and not reaction.getReversible():
            ways = [way for way in ways if self._is_net_rate(*way, left, right)]
            self.net_rates += [name] * len(ways)
        if len(ways) > 1:
            refuse(
                self._path,
                f"a reversible reaction ({name!r}) whose law is not one rate less another",
            )
        if ways:
            return [Reaction(left, right, ways[0][0]), Reaction(right, left, ways[0][1])]
        return [Reaction(left, right, rate)]

    def _is_net_rate(self, forth: Law, back: Law, left: Counter[str], right: Counter[str]) -> bool:
        """Whether `back` is the rate of the way back, and no brake as in k X (1 - X / K).

        It then needs the products and not the reactants. Where a side is empty, as in k - g X,
        each way must also have a constant of its own, which k (N - X) lacks.
        """
        names = list(self._network.initial)

        def without(law: Law, absent: Counter[str]) -> float:
            return value_of(law, [0.0 if name in absent else 7.0 for name in names], {})

        used, made = left - right, right - left
        if not without(back, used) > 0 or (made and without(back, made) != 0):
            return False
        if used and made:
            return without(forth, used) == 0
        own = [set(leaves(law, "parameter")) for law in (forth, back)]
        return bool(own[0] - own[1] and own[1] - own[0]) and not (used and without(forth, used))

    def _event(self, event: Any) -> Event:
        where, trigger = f"the event {event.getId()!r}", event.getTrigger()

        def law(formula: Any) -> Law:
            return self._parsed(formula, lambda symbol: self._value(symbol, where, timed=True))

        condition = law(trigger.getMath())
        if len(leaves(condition, "input")) != len(deadlines(condition)):
            refuse(self._path, f"a trigger that does more with time than compare it ({where})")
        assignments = {
            assignment.getVariable(): self._as_count(
                assignment.getVariable(), law(assignment.getMath())
            )
            for assignment in event.event_assignments
        }
        plain = event.getUseValuesFromTriggerTime() and trigger.getPersistent()
        if not plain and self._interferes(event):
            refuse(self._path, f"an event whose effect depends on the order of events ({where})")
        return Event(condition, assignments, trigger.getInitialValue())

    def _interferes(self, event: Any) -> bool:
        """Whether another event, with the same trigger, would fire at the same moment."""
        text = self._libsbml.formulaToL3String
        triggers = [
            text(event.getTrigger().getMath())
            for event in self._model.events
            if event.isSetTrigger()
        ]
        return triggers.count(text(event.getTrigger().getMath())) > 1

    def _side(self, references: Any) -> Counter[str]:
        side: Counter[str] = Counter()
        for reference in references:
            species = self._model.getSpecies(reference.getSpecies())
            count = reference.getStoichiometry() if reference.isSetStoichiometry() else 1
            if species is None or reference.isSetStoichiometryMath() or count % 1 or count < 0:
                refuse(
                    self._path,
                    "an unknown species or a stoichiometry that is not a whole number "
                    f"({reference.getSpecies()!r})",
                )
            if not (
                species.getBoundaryCondition()
                or species.getConstant()
                or species.getId() in self._rules
            ):
                side[species.getId()] += int(count)
        return side

    def _parsed(self, formula: Any, resolve: Callable[[str], Law]) -> Law:
        if formula is None:
            refuse(self._path, "a rule, trigger or assignment with no formula")
        formula = formula.deepCopy()
        self._libsbml.SBMLTransforms.replaceFD(formula, self._model.getListOfFunctionDefinitions())
        nodes = [formula]
        while nodes:
            node = nodes.pop()
            nodes += map(node.getChild, range(node.getNumChildren()))
            if node.getType() == self._libsbml.AST_NAME_TIME:  # which a file may call anything
                node.setType(self._libsbml.AST_NAME)
                node.setName(TIME)
        settings = self._libsbml.L3ParserSettings()
        settings.setParseUnits(False)
        law = parse_law(self._libsbml.formulaToL3StringWithSettings(formula, settings), resolve)
        if size(law, LARGEST_LAW) >= LARGEST_LAW:
            refuse(self._path, f"rules that make a formula of over {LARGEST_LAW:,} terms")
        return law

    def _value(self, symbol: str, where: str, at_start: bool = False, timed: bool = False) -> Law:
        """What a symbol means in a formula: for a species, that may be a concentration."""
        model, is_state = self._model, symbol in self._network.initial
        if symbol == TIME:
            if not (timed or at_start):
                refuse(self._path, f"the time in {where}, not in an event")
            return ZERO if at_start else ("input",)
        if symbol in self._rules or (symbol in self._assigned and (at_start or not is_state)):
            return self._written_in(symbol, where, at_start or symbol not in self._rules, timed)
        if (species := model.getSpecies(symbol)) is not None:
            volume = self._volume(species, at_start)
            if not at_start:
                return "fdiv", self._network.resolve(symbol), volume
            if not species.isSetInitialConcentration():
                amount = species.getInitialAmount() if species.isSetInitialAmount() else 0.0
                return "fdiv", self._in_molecules(("number", amount)), volume
            whole = self._value(species.getCompartment(), where, True)
            held = "fmul", ("number", species.getInitialConcentration()), whole
            return "fdiv", self._in_molecules(held), volume
        if is_state and not at_start:
            return self._network.resolve(symbol)
        if (parameter := model.getParameter(symbol)) is not None:
            return self._parameter(parameter, f"{symbol}_at_start" if is_state else symbol)
        if (compartment := model.getCompartment(symbol)) is not None:
            return "number", compartment.getSize() if compartment.isSetSize() else 1.0
        if symbol not in CONSTANTS:
            refuse(self._path, f"{symbol!r} in {where}")
        return "number", float(CONSTANTS[symbol])

    def _written_in(self, symbol: str, where: str, at_start: bool, timed: bool) -> Law:
        if (symbol, at_start) in self._open or len(self._open) > 30:
            refuse(self._path, f"rules that go round in a circle, or nest too deep ({symbol!r})")
        self._open.append((symbol, at_start))
        try:
            formula = {**self._assigned, **self._rules}[symbol]
            return self._parsed(formula, lambda name: self._value(name, where, at_start, timed))
        finally:
            self._open.pop()

    def _volume(self, species: Any, at_start: bool) -> Law:
        """By which its count is divided in formulas."""
        if species.getHasOnlySubstanceUnits():
            return self._in_molecules(ONE)
        where = f"the species {species.getId()!r}"
        return self._in_molecules(self._value(species.getCompartment(), where, at_start))

    def _as_count(self, symbol: str, value: Law) -> Law:
        species = self._model.getSpecies(symbol)
        return value if species is None else ("fmul", value, self._volume(species, True))

    def _parameter(self, parameter: Any, name: str) -> Law:
        if parameter.isSetValue():
            self._network.defaults[parameter_name(name)] = parameter.getValue()
        return "parameter", parameter_name(name)


def _number(law: Law) -> float | None:
    """The value of a product or quotient of plain numbers."""
    match law:
        case ("number", value):
            return value
        case ("fmul" | "fdiv" as operation, a, b):
            if (left := _number(a)) is not None and (right := _number(b)):
                return left * right if operation == "fmul" else left / right
    return None
