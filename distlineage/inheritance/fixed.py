"""Read what [parameters] fixes: one value for all rates or channels, a list, or some by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distlineage.errors import InputError, listed
from distlineage.settings import check_keys, dotted, is_number


def nested(fixed: Mapping[str, Any]) -> dict[str, Any]:
    """`inheritance.g_m` is a table in TOML, and may be one dotted key in Python.

    It stays dotted beside a value for all rates, which it then overrides.
    """
    check_keys(fixed, fixed, "[parameters]")
    flat = dotted(fixed)
    tables: dict[str, Any] = {}
    for key, value in flat.items():
        name, _, rest = key.partition(".")
        if rest and name not in flat:
            tables[name] = nested({**tables.get(name, {}), rest: value})
        else:
            tables[key] = value
    return tables


def layers(fixed: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Nested tables with no dotted keys, of which the later overrides the earlier."""
    whole = nested(fixed)
    return [
        nested({k: v for k, v in whole.items() if ("." in k) == late}) for late in (False, True)
    ]


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def by_position(fixed: Mapping[str, Any], name: str, labels: Sequence[str]) -> dict[int, Any]:
    value = fixed.get(name, {})
    if isinstance(value, Mapping):
        check_keys(value, labels, f"`parameters.{name}`")
        return {labels.index(label): entry for label, entry in value.items()}
    values = list(value) if is_list(value) else [value] * len(labels)
    if len(values) != len(labels):
        raise InputError(
            f"`{name}` has {len(values)} entries. Give one for each of {listed(labels)}."
        )
    return dict(enumerate(values))


def omega_of(fixed: Mapping[str, Any], rates: Sequence[str]) -> np.ndarray | dict[int, float]:
    """The Cholesky factor of a whole matrix, or else the variances of some rates."""
    rows = by_position(fixed, "omega", rates)
    named: dict[frozenset[str], Any] = {}
    for row, entries in rows.items():
        row_entries = entries if isinstance(entries, Mapping) else {rates[row]: entries}
        check_keys(row_entries, rates, f"`parameters.omega.{rates[row]}`")
        named |= {frozenset((rates[row], other)): value for other, value in row_entries.items()}
    if any(len(pair) > 1 for pair in named):  # entries by name, as a result gives them
        rows = {i: [named.get(frozenset((a, b))) for b in rates] for i, a in enumerate(rates)}
    if not any(map(is_list, rows.values())):
        return {row: number("omega", named[frozenset([rates[row]])]) for row in rows}
    try:
        omega = np.array([rows[row] for row in range(len(rates))], float)
        if not np.allclose(omega, omega.T):
            raise ValueError
        return np.linalg.cholesky(omega)
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"`omega` must be a symmetric, positive-definite {len(rates)} by {len(rates)} matrix."
        ) from None


def number(name: str, value: Any, low: float = 1e-300, high: float = np.inf) -> float:
    if is_number(value) and low <= value <= high:
        return float(value)
    kind = f"from {low:g} to {high:g}" if high < np.inf else "above zero" if low >= 0 else "for it"
    raise InputError(
        f"Parameter `{name}` is {value!r}. Give a number {kind} to fix it, or leave it out; "
        "`saem` takes no priors."
    )
