"""Open an SBML file, pass over faults that do not touch the model, and say what its amounts are."""

import logging
import re
from pathlib import Path
from typing import Any, NoReturn

from distlineage.errors import InputError, listed
from distlineage.tables.delimited import as_utf8

log = logging.getLogger(__name__)

AVOGADRO = 6.02214179e23
DRAWING = ("layout", "render")
# libSBML's numbers for faults in metadata: ids for annotations, annotations, and notes.
OF_METADATA = {10307, 10308, 10309, *range(10401, 10405), *range(10801, 10806)}
# Level 3 wants these spelled out. Level 2's defaults serve, and the first two change no reading.
UNREAD = ("constant", "fast")
DEFAULTED = ("reversible", "boundaryCondition", "hasOnlySubstanceUnits")
MISSING = re.compile(r"attribute '(\w+)' is missing")


def refuse(path: Path, feature: str) -> NoReturn:
    raise InputError(
        f"{path} uses {feature}, which distlineage does not support. Remove that, or write the "
        "model as Python functions."
    )


def read_document(libsbml: Any, path: Path) -> Any:
    try:
        text = as_utf8(path.read_bytes(), path).decode()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if "<!DOCTYPE" in text:
        refuse(path, "a DOCTYPE, which could define entities")
    document, defaulted = libsbml.readSBMLFromString(text), set()
    for fault in map(document.getError, range(document.getNumErrors())):
        missing = match[1] if (match := MISSING.search(fault.getMessage())) else None
        harmless = fault.getPackage() in DRAWING or fault.getErrorId() in OF_METADATA
        if missing in DEFAULTED:
            defaulted.add(missing)
        elif fault.isFatal() or (fault.isError() and not (harmless or missing in UNREAD)):
            detail = fault.getMessage().strip().splitlines()[-1].strip()
            detail = "" if detail.startswith("Reference") else f" {detail[:200].rstrip('.')}."
            raise InputError(
                f"{path}, line {fault.getLine()} is not valid SBML: {fault.getShortMessage()}."
                f"{detail} Correct it, or export it again."
            )
    if defaulted:
        log.warning(
            "%s leaves out %s, so Level 2's defaults hold.", path, listed(sorted(defaulted))
        )
    if document.getModel() is None or not document.getModel().getNumReactions():
        raise InputError(f"{path} has no reactions. Name a file with a reaction network.")
    return document


def stated_molecules(libsbml: Any, model: Any) -> set[float | None]:
    """The molecules in each unit of amount that the file uses. None is a unit that it leaves open.

    Before Level 3 a file that says nothing is in moles.
    """
    usual = (model.getSubstanceUnits() if model.getLevel() > 2 else "substance") or None
    names = {species.getSubstanceUnits() or usual for species in model.species}
    names |= {model.getExtentUnits()} - {""}
    per_kind = {"mole": AVOGADRO, "item": 1.0, "dimensionless": 1.0}

    def molecules(name: str | None) -> float | None:
        if name is None or (definition := model.getUnitDefinition(name)) is None:
            return (per_kind | {"substance": AVOGADRO}).get(str(name))
        if definition.getNumUnits() != 1 or (unit := definition.getUnit(0)).getExponent() != 1:
            return None
        each = per_kind.get(libsbml.UnitKind_toString(unit.getKind()))
        return each and each * unit.getMultiplier() * 10.0 ** unit.getScale()

    return set(map(molecules, names))
