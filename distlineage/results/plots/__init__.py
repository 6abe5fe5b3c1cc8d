"""The figures of a report, drawn from the result alone so that a loaded one has them too."""

from typing import TYPE_CHECKING

from distlineage.data.counts import Counts
from distlineage.results.plots import generations, inheritance, posterior, predictive, states, trees
from distlineage.results.plots.style import Panel, styled

if TYPE_CHECKING:
    from distlineage.results.result import Result


def panels(result: "Result") -> list[Panel]:
    with styled():
        if isinstance(result.data, Counts):
            return generations.panels(result.tables)
        shown = [trees.data_panel(result.data)]
        if result.draws:
            shown += posterior.panels(result.draws, result.tables["prior"], result.summary)
        if "trace" in result.tables:
            shown += inheritance.panels(result.tables, result.summary, result.data)
        if "states" in result.tables:
            shown.append(states.panel(result.tables["states"], result.data))
        return shown + predictive.panels(result.tables)
