"""The figures of a report, drawn from the result alone so that a loaded one has them too."""

from typing import TYPE_CHECKING

from distlineage.results.plots import posterior, trees
from distlineage.results.plots.style import Panel, styled

if TYPE_CHECKING:
    from distlineage.results.result import Result


def panels(result: "Result") -> list[Panel]:
    with styled():
        shown = [trees.data_panel(result.data)]
        if result.draws:
            shown += posterior.panels(result.draws, result.tables["prior"], result.summary)
    return shown
