"""What can be read off a law without compiling it."""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from distlineage.stochastic.models.reactions.laws import ZERO, Law, leaves

RISING = ("exp", "log", "log10", "sqrt", "floor", "ceil", "fadd", "minnum", "maxnum")
OPERATIONS: dict[str, Callable] = {
    **{"fadd": np.add, "fsub": np.subtract, "fmul": np.multiply, "fdiv": np.divide},
    **{"pow": np.power, "minnum": np.fmin, "maxnum": np.fmax, "choose": np.where},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne},
}


def value_of(law: Law, counts: Sequence[float], parameters: Mapping[str, float]) -> float:
    """Slowly, and at time 0, to look a model over. A parameter that is not given is 1."""
    match law:
        case ("number", value):
            return value
        case ("species", index):
            return counts[index]
        case ("parameter", name):
            return parameters.get(name, 1.0)
        case ("input",):
            return 0.0
    operation = OPERATIONS.get(law[0]) or getattr(np, law[0])
    with np.errstate(all="ignore"):
        return float(operation(*(value_of(part, counts, parameters) for part in law[1:])))


def replaced(law: Law, kind: str, by: Callable[[Law], Law]) -> Law:
    if law[0] == kind:
        return by(law)
    return law[0], *(replaced(p, kind, by) if isinstance(p, tuple) else p for p in law[1:])


def species_in(law: Law) -> set[int]:
    return {leaf[1] for leaf in leaves(law, "species")}


def size(law: Law, most: int) -> int:
    """Its number of nodes, counted no further than `most`."""
    count = 1
    for part in law[1:]:
        if isinstance(part, tuple) and count < most:
            count += size(part, most - count)
    return count


def per_molecule(law: Law, species: int) -> Law | None:
    """c, if the law is c times that species and c does not depend on it."""
    match law:
        case ("species", index) if index == species:
            return "number", 1.0
        case ("fsub", inner, ("number", 0.0)):
            return per_molecule(inner, species)
        case ("fmul", other, inner) if species not in species_in(other):
            return (rate := per_molecule(inner, species)) and ("fmul", other, rate)
        case ("fmul" | "fdiv" as operation, inner, other) if species not in species_in(other):
            return (rate := per_molecule(inner, species)) and (operation, rate, other)
    return None


def _signed_terms(law: Law, sign: int = 1) -> list[tuple[int, Law]]:
    if law[0] in ("fadd", "fsub"):
        return _signed_terms(law[1], sign) + _signed_terms(
            law[2], sign if law[0] == "fadd" else -sign
        )
    if law[0] in ("fmul", "fdiv") and len(first := _signed_terms(law[1], sign)) == 1:
        return [(first[0][0], (law[0], first[0][1], law[2]))]  # as in -k * x
    return [] if law == ZERO else [(sign, law)]


def differences(law: Law) -> list[tuple[Law, Law]]:
    """The ways to write it as one rate less another. The 1 in x (x - 1) is no rate."""
    match law:
        case ("fmul", a, b):
            return [(("fmul", x, b), ("fmul", y, b)) for x, y in differences(a)] + [
                (("fmul", a, x), ("fmul", a, y)) for x, y in differences(b)
            ]
        case ("fdiv", a, b):
            return [(("fdiv", x, b), ("fdiv", y, b)) for x, y in differences(a)]
    sides = {1: ZERO, -1: ZERO}
    for sign, term in _signed_terms(law):
        sides[sign] = term if sides[sign] == ZERO else ("fadd", sides[sign], term)
    is_count = sides[-1][0] == "number" and not leaves(sides[1], "parameter")
    return [] if is_count or ZERO in sides.values() else [(sides[1], sides[-1])]


class Unbounded(Exception):
    """A law is not plainly rising or falling in a species."""


def bound(law: Law, varied: Collection[int], width: int, upper: bool = True) -> Law:
    """A bound on the law while the varied species keep within limits.

    Species i's lower limit is species `width` + i of the result, and its upper 2 `width` + i.
    """

    def inner(part: Law, same: bool = True) -> Law:
        return bound(part, varied, width, upper == same)

    def is_fixed(part: Law) -> bool:
        return species_in(part).isdisjoint(varied)

    if is_fixed(law):
        return law
    match law:
        case ("species", index):
            return "species", index + width * (1 + upper)
        case ("fsub", a, b):
            return "fsub", inner(a), inner(b, False)
        case ("if_at_least", count, least, rate):
            return "if_at_least", inner(count), least, ("maxnum", inner(rate), ZERO)
        case ("fmul" | "fdiv" | "pow" as operation, a, b) if is_fixed(b) or is_fixed(a):
            if (
                operation == "fmul"
                or _is_positive(b if is_fixed(a) else a)
                or (operation == "fdiv" and is_fixed(b))
            ):
                ends = [(operation, inner(a, same), inner(b, same)) for same in (True, False)]
                return "maxnum" if upper else "minnum", *ends
        case ("fmul" | "fdiv" as operation, a, b) if _is_positive(a) and _is_positive(b):
            return operation, inner(a), inner(b, operation == "fmul")
        case (operation, *parts) if operation in RISING:
            return operation, *map(inner, parts)
    raise Unbounded


def _is_positive(law: Law) -> bool:
    """Or zero, given that no parameter is negative."""
    match law:
        case ("number", value):
            return value >= 0
        case ("fsub", inner, ("number", 0.0)) | ("pow", inner, _):
            return _is_positive(inner)
        case ("fadd" | "fmul" | "fdiv" | "minnum" | "maxnum", a, b):
            return _is_positive(a) and _is_positive(b)
    return law[0] in ("species", "parameter", "exp", "sqrt", "fabs")
