"""report.html: one file, with its figures inside and no script."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2

from distlineage.results import text

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("distlineage.results"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters["number"] = text.number


def _context(summary: Mapping[str, Any], notes: Sequence[str]) -> dict[str, Any]:
    return {
        "summary": summary,
        "verdict": text.verdict(summary),
        "rows": text.parameter_rows(summary["parameters"]),
        "scores": [*notes, *text.scores(summary)],
    }


def render_summary(summary: Mapping[str, Any], notes: Sequence[str]) -> str:
    return TEMPLATES.get_template("summary.html").render(_context(summary, notes))


def render_report(summary: Mapping[str, Any], notes: Sequence[str], panels: Sequence[Any]) -> str:
    shown = [(panel, base64.b64encode(panel.png()).decode()) for panel in panels]
    return TEMPLATES.get_template("report.html").render(_context(summary, notes), panels=shown)
