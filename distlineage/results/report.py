"""report.html: one file, with its figures inside and no script."""

import base64
import io
from typing import TYPE_CHECKING, Any

import jinja2

from distlineage.results import text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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

    shown = [(panel, _embedded(panel.figure)) for panel in panels(result)]
    return TEMPLATES.get_template("report.html").render(_context(result), panels=shown)


def _embedded(figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()
