"""The ways of laying a run's model over its wells. This alone tells the two models apart."""

from collections.abc import Mapping
from typing import Any

from distlineage.dye.branching.layout import Layout
from distlineage.dye.branching.model import DyeDilution
from distlineage.dye.branching.search import Searcher
from distlineage.dye.branching.timesteps import candidates
from distlineage.dye.counts import Counts
from distlineage.dye.cyton.layout import CytonLayout
from distlineage.dye.cyton.model import Cyton
from distlineage.dye.scoring.wells import Wells


def noise_kind(counts: Counts, model: DyeDilution | Cyton, chosen: str) -> str:
    if chosen != "auto":
        return chosen
    points = len(set(zip(counts.condition.tolist(), counts.time.tolist(), strict=True)))
    if counts.well[-1] + 1 == points:
        return "none"
    # Noise in proportion to the counts would have a search spend its groups on the smallest.
    return "additive" if isinstance(model, DyeDilution) and model.open_keys else "combined"


def layouts_for(
    counts: Counts, model: DyeDilution | Cyton, fixed: Mapping[str, Any], noise: str
) -> list[Wells] | Searcher:
    """Those to fit in turn, or what will search for the one to fit."""
    if isinstance(model, Cyton):
        return [CytonLayout(counts, model, fixed, noise)]
    if model.open_keys:
        return Searcher(counts, model, fixed, noise)
    return [Layout(counts, model, fixed, noise, *pair) for pair in candidates(counts, model)]
