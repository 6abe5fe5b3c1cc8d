"""Figures of dye dilution: fitted peaks, and counts against a branching model."""

from collections.abc import Mapping

import pyarrow as pa

from distlineage.figures import BLUE, ORANGE, Panel, grid

MOST_PANELS = 48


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
