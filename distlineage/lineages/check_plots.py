"""Figures of predictive checks."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from distlineage.figures import BLUE, ORANGE, Panel, grid

RED = "#b82e2e"


def panels(tables: Mapping[str, pa.Table]) -> list[Panel]:
    shown = []
    if "bands" in tables:
        caption = (
            "The middle 95% and the median of the readings, against data simulated from the fit "
            "on the same trees."
        )
        shown.append(Panel("Predictive bands", caption, _bands(tables["bands"])))
    if "held_out_bands" in tables:
        caption = "The same for families left out of a second fit, which never saw them."
        shown.append(Panel("Held-out families", caption, _bands(tables["held_out_bands"])))
    if len(tables.get("checks", ())):
        caption = (
            "Bars hold 95% of the simulated values and dots are observed; red marks a clear "
            "misfit. Relatives are compared by their mean readings."
        )
        shown.append(Panel("Predictive checks", caption, _checks(tables["checks"].to_pylist())))
    return shown


def _bands(table: pa.Table) -> Any:
    channels = pc.unique(table["channel"]).to_pylist()
    figure, axes = grid(len(channels), min(len(channels), 2), height=2.8)
    for plot, channel in zip(axes, channels, strict=True):
        own = table.filter(pc.equal(table["channel"], channel)).to_pydict()
        plot.fill_between(
            own["time"],
            own["simulated_low"],
            own["simulated_high"],
            color=BLUE,
            alpha=0.2,
            linewidth=0,
        )
        plot.plot(own["time"], own["simulated_median"], color=BLUE, label="simulated")
        plot.plot(own["time"], own["observed_median"], color=ORANGE, label="observed")
        for edge in ("observed_low", "observed_high"):
            plot.plot(own["time"], own[edge], color=ORANGE, linewidth=0.7, linestyle="--")
        plot.set(xlabel="time", ylabel=channel)
    axes[0].legend()
    return figure


def _checks(rows: list[dict[str, Any]]) -> Any:
    figure, axes = grid(len(rows), 4, height=0.95)
    several = len({row["channel"] for row in rows}) > 1
    for plot, row in zip(axes, rows, strict=True):
        plot.plot(
            [row["lower"], row["upper"]],
            [0, 0],
            color=BLUE,
            alpha=0.35,
            linewidth=9,
            solid_capstyle="butt",
        )
        plot.plot(row["observed"], 0, "o", color=RED if row["misfit"] else ORANGE)
        plot.set(title=row["check"] + (f" ({row['channel']})" if several else ""), yticks=[])
        plot.margins(x=0.15)
        plot.locator_params(axis="x", nbins=3)
        plot.spines["left"].set_visible(False)
    return figure
