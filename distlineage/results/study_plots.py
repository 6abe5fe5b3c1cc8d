"""Figures of many fits: a sweep's estimates, and a calibration's ranks."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure
from scipy import stats

from distlineage.figures import BLUE, GREY, ORANGE, grid, styled

MOST_LABELLED, MOST_PANELS, COLUMNS = 40, 24, 3


def sweep_figure(table: pa.Table, labels: Sequence[str]) -> Figure:
    names = [
        name.removesuffix(".estimate") for name in table.column_names if name.endswith(".estimate")
    ]
    names = [*names[:MOST_PANELS], "seconds"] if names else []

    def column(name: str) -> np.ndarray:
        return np.array(
            table[name].to_pylist() if name in table.column_names else [None] * len(table), float
        )

    with styled():
        figure, axes = grid(
            max(len(names), 1), COLUMNS, height=0.8 + 0.2 * min(len(labels), MOST_LABELLED)
        )
        rows, colours = np.arange(len(labels)), np.where(column("converged") == 1, BLUE, ORANGE)
        for position, (plot, name) in enumerate(zip(axes, names, strict=False)):
            plot.hlines(rows, column(f"{name}.lower"), column(f"{name}.upper"), list(colours))
            plot.scatter(
                column(name if name == "seconds" else f"{name}.estimate"), rows, 16, colours
            )
            labelled = position % COLUMNS == 0 and len(labels) <= MOST_LABELLED
            plot.set_yticks(
                rows if labelled else [], [label[-60:] for label in labels] if labelled else []
            )
            plot.set(title=name, ylim=(len(labels) - 0.5, -0.5))
            plot.locator_params(axis="x", nbins=3)
        figure.suptitle(
            "Estimates and 95% intervals; orange has not converged"
            if names
            else "No member finished"
        )
    return figure


def rank_figure(
    ranks: Mapping[str, np.ndarray], p_values: Mapping[str, float], bins: int
) -> Figure:
    with styled():
        figure, axes = grid(len(ranks), COLUMNS)
        for plot, (name, own) in zip(axes, ranks.items(), strict=True):
            plot.axhspan(
                *stats.binom.interval(0.99, len(own), 1 / bins), color=GREY, alpha=0.25, linewidth=0
            )
            plot.hist(own, np.linspace(0, 1, bins + 1), color=BLUE, rwidth=0.9)
            plot.set(title=f"{name} (p = {p_values[name]:.2g})", xlim=(0, 1))
        figure.suptitle(
            "Rank of the truth in each fit. Flat is right; a U is overconfident; a slope is biased"
        )
    return figure
