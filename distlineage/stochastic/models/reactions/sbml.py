"""Read a reaction network from SBML. Amounts are molecule counts, and kinetic laws propensities.

Assignment rules and initial assignments are written into the laws that use them, so they follow
the parameters as those are fitted. A reversible reaction becomes two. A parameter that an event
sets becomes a state, which daughters inherit whole.
"""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from distlineage.errors import InputError, needs_extra
from distlineage.stochastic.models.reactions.algebra import differences, size
from distlineage.stochastic.models.reactions.events import deadlines
from distlineage.stochastic.models.reactions.laws import ONE, ZERO, Law, leaves, parse_law
from distlineage.stochastic.models.reactions.network import Event, Network, Reaction, parameter_name
from distlineage.tables.delimited import as_utf8

CONSTANTS = {
    "pi": math.pi,
    "exponentiale": math.e,
    "avogadro": 6.02214179e23,
    "true": 1,
    "false": 0,
}
LARGEST_LAW = 5000  # nodes, once rules are written in
TIME = "the_time_of_sbml"


def from_sbml(path: Path) -> Network:
    with needs_extra("sbml", "Reading SBML"):
        import libsbml
    document = _read(libsbml, path)
    model = document.getModel()
    unsupported = {
        "constraints": model.getNumConstraints(),
        "a rate rule": any(rule.isRate() for rule in model.rules),
        "an algebraic rule": any(rule.isAlgebraic() for rule in model.rules),
        "an event with a delay": any(event.isSetDelay() for event in model.events),
        "an event with a priority": any(event.isSetPriority() for event in model.events),
    }
    for feature in filter(unsupported.get, unsupported):
        _refuse(path, feature)
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if (
            document.getLevel() > 2
            and document.getPackageRequired(name)
            and name != "l3v2extendedmath"
        ):
            _refuse(path, f"the package {name!r}")
    if model.isSetConversionFactor() or any(s.isSetConversionFactor() for s in model.species):
        _refuse(path, "conversion factors")
    return _Reader(libsbml, model, path).network()


def _read(libsbml: Any, path: Path) -> Any:
    try:
        text = as_utf8(path.read_bytes(), path).decode()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if "<!DOCTYPE" in text:
        _refuse(path, "a DOCTYPE, which could define entities")
    document = libsbml.readSBMLFromString(text)
    errors = [document.getError(i) for i in range(document.getNumErrors())]
    for fault in (fault for fault in errors if fault.isError() or fault.isFatal()):
        raise InputError(
            f"{path}, line {fault.getLine()} is not valid SBML: {fault.getShortMessage()}. Export "
            "it again."
        )
    if document.getModel() is None or not document.getModel().getNumReactions():
        raise InputError(f"{path} has no reactions. Name a file with a reaction network.")
    return document


def _refuse(path: Path, feature: str) -> NoReturn:
    raise InputError(
        f"{path} uses {feature}, which distlineage does not support. Remove that, or write the "
        "model as Python functions."
    )


class _Reader:
    def __init__(self, libsbml: Any, model: Any, path: Path) -> None:
        self._libsbml, self._model, self._path = libsbml, model, path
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
                _refuse(path, f"an assignment to the compartment or stoichiometry {name!r}")
        species = [entry.getId() for entry in model.species if entry.getId() not in self._rules]
        self._network = Network(dict.fromkeys([*species, *variables], 0.0), variables=variables)
        self._open: list[tuple[str, bool]] = []

    def network(self) -> Network:
        network = self._network
        for name in network.initial:
            start = self._as_count(name, self._value(name, "the start", at_start=True))
            if (number := _number(start)) is None:
                counted = "floor", ("fadd", start, ("number", 0.5))
                network.starts[name] = start if name in network.variables else counted
            else:
                is_formula = name in self._assigned and name not in network.variables
                network.initial[name] = round(number) if is_formula else number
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

    def _directions(self, reaction: Any) -> list[Reaction]:
        law, name = reaction.getKineticLaw(), reaction.getId()
        if reaction.isSetFast() and reaction.getFast():
            _refuse(self._path, f"a fast reaction ({name!r})")
        if law is None or law.getMath() is None:
            _refuse(self._path, f"a reaction with no kinetic law ({name!r})")

        def resolve(symbol: str) -> Law:
            if (local := law.getParameter(symbol)) is not None:
                return self._parameter(local, f"{name}_{symbol}")
            return self._value(symbol, f"the kinetic law of {name!r}")

        rate = self._parsed(law.getMath(), resolve)
        left, right = self._side(reaction.reactants), self._side(reaction.products)
        # Level 2 calls a reaction reversible unless told otherwise, so many such go one way.
        ways = differences(rate) if reaction.getReversible() else []
        if len(ways) > 1:
            _refuse(
                self._path,
                f"a reversible reaction ({name!r}) whose law is not one rate less another",
            )
        if ways:
            return [Reaction(left, right, ways[0][0]), Reaction(right, left, ways[0][1])]
        return [Reaction(left, right, rate)]

    def _event(self, event: Any) -> Event:
        where, trigger = f"the event {event.getId()!r}", event.getTrigger()

        def law(formula: Any) -> Law:
            return self._parsed(formula, lambda symbol: self._value(symbol, where, timed=True))

        condition = law(trigger.getMath())
        if len(leaves(condition, "input")) != len(deadlines(condition)):
            _refuse(self._path, f"a trigger that does more with time than compare it ({where})")
        assignments = {
            assignment.getVariable(): self._as_count(
                assignment.getVariable(), law(assignment.getMath())
            )
            for assignment in event.event_assignments
        }
        plain = event.getUseValuesFromTriggerTime() and trigger.getPersistent()
        if not plain and self._interferes(event):
            _refuse(self._path, f"an event whose effect depends on the order of events ({where})")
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
                _refuse(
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
            _refuse(self._path, "a rule, trigger or assignment with no formula")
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
            _refuse(self._path, f"rules that make a formula of over {LARGEST_LAW:,} terms")
        return law

    def _value(self, symbol: str, where: str, at_start: bool = False, timed: bool = False) -> Law:
        """What a symbol means in a formula: for a species, that may be a concentration."""
        model, is_state = self._model, symbol in self._network.initial
        if symbol == TIME:
            if not (timed or at_start):
                _refuse(self._path, f"the time in {where}, not in an event")
            return ZERO if at_start else ("input",)
        if symbol in self._rules or (symbol in self._assigned and (at_start or not is_state)):
            return self._written_in(symbol, where, at_start or symbol not in self._rules, timed)
        if (species := model.getSpecies(symbol)) is not None:
            volume = self._volume(species, at_start)
            if not at_start:
                return "fdiv", self._network.resolve(symbol), volume
            if not species.isSetInitialConcentration():
                amount = species.getInitialAmount() if species.isSetInitialAmount() else 0.0
                return "fdiv", ("number", amount), volume
            whole = self._value(species.getCompartment(), where, True)
            return "fdiv", ("fmul", ("number", species.getInitialConcentration()), whole), volume
        if is_state and not at_start:
            return self._network.resolve(symbol)
        if (parameter := model.getParameter(symbol)) is not None:
            return self._parameter(parameter, f"{symbol}_at_start" if is_state else symbol)
        if (compartment := model.getCompartment(symbol)) is not None:
            return "number", compartment.getSize() if compartment.isSetSize() else 1.0
        if symbol not in CONSTANTS:
            _refuse(self._path, f"{symbol!r} in {where}")
        return "number", float(CONSTANTS[symbol])

    def _written_in(self, symbol: str, where: str, at_start: bool, timed: bool) -> Law:
        if (symbol, at_start) in self._open or len(self._open) > 30:
            _refuse(self._path, f"rules that go round in a circle, or nest too deep ({symbol!r})")
        self._open.append((symbol, at_start))
        try:
            formula = {**self._assigned, **self._rules}[symbol]
            return self._parsed(formula, lambda name: self._value(name, where, at_start, timed))
        finally:
            self._open.pop()

    def _volume(self, species: Any, at_start: bool) -> Law:
        """By which its amount is divided in formulas."""
        if species.getHasOnlySubstanceUnits():
            return ONE
        return self._value(species.getCompartment(), f"the species {species.getId()!r}", at_start)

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
