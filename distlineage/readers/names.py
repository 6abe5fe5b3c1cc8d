"""Names that say whose daughter a cell is."""

import re
from collections.abc import Callable

import pyarrow as pa

# In C. elegans (Sulston et al. 1983), the founder cells have names of their own.
FOUNDERS = {"P0": "AB P1", "P1": "EMS P2", "EMS": "MS E", "P2": "C P3", "P3": "D P4", "P4": "Z2 Z3"}
MOTHERS = {name: mother for mother, both in FOUNDERS.items() for name in both.split()}


def _halved(name: str) -> str:
    return str(int(float(name)) // 2) if re.fullmatch(r"\d{1,15}(\.0*)?", name) else ""


PARTS, HALVED = "the name less its last part", "half the number"
SCHEMES: dict[str, Callable[[str], str]] = {
    PARTS: lambda name: re.sub(r"([._/:-]|^)[^._/:-]*$", "", name),
    "the name less its last letter": lambda name: MOTHERS.get(name, name[:-1]),
    HALVED: _halved,
}


def mothers_by_name(names: pa.DictionaryArray, scheme: str) -> pa.DictionaryArray:
    """Null where no cell has the mother's name."""
    cells = names.dictionary.to_pylist()
    spelled = {re.sub(r"^(\d+)\.0*$", r"\1", name): name for name in cells if name}
    mothers = [name and spelled.get(SCHEMES[scheme](name)) for name in cells]
    return pa.DictionaryArray.from_arrays(names.indices, pa.array(mothers, pa.string()))
