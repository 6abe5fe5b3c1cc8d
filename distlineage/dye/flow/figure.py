"""The figure of a peak fit: each histogram under its generations, and any proposed gate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from distlineage.dye.flow.foreign import Bounds, stained_part
from distlineage.dye.flow.mixture import Bins, Peaks, components
from distlineage.figures import BLUE, GREY, ORANGE, grid, styled


def peaks_figure(fit: Mapping[str, Any]) -> Figure:
    bins, scatter = Bins(**fit["bins"]), fit.get("scatter")
    count = len(fit["stages"]) + bool(scatter)
    total = np.cumsum(np.sum([stage["histogram"] for stage in fit["stages"]], axis=0))
    with styled():
        figure, axes = grid(count, min(count, 2), height=3.6 if count < 3 else 1.7)
        for plot, stage in zip(axes, fit["stages"], strict=False):
            _stage(plot, bins, stage)
            dimmest = int(np.argmax(total > 0.002 * total[-1]))
            plot.set_xlim(left=bins.first + max(dimmest - 15, 0))
        if scatter:
            _gate(axes[-1], scatter)
        for plot in axes[: len(fit["stages"])][-2:]:
            plot.set_xlabel(fit["channel"])
    return figure


def _stage(plot: Any, bins: Bins, stage: Mapping[str, Any]) -> None:
    """It is drawn by bin, as those are even on the scale that suits the signal."""
    histogram = np.array(stage["histogram"])
    peaks = Peaks(np.array(stage["shape"]), np.array(stage["shares"]), 0.0)
    parts = components(bins, peaks.shape, len(peaks.shares) - 1) * peaks.shares[:, None]
    parts, centres = parts * histogram.sum(), np.arange(bins.first, bins.last) + 0.5
    plot.stairs(histogram, np.arange(bins.first, bins.last + 1), fill=True, color=GREY, alpha=0.4)
    plot.plot(centres, parts.sum(axis=0), color=ORANGE, linewidth=1.2)
    stained = stained_part(peaks, Bounds(*stage.get("bounds", ())))
    for generation, part in enumerate(parts[:-1] * stained[:, None]):
        if part.sum() > 0.002 * histogram.sum():
            plot.plot(centres, part, color=BLUE, linewidth=0.7)
            place = centres[part.argmax()], part.max()
            plot.annotate(str(generation), place, (0, 4), textcoords="offset points", ha="center")
    if (left_out := (1 - stained) @ parts[:-1]).sum() > 0.02 * histogram.sum():
        plot.fill_between(centres, left_out, fc="none", ec=ORANGE, hatch="////", label="left out")
        plot.legend(loc="upper right")
    decades = 10.0 ** np.arange(-3, 14)
    ticks = [0.0, *decades[decades >= bins.unit], *-decades[decades >= 3 * bins.unit]]
    places = {tick: float(bins.position(tick / bins.unit - bins.origin)) for tick in ticks}
    shown = [tick for tick in ticks if not tick or abs(places[tick] - places[0]) > 15]
    plot.set_xticks([places[tick] for tick in shown], [f"{tick:g}" for tick in shown])
    title = stage["label"] if stage["resolved"] else f"{stage['label']} (not resolved)"
    plot.set(title=title[-70:], xlim=(bins.first, bins.last), ylim=(0, 1.18 * histogram.max()))


def _gate(plot: Any, scatter: Mapping[str, Any]) -> None:
    edges, cut, certainty = scatter["edges"], scatter["cut"], scatter["certainty"]
    plot.stairs(scatter["histogram"], edges, fill=True, color=GREY, alpha=0.4)
    plot.axvspan(cut, edges[-1 if certainty == "possible" else 0], color=ORANGE, alpha=0.15)
    plot.axvline(cut, color=ORANGE)
    state = "Applied" if certainty == "sure" else "Proposed"
    plot.set(title=f"{state}: {scatter['flag']}"[:70], xlabel=scatter["channel"])
