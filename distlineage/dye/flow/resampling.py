"""The uncertainty of a peak fit: draw histograms from it, and refit those (Yates, section 3).

Peaks overlap, so an event that is given to one generation is taken from its neighbour, and the
counts' errors are correlated in a way that no simple formula gives. A parametric bootstrap shows
them. Take the fitted mixture as the truth, draw for each well a multinomial histogram with as many
events as it had, and fit again: the shape to all the wells of one condition and time, and then
each well's own shares. Unstained cells are put back before the draw, so that leaving them out is
repeated too.

Each refit starts from the fitted shape, and each well keeps its total. So the spread does not
cover a wrong choice of generation 0, peaks of another form, or errors in the totals.
"""

from pathlib import Path

import numpy as np

from distlineage.dye.counts import Counts
from distlineage.dye.flow.foreign import Bounds, cell_shares, pooled, stained_part, well_peaks
from distlineage.dye.flow.mixture import Bins, Peaks, Prior, components, fit_peaks
from distlineage.dye.flow.peaks import FORMAT
from distlineage.errors import InputError
from distlineage.files import check_format

ROUNDS = 2  # of the shape's update; each draw starts from the truth


class Resampler:
    """Rows of the counts may have been removed since the peak fit, but not added."""

    def __init__(self, counts: Counts) -> None:
        fit, self._counts, self._stages = counts.peak_fit or {}, counts, []
        check_format(Path("The peak fit"), fit.get("format"), FORMAT)
        try:
            self._bins = Bins(**fit["bins"])
            for stage in fit["stages"]:
                here = (counts.condition == stage["condition"]) & (counts.time == stage["time"])
                rows = [
                    np.flatnonzero(here & (counts.replicate == well["replicate"]))
                    for well in stage["wells"]
                ]
                self._stages += [(stage, rows)] if here.any() else []
            drawn = self.draw(np.random.default_rng(0))
        except (LookupError, TypeError, ValueError):
            drawn = np.array([np.nan])
        if np.isnan(drawn).any():
            raise InputError(
                "The peak fit beside the counts does not match them. Run `distlineage peaks` again."
            )

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        count = np.full(len(self._counts.count), np.nan)
        for stage, rows in self._stages:
            peaks = Peaks(np.array(stage["shape"]), np.array(stage["shares"]), 0.0)
            chances = components(self._bins, peaks.shape, len(peaks.shares) - 1)
            bounds = Bounds(*stage.get("bounds", ()))
            unstained = np.append(1 - stained_part(peaks, bounds), 0) * peaks.shares
            unstained[-1] = -unstained.sum()
            laws = [((well["shares"] + unstained).clip(0) @ chances) for well in stage["wells"]]
            histograms = [
                rng.multinomial(well["events"], law / law.sum()).astype(float)
                for well, law in zip(stage["wells"], laws, strict=True)
            ]
            prior = Prior(np.array(stage["prior_mean"]), np.array(stage["prior_sd"]))
            again = fit_peaks(self._bins, np.sum(histograms, axis=0), peaks, prior, ROUNDS)
            stained = stained_part(again, bounds)
            for well, histogram, well_rows in zip(stage["wells"], histograms, rows, strict=True):
                shares = cell_shares(well_peaks(self._bins, histogram, again, stained), stained)
                cells = well["total"] * pooled(shares, stage.get("last", len(shares) - 2))
                count[well_rows] = cells[self._counts.generation[well_rows]]
        return count
