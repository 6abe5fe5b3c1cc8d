"""A result in words and aligned columns, shared by the terminal and the report."""

from collections.abc import Mapping, Sequence
from typing import Any

HEADINGS = {
    "estimate": "estimate",
    "sd": "sd",
    "lower": "2.5%",
    "upper": "97.5%",
    "r_hat": "R-hat",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "resampled_sd": "of which resampling",
    "mc_sd": "simulation error",
}


def number(value: Any, key: str = "") -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(number(item, key) for item in value)
    if isinstance(value, Mapping):
        return "; ".join(f"{name} {number(item, name)}" for name, item in value.items())
    if not isinstance(value, float):
        return str(value)
    if key == "r_hat":
        return f"{value:.3f}"
    return f"{value:.0f}" if key.startswith("ess") or 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def parameter_rows(parameters: Mapping[str, Mapping[str, Any]]) -> list[list[str]]:
    """A heading row, then a row per parameter."""
    keys = list(dict.fromkeys(key for values in parameters.values() for key in values))
    rows = [[name, *(number(p.get(key), key) for key in keys)] for name, p in parameters.items()]
    return [["parameter", *(HEADINGS.get(key, key) for key in keys)], *rows]


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def verdict(summary: Mapping[str, Any]) -> str:
    if not summary["converged"]:
        return "Not converged: do not rely on these estimates."
    if summary["warnings"]:
        return "Converged, but read the warnings before relying on the estimates."
    return "Converged: the estimates can be trusted, as far as the model describes the data."


def scores(summary: Mapping[str, Any]) -> list[str]:
    """The figures by which fits are compared."""
    lines = []
    for key in ("log_evidence", "log_likelihood"):
        score = summary.get(key)
        if score and score["estimate"] is not None:
            error = f" ± {score['sd']:.2f}" if score["sd"] else ""
            lines.append(f"{key.replace('_', ' ')} {score['estimate']:.2f}{error}")
    return lines + [f"{k.upper()} {summary[k]:.1f}" for k in ("aic", "bic") if summary.get(k)]


def describe(summary: Mapping[str, Any], notes: Sequence[str] = ()) -> str:
    table = aligned(parameter_rows(summary["parameters"]))
    return "\n".join([table, "", *notes, *scores(summary), verdict(summary)])
