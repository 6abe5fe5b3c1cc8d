"""`peaks`: split every well of an experiment into generations.

The wells of one condition at one time are added into one histogram, whose peaks `course.py` fits.
Each well then gets its own shares of those peaks, and its total is divided among the generations
by them. Stray and unstained events are left out (`foreign.py`), and each well's fit is checked.
"""

import json
import logging
import os
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distlineage.dye.counts import PEAKS_SUFFIX, Counts, from_sheet
from distlineage.dye.flow.checks import baseline_note, problems
from distlineage.dye.flow.course import Harvest, Stage, fit_course
from distlineage.dye.flow.events import Gates
from distlineage.dye.flow.experiment import Experiment, read_experiment
from distlineage.dye.flow.foreign import cell_shares, pooled, well_peaks
from distlineage.dye.flow.indices import FORMULAS, proliferation_indices
from distlineage.dye.flow.mixture import Peaks
from distlineage.dye.flow.samples import Sample, read_samples
from distlineage.errors import InputError
from distlineage.files import write_text
from distlineage.results.text import aligned, number
from distlineage.settings import check_integer
from distlineage.tables.sheet import as_sheet
from distlineage.tables.writing import write_table

log = logging.getLogger(__name__)

FORMAT = 2
BEYOND = 0.005  # the share of a well past the last generation from which that is written as N+


@dataclass(frozen=True, repr=False)
class Generations:
    """What `peaks` found. `counts` goes into a `Run`; `indices` has a row per well.

    `notes` say what was done to the events, such as how many each gate kept.
    """

    counts: Counts
    indices: pa.Table
    warnings: list[str]
    notes: list[str] = field(default_factory=list)

    def plot(self) -> Any:
        """Each time's histogram with its fitted generations, and any gate that was proposed."""
        from distlineage.dye.flow.figure import peaks_figure

        return peaks_figure(self.counts.peak_fit or {})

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
        table, notes = aligned([self.indices.column_names, *rows]), self.notes
        return "\n".join([table, "", key, *formulas, *(["", *notes] if notes else [])])


def peaks(
    source: str | os.PathLike[str],
    channel: str,
    *,
    control: str | os.PathLike[str] | None = None,
    gates: Gates | None = None,
    compensate: bool = True,
    generations: int = 8,
    scale: str | float = "auto",
) -> Generations:
    """Split dye histograms into generations 0 to `generations`.

    `source` is a table of wells (`file`, `time`, and optionally `condition`, `replicate` and
    `total_cells`), or one FCS file or table of events. `control` is an undivided sample. `gates`
    maps channels to the (low, high) that an event must lie in. `scale` says how the dye's values
    are stored: "linear", "log10", "ln", "log2", "asinh", or the channel numbers in a decade.
    """
    check_integer("generations", generations, 1, 15)
    samples = read_samples(source, channel)
    controls = [Sample(Path(control), time=-np.inf, undivided=True)] if control else []
    experiment = read_experiment([*samples, *controls], channel, gates or {}, compensate, scale)
    bins, stored, warnings, notes = experiment.bins, [], [], list(experiment.notes)
    for condition in dict.fromkeys(sample.condition for sample in samples):
        of_condition = [*controls, *(sample for sample in samples if sample.condition == condition)]
        groups = [
            [s for s in of_condition if s.time == time]
            for time in sorted({s.time for s in of_condition})
        ]
        stages = fit_course(bins, [_harvest(experiment, g) for g in groups], generations + 1)
        if not any(stage.resolved for stage in stages[len(controls) :]):
            raise InputError(
                f"{source}: the histogram of {channel!r}{condition and ' for ' + repr(condition)} "
                "has no resolvable generations: its peaks, if any, are too wide. Check the "
                f"channel, and {experiment.gate_advice()}."
            )
        for group, stage in zip(groups, stages, strict=True):
            label = f"{condition} at time {stage.harvest.time:g}".strip()
            label = label if len(samples) > 1 and group != controls else group[0].path.name
            histograms = {sample: experiment.histograms[sample] for sample in group}
            wells = {
                s: well_peaks(bins, histogram, stage.peaks, stage.stained)
                for s, histogram in histograms.items()
            }
            well_problems = problems(experiment, stage, wells, generations)
            warnings += [f"{label}: {problem}." for problem in well_problems]
            notes += [f"{label}: {note}." for note in baseline_note(bins, stage)]
            if group != controls:
                stored.append(_stored(label, stage, wells, experiment, generations))
    warnings = [*experiment.warnings, *dict.fromkeys(warnings)]
    if len(samples) > 1 and samples[0].total is None:
        warnings.append(
            "With no `total_cells` column the counts are events, which say nothing of growth or "
            "death. Add it."
        )
    for warning in warnings:
        log.warning("%s", warning)
    fit = {"format": FORMAT, "channel": channel, "bins": asdict(bins), "stages": stored}
    fit |= {"scatter": experiment.scatter, "notes": notes, "warnings": warnings}
    counts = replace(_counts(stored, generations), peak_fit=fit)
    return Generations(counts, proliferation_indices(counts), warnings, notes)


def _harvest(experiment: Experiment, group: list[Sample]) -> Harvest:
    histogram = np.sum([experiment.histograms[sample] for sample in group], axis=0)
    return Harvest(group[0].time, group[0].hours, group[0].undivided, histogram)


def _stored(
    label: str, stage: Stage, wells: dict[Sample, Peaks], experiment: Experiment, last: int
) -> dict[str, Any]:
    arrays = {
        "histogram": stage.harvest.histogram,
        "shape": stage.peaks.shape,
        "shares": stage.peaks.shares,
        "prior_mean": stage.prior.mean,
        "prior_sd": stage.prior.sd,
    }
    events = {sample: int(experiment.histograms[sample].sum()) for sample in wells}
    return {
        "label": label,
        "condition": next(iter(wells)).condition,
        "time": stage.harvest.time,
        "resolved": bool(stage.resolved),
        "bounds": list(stage.bounds),
        "last": last,
        **{name: array.tolist() for name, array in arrays.items()},
        "wells": [
            {
                "replicate": sample.replicate,
                "events": events[sample],
                "total": events[sample] if sample.total is None else sample.total,
                "shares": cell_shares(peaks, stage.stained).tolist(),
            }
            for sample, peaks in wells.items()
        ],
    }


def _counts(stages: list[dict[str, Any]], last: int) -> Counts:
    wells = [(stage, well, np.array(well["shares"])) for stage in stages for well in stage["wells"]]
    beyond = max(pooled(shares, last + 1)[-1] for *_, shares in wells)
    labels = [*map(str, range(last)), f"{last}+" if beyond > BEYOND else str(last)]
    rows = [
        {
            "condition": stage["condition"],
            "time": stage["time"],
            "replicate": well["replicate"],
            "generation": label,
            "count": round(count, 3),
        }
        for stage, well, shares in wells
        for label, count in zip(
            labels, (well["total"] * pooled(shares, last)).tolist(), strict=True
        )
    ]
    return from_sheet(as_sheet(pa.Table.from_pylist(rows)), {}, None)
