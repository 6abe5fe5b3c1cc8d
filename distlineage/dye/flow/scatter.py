"""A gate on live cells, proposed from the scatter channels.

Debris and dead cells scatter less light forward than live ones, and so form a hump of their own.
But so do resting lymphocytes beside activated ones, and dropping those would remove generation 0.
The dye and the undivided wells tell them apart. A low hump is surely not live cells if it is
unstained and far smaller than the rest, or if it is smaller than the undivided cells, and its dye
is more spread than theirs. Only then is the gate applied. Otherwise it is only proposed.

A high hump that is unstained may be feeder cells, or blasts that have lost their dye. That gate is
proposed only if the peaks, too, show events that are not stained cells.
"""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np

from distlineage.dye.flow.events import FORWARD, Events
from distlineage.dye.flow.modes import modes
from distlineage.dye.flow.samples import Sample

SMALLEST_HUMP = 0.03
FAR_SMALLER, SMALLER = 0.4, 0.6  # than the other hump, and than undivided cells


class Proposal(NamedTuple):
    channel: str
    cut: float
    certainty: Literal["sure", "likely", "possible"]  # the last drops events above the cut

    @property
    def span(self) -> tuple[float, float]:
        return (-np.inf, self.cut) if self.certainty == "possible" else (self.cut, np.inf)

    @property
    def flag(self) -> str:
        span = ":".join(f"{end:.12g}" if np.isfinite(end) else "" for end in self.span)
        gate = f"{self.channel}={span}"
        return f"--gate {gate!r}" if " " in gate else f"--gate {gate}"


class _Undivided(NamedTuple):
    size: float
    spread: float


def propose_gate(wells: Mapping[Sample, Events], gated: set[str]) -> Proposal | None:
    """One gate for all the wells, on a channel that the user has not gated."""
    if any(map(FORWARD.match, gated)):
        return None
    channels = [
        name
        for name in next(iter(wells.values())).scatter
        if name not in gated
        and all(np.isfinite(w.scatter.get(name, np.nan)).all() for w in wells.values())
    ]
    by_well = {events: [] for events in map(id, wells.values())}  # type: dict[int, list[Proposal]]
    for channel in channels:
        live = _undivided([events for sample, events in wells.items() if sample.undivided], channel)
        for events in wells.values():
            by_well[id(events)] += _proposals(events, channel, live)
    for certainty in ("sure", "likely", "possible"):
        for channel in channels:
            cuts = {
                well: max(well_cuts)
                for well, proposals in by_well.items()
                if (
                    well_cuts := [
                        p.cut for p in proposals if (p.channel, p.certainty) == (channel, certainty)
                    ]
                )
            }
            if not cuts:
                continue
            cut = float(f"{np.median(list(cuts.values())):.3g}")
            # The gate must not bite into the cells of wells that have no such hump.
            harms = certainty == "sure" and any(
                (events.scatter[channel] < cut).mean() > 0.1
                for events in wells.values()
                if id(events) not in cuts
            )
            return Proposal(channel, cut, "likely" if harms else certainty)
    return None


def _spread(dye: np.ndarray) -> float:
    low, middle, high = np.quantile(dye, [0.25, 0.5, 0.75])
    return float((high - low) / middle) if middle > 0 else np.inf


def _undivided(wells: list[Events], channel: str) -> _Undivided | None:
    measures = []
    for events in wells:
        stained = events.glimpse >= min(np.quantile(events.glimpse, 0.95) / 3, events.glimpse.max())
        size = events.scatter[channel][stained]
        # Dead cells may be among them, so go by the larger half.
        larger = size >= np.median(size)
        measures.append((np.median(size), _spread(events.glimpse[stained][larger])))
    return _Undivided(*np.median(measures, axis=0)) if measures else None


def _proposals(events: Events, channel: str, live: _Undivided | None) -> Iterator[Proposal]:
    size, dye = events.scatter[channel], events.glimpse
    humps = modes(size, 0.5)
    for cut, small, large in zip(humps.valleys, humps.places, humps.places[1:], strict=False):
        below = size < cut
        if not SMALLEST_HUMP < below.mean() < 1 - SMALLEST_HUMP:
            continue
        low_hump, rest = dye[below & (size > 2 * small - cut)], dye[~below]
        if np.median(rest) < np.quantile(low_hump, 0.05) / 16:
            yield Proposal(channel, cut, "possible")
        elif FORWARD.match(channel) and (live is None or small < SMALLER * live.size):
            unstained = np.median(low_hump) < np.quantile(rest, 0.1)
            if live is None:
                sure = unstained and small < FAR_SMALLER * large
            else:
                sure = cut < live.size and (unstained or _spread(low_hump) > 1.4 * live.spread)
            if sure or below.mean() < 0.85:  # a small high hump is doublets
                yield Proposal(channel, cut, "sure" if sure else "likely")
