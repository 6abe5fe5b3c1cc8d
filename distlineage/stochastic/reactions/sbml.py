"""Read a reaction network from SBML. Amounts are molecule counts, and kinetic laws propensities."""

from collections import Counter
from pathlib import Path
from typing import Any, NoReturn

from distlineage.errors import InputError, needs_extra
from distlineage.stochastic.reactions.laws import Law, parse_law
from distlineage.stochastic.reactions.network import Network, Reaction, parameter_name
from distlineage.tables.delimited import as_utf8

UNSUPPORTED = {
    "events": "getNumEvents",
    "rules": "getNumRules",
    "constraints": "getNumConstraints",
    "initial assignments": "getNumInitialAssignments",
}


def from_sbml(path: Path) -> Network:
    with needs_extra("sbml", "Reading SBML"):
        import libsbml
    document = _read(libsbml, path)
    model = document.getModel()
    for feature, count in UNSUPPORTED.items():
        if getattr(model, count)():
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
        self._sizes = {c.getId(): c.getSize() if c.isSetSize() else 1.0 for c in model.compartments}
        self._network = Network(
            {species.getId(): self._amount(species) for species in model.species}
        )

    def network(self) -> Network:
        self._network.reactions = [self._reaction(reaction) for reaction in self._model.reactions]
        return self._network

    def _amount(self, species: Any) -> float:
        if species.isSetInitialConcentration():
            return species.getInitialConcentration() * self._sizes.get(
                species.getCompartment(), 1.0
            )
        return species.getInitialAmount() if species.isSetInitialAmount() else 0.0

    def _reaction(self, reaction: Any) -> Reaction:
        law, name = reaction.getKineticLaw(), reaction.getId()
        problems = {
            "a reversible reaction": reaction.getReversible(),
            "a fast reaction": reaction.isSetFast() and reaction.getFast(),
            "a reaction with no kinetic law": law is None or law.getMath() is None,
        }
        for problem in filter(problems.get, problems):
            _refuse(self._path, f"{problem} ({name!r})")
        formula = law.getMath().deepCopy()
        self._libsbml.SBMLTransforms.replaceFD(formula, self._model.getListOfFunctionDefinitions())
        settings = self._libsbml.L3ParserSettings()
        settings.setParseUnits(False)
        text = self._libsbml.formulaToL3StringWithSettings(formula, settings)
        propensity = parse_law(text, lambda symbol: self._resolve(symbol, name, law))
        return Reaction(self._side(reaction.reactants), self._side(reaction.products), propensity)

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
            if not (species.getBoundaryCondition() or species.getConstant()):
                side[species.getId()] += int(count)
        return side

    def _resolve(self, symbol: str, reaction: str, law: Any) -> Law:
        local = law.getParameter(symbol)
        if (parameter := local or self._model.getParameter(symbol)) is not None:
            name = parameter_name(f"{reaction}_{symbol}" if local else symbol)
            if parameter.isSetValue():
                self._network.defaults[name] = parameter.getValue()
            return "parameter", name
        if symbol in self._sizes:
            return "number", self._sizes[symbol]
        if (species := self._model.getSpecies(symbol)) is None:
            _refuse(self._path, f"{symbol!r} in the kinetic law of {reaction!r}")
        size = (
            1.0
            if species.getHasOnlySubstanceUnits()
            else self._sizes.get(species.getCompartment(), 1.0)
        )
        return "fdiv", self._network.resolve(symbol), ("number", size)
