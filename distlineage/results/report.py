"""report.html: one file, with its figures inside and no script."""

import base64
from typing import TYPE_CHECKING, Any

import jinja2

from distlineage.results import text

if TYPE_CHECKING:
    from distlineage.results.result import Result

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("distlineage.results"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters["number"] = text.number


def _context(result: "Result") -> dict[str, Any]:
    return {
        "summary": result.summary,
        "verdict": text.verdict(result.summary),
        "rows": text.parameter_rows(result.parameters),
        "scores": text.scores(result.summary),
    }


def render_summary(result: "Result") -> str:
    return TEMPLATES.get_template("summary.html").render(_context(result))


def render_report(result: "Result") -> str:
    from distlineage.results.plots import panels
    from distlineage.results.plots.style import as_png

    shown = [(panel, base64.b64encode(as_png(panel.figure)).decode()) for panel in panels(result)]
    return TEMPLATES.get_template("report.html").render(_context(result), panels=shown)
