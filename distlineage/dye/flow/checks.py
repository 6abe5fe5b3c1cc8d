"""What a peak fit cannot vouch for, in plain words with a remedy."""

from collections.abc import Iterator, Mapping

import numpy as np

from distlineage.dye.flow.course import Stage
from distlineage.dye.flow.experiment import Experiment
from distlineage.dye.flow.foreign import (
    EVERY,
    FAR_BASELINE,
    cell_shares,
    dimmest_cell,
    is_lost,
    pooled,
)
from distlineage.dye.flow.mixture import OFFSET, Bins, Peaks, dye_levels, misfit
from distlineage.dye.flow.samples import Sample

STRAY = 0.1  # the share of events outside all peaks that is worth a warning
POOR_FIT, ODD_WELL = 0.1, 0.2  # shares of a well's events that would have to move
CLIPPED, CROWDED = 0.005, 0.05


def problems(
    experiment: Experiment, stage: Stage, wells: Mapping[Sample, Peaks], last: int
) -> Iterator[str]:
    bins, histogram, gate = experiment.bins, stage.harvest.histogram, experiment.gate_advice()
    cells = stage.peaks.shares[:-1] * stage.stained
    if bins.clipped and (clipped := histogram[-1] / histogram.sum()) > CLIPPED:
        yield (
            f"{clipped:.0%} of events are saturated, at the detector's ceiling, and were counted "
            "as at least that bright; if two generations are, every later one is numbered too low, "
            "so lower the voltage or use less dye"
        )
    if not (stage.resolved or stage.harvest.undivided):
        yield "no generations can be resolved, so its counts rest on the peaks of other times"
    if 1 - cells.sum() > STRAY:
        yield (
            f"{1 - cells.sum():.0%} of events are outside every peak or unstained, and were left "
            f"out; {gate}"
        )
    yield from stage.doubts
    if (shared := cells[stage.bounds.suspect :].sum() / cells.sum()) > CROWDED:
        yield (
            f"the {shared:.0%} of cells from generation {stage.bounds.suspect} on are as dim as "
            f"the unstained events of an earlier or undivided well, and may include some; {gate}"
        )
    if last == len(cells) - 1 and is_lost(stage.peaks)[-1] and cells[-1] > CROWDED * cells.sum():
        yield (
            f"generation {last} is lost in the background, so its {cells[-1] / cells.sum():.0%} "
            'include any later ones; fit the counts with last_generation = "pooled"'
        )
    above = dimmest_cell(stage.peaks, 1 if stage.harvest.undivided else _last_cells(stage))
    for sample, peaks in wells.items():
        if (missed := misfit(bins, experiment.histograms[sample], peaks, above)) > POOR_FIT:
            yield (
                f"the peaks fit {sample.path.name} badly, with {missed:.0%} of its events "
                f"misplaced, so do not trust its counts; look at the plot, and {gate}"
            )
    yield from _odd_wells(experiment, stage, wells, last)


def _last_cells(stage: Stage) -> int:
    """The last generation whose fit matters. Later ones were left out as unstained."""
    left_out = np.flatnonzero(stage.peaks.shares[:-1] * (1 - stage.stained) > 0.02)
    return min(stage.bounds.last, max(int(left_out[0]) - 1, 1) if len(left_out) else EVERY)


def _odd_wells(
    experiment: Experiment, stage: Stage, wells: Mapping[Sample, Peaks], last: int
) -> Iterator[str]:
    shares = np.array([pooled(cell_shares(peaks, stage.stained), last) for peaks in wells.values()])
    # The median of two wells lies halfway between them.
    apart = np.abs(shares - np.median(shares, axis=0)).sum(axis=1) / (1 if len(wells) == 2 else 2)
    for sample, distance in zip(wells, apart, strict=True):
        if distance > ODD_WELL + 2 / np.sqrt(experiment.histograms[sample].sum()):
            yield (
                f"{sample.path.name} differs from its replicates in the generations of "
                f"{distance:.0%} of its cells; check its label and its gates, or leave it out"
            )


def baseline_note(bins: Bins, stage: Stage) -> Iterator[str]:
    baseline = stage.peaks.shape[OFFSET]
    near = stage.peaks.shares[:-1] @ (dye_levels(stage.peaks) < 3 * abs(baseline))
    if abs(baseline) > FAR_BASELINE and near > CROWDED:
        shown = float(f"{baseline * bins.unit:.3g}")
        yield f"the baseline, where a cell with no dye lies, was fitted at {shown:,g}"
