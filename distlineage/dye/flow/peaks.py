"""`peaks`: split every well of an experiment into generations.

The wells of one condition at one time are added into one histogram, whose peaks `course.py` fits.
Each well then gets its own shares of those peaks, and its total is divided among the generations
by them. Stray and unstained events are left out, and over 10% of them is a warning.
"""

import json
import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distlineage.dye.counts import PEAKS_SUFFIX, Counts, read_counts
from distlineage.dye.flow.course import Stage, fit_course, stained_part, well_shares
from distlineage.dye.flow.indices import FORMULAS, proliferation_indices
from distlineage.dye.flow.mixture import Bins, components
from distlineage.dye.flow.samples import Gates, Sample, read_events, read_samples
from distlineage.errors import InputError
from distlineage.files import write_text
from distlineage.results.text import aligned, number
from distlineage.settings import check_integer
from distlineage.tables.writing import write_table

log = logging.getLogger(__name__)

FORMAT = 1
STRAY = 0.1  # the share of events outside all peaks that is worth a warning
FINE_RANGE, FINE_BINS = 40.0, 1 << 16  # in asinh of the signal


@dataclass(frozen=True, repr=False)
class Generations:
    """What `peaks` found. `counts` goes into a `Run`; `indices` has a row per well."""

    counts: Counts
    indices: pa.Table
    warnings: list[str]

    def plot(self) -> Any:
        """Each time's histogram with its fitted generations."""
        from distlineage.dye.plots import peaks_figure

        fit = self.counts.peak_fit or {}
        bins, curves = Bins(**fit["bins"]), []
        for stage in fit["stages"]:
            histogram, shares = np.array(stage["histogram"]), np.array(stage["shares"])
            parts = (
                components(bins, np.array(stage["shape"]), len(shares) - 1)
                * shares[:, None]
                * histogram.sum()
            )
            curves.append(
                (stage["label"] + " (not resolved)" * (not stage["resolved"]), histogram, parts)
            )
        return peaks_figure(bins.edges * bins.unit, bins.unit, curves, fit["channel"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the counts as CSV, and beside them the plot, the indices and the peak fit."""
        from distlineage.figures import save_figure

        path = Path(path)
        save_figure(self.plot(), path.with_suffix(".png"))
        write_table(self.indices, path.with_suffix(".indices.csv"))
        write_text(path.with_suffix(PEAKS_SUFFIX), json.dumps(self.counts.peak_fit))
        write_table(self.counts.to_table(), path)

    def __repr__(self) -> str:
        rows = [[number(value) for value in row.values()] for row in self.indices.to_pylist()]
        formulas = [f"{name} = {formula}" for name, formula in FORMULAS.items()]
        key = "n[g] is the count in generation g, and p[g] = n[g] / 2^g:"
        return "\n".join([aligned([self.indices.column_names, *rows]), "", key, *formulas])


def peaks(
    source: str | os.PathLike[str],
    channel: str,
    *,
    control: str | os.PathLike[str] | None = None,
    gates: Gates | None = None,
    compensate: bool = True,
    generations: int = 8,
) -> Generations:
    """Split dye histograms into generations 0 to `generations`.

    `source` is a table of wells (`file`, `time`, and optionally `condition`, `replicate` and
    `total_cells`), or one FCS file or table of events. `control` is an undivided sample. `gates`
    maps channels to the (low, high) that an event must lie in.
    """
    check_integer("generations", generations, 1, 15)
    samples = read_samples(source, channel)
    controls = [Sample(Path(control), time=-np.inf, undivided=True)] if control else []
    bins, histograms = _histograms([*samples, *controls], channel, gates or {}, compensate)
    rows, stored, warnings = [], [], []
    for condition in dict.fromkeys(sample.condition for sample in samples):
        own = [*controls, *(sample for sample in samples if sample.condition == condition)]
        groups = [[s for s in own if s.time == time] for time in sorted({s.time for s in own})]
        pooled = [np.sum([histograms[sample] for sample in group], axis=0) for group in groups]
        stages = fit_course(
            bins,
            [g[0].time for g in groups],
            pooled,
            [g[0].undivided for g in groups],
            generations + 1,
        )
        fitted = list(zip(groups, stages, strict=True))[len(controls) :]
        if not any(stage.resolved for _, stage in fitted):
            raise InputError(
                f"{source}: the histogram of {channel!r}{condition and ' for ' + repr(condition)} "
                "has no resolvable generations: its peaks, if any, are too wide. Check the "
                "channel, and gate on live single cells."
            )
        for group, stage in fitted:
            label = (
                f"{condition} at time {stage.time:g}".strip()
                if len(samples) > 1
                else group[0].path.name
            )
            wells = [
                _well(
                    sample, histograms[sample], well_shares(bins, histograms[sample], stage.peaks)
                )
                for sample in group
            ]
            rows += [row for well in wells for row in _rows(condition, stage.time, well)]
            stored.append(_stored(label, condition, stage, wells))
            warnings += [f"{label}: {problem}." for problem in _problems(stage)]
    if len(samples) > 1 and samples[0].total is None:
        warnings.append(
            "With no `total_cells` column the counts are events, which say nothing of growth or "
            "death. Add it."
        )
    for warning in warnings:
        log.warning("%s", warning)
    counts = read_counts(pa.Table.from_pylist(rows))
    fit = {"format": FORMAT, "channel": channel, "bins": vars(bins), "stages": stored}
    return Generations(replace(counts, peak_fit=fit), proliferation_indices(counts), warnings)


def _histograms(
    samples: list[Sample], channel: str, gates: Gates, compensate: bool
) -> tuple[Bins, dict[Sample, np.ndarray]]:
    """Each file is read once, into fine bins, as the coarse ones depend on all the files."""
    fine, width = {}, 2 * FINE_RANGE / FINE_BINS
    for sample in samples:
        position = (
            np.arcsinh(read_events(sample.path, channel, gates, compensate) * 1e3) / width
            + FINE_BINS / 2
        )
        counted = np.bincount(position.clip(0, FINE_BINS - 1).astype(np.int32))
        fine[sample] = (
            np.sinh((np.flatnonzero(counted) + 0.5 - FINE_BINS / 2) * width) / 1e3,
            counted[counted > 0],
        )
    ends = np.array(
        [
            np.quantile(signal, [0.002, 0.99], weights=events, method="inverted_cdf")
            for signal, events in fine.values()
        ]
    )
    bins = Bins.covering(float(ends[:, 1].max()), float(ends[:, 0].min()))
    return bins, {sample: bins.histogram(*own) for sample, own in fine.items()}


def _well(sample: Sample, histogram: np.ndarray, shares: np.ndarray) -> dict[str, Any]:
    events = int(histogram.sum())
    total = events if sample.total is None else sample.total
    return {
        "replicate": sample.replicate,
        "events": events,
        "total": total,
        "shares": shares.tolist(),
    }


def _rows(condition: str, time: float, well: dict[str, Any]) -> list[dict[str, Any]]:
    shares = np.array(well["shares"][:-1])
    return [
        {
            "condition": condition,
            "time": time,
            "replicate": well["replicate"],
            "generation": generation,
            "count": round(count, 3),
        }
        for generation, count in enumerate((well["total"] * shares / shares.sum()).tolist())
    ]


def _stored(
    label: str, condition: str, stage: Stage, wells: list[dict[str, Any]]
) -> dict[str, Any]:
    arrays = {
        "histogram": stage.histogram,
        "shape": stage.peaks.shape,
        "shares": stage.peaks.shares,
    }
    arrays |= {"prior_mean": stage.prior.mean, "prior_sd": stage.prior.sd}
    about = {
        "label": label,
        "condition": condition,
        "time": stage.time,
        "resolved": bool(stage.resolved),
    }
    return {**about, **{name: array.tolist() for name, array in arrays.items()}, "wells": wells}


def _problems(stage: Stage) -> list[str]:
    stray = 1 - stage.peaks.shares[:-1] @ stained_part(stage.peaks)
    problems = {
        "no generations can be resolved, so its counts rest on the peaks of "
        "other times": not stage.resolved,
        f"{stray:.0%} of events are outside every peak or unstained, and were left out; "
        "gate on live single cells": stray > STRAY,
        stage.doubt: stage.doubt,
    }
    return [problem for problem, applies in problems.items() if applies]
