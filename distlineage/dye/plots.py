"""Figures of dye dilution: fitted peaks, and counts against a branching model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from distlineage.figures import BLUE, GREY, ORANGE, Panel, grid, styled

MOST_PANELS = 48


def peaks_figure(
    edges: np.ndarray,
    unit: float,
    curves: Sequence[tuple[str, np.ndarray, np.ndarray]],
    channel: str,
) -> Figure:
    """Each curve is a title, a histogram, and the fitted events by generation, then strays."""
    centres = (edges[1:] + edges[:-1]) / 2
    with styled():
        figure, axes = grid(
            len(curves), min(len(curves), 2), height=3.6 if len(curves) == 1 else 1.7
        )
        for plot, (title, histogram, parts) in zip(axes, curves, strict=True):
            plot.stairs(histogram, edges, fill=True, color=GREY, alpha=0.4)
            plot.plot(centres, parts.sum(axis=0), color=ORANGE, linewidth=1.2)
            for generation, part in enumerate(parts[:-1]):
                if part.sum() > 0.002 * histogram.sum():
                    plot.plot(centres, part, color=BLUE, linewidth=0.7)
                    plot.annotate(
                        str(generation),
                        (centres[part.argmax()], part.max()),
                        (0, 4),
                        textcoords="offset points",
                        ha="center",
                    )
            plot.set_xscale("asinh", linear_width=unit)
            decades = [tick for tick in 10.0 ** np.arange(-3, 12) if unit <= tick <= edges[-1]]
            plot.set_xticks([0, *decades], [f"{tick:g}" for tick in [0, *decades]])
            plot.minorticks_off()
            plot.set(
                title=title[-70:], xlim=(edges[0], edges[-1]), ylim=(0, 1.18 * histogram.max())
            )
        figure.supxlabel(channel)
    return figure


def panels(tables: Mapping[str, pa.Table]) -> list[Panel]:
    shown = [_counts(tables["expected"])]
    if len(tables["timesteps"]) > 1:
        figure, (plot,) = grid(1, 1)
        tried = tables["timesteps"].to_pandas()
        for lag, own in tried.groupby("lag"):
            plot.plot(own["timestep"], own["log_likelihood"], "o-", label=f"lag {lag:g}")
        plot.set(xlabel="time step", ylabel="log-likelihood")
        plot.legend()
        shown.append(Panel("Time steps", "The fit with each step and lag that was tried.", figure))
    return shown


def _counts(expected: pa.Table) -> Panel:
    points = [
        pair
        for pair in expected.to_pandas().groupby(["condition", "time"], sort=False)
        if pair[1]["generation"].any()
    ]
    figure, axes = grid(max(min(len(points), MOST_PANELS), 1), 3, height=1.9)
    for plot, ((condition, time), own) in zip(axes, points, strict=False):
        fit = own.groupby("generation")[["expected", "sd"]].mean()
        plot.bar(
            fit.index, fit["expected"], yerr=1.96 * fit["sd"], color=BLUE, alpha=0.4, ecolor=BLUE
        )
        plot.plot(own["generation"], own["count"], "o", color=ORANGE, markersize=3)
        plot.set(
            title=f"{condition[-30:]} at time {time:g}".strip(), xticks=fit.index, ylim=(0, None)
        )
    figure.supxlabel("generation")
    return Panel(
        "Counts against the fit",
        "Bars are the fit, with the range that 95% of counts should lie in; dots are wells.",
        figure,
    )
