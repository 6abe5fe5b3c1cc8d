"""Smoothed hidden states, drawn on the tree."""

import numpy as np
import pyarrow as pa

from distlineage.data.lineages import Lineages
from distlineage.results.plots.style import Panel, grid
from distlineage.results.plots.trees import draw_tree


def panel(states: pa.Table, data: Lineages) -> Panel:
    """The table starts with all the readings of the first tree that it has."""
    names = [name.removesuffix(".sd") for name in states.column_names if name.endswith(".sd")][:6]
    tree = data.select([states["tree"][0].as_py()])
    figure, axes = grid(2 * len(names), 2, height=2.4)
    for row, name in enumerate(names):
        mean, sd = np.full((2, len(tree.time)), np.nan)
        for own, column in ((mean, name), (sd, f"{name}.sd")):
            own[tree.observed] = states[column].to_numpy()[: tree.observed.sum()]
        draw_tree(axes[2 * row], tree, mean, name)
        # The floor keeps the rounding error of a state that is certain from filling the scale.
        top = max(np.nanquantile(sd, 0.99), 0.05 * np.nanstd(mean), 1e-9)
        draw_tree(axes[2 * row + 1], tree, sd, f"sd of {name}", vmin=0, vmax=top)
        axes[2 * row].set_title(f"{name}: mean")
        axes[2 * row + 1].set_title(f"{name}: uncertainty")
    caption = (
        f"Each state's posterior mean and uncertainty, on {tree.tree_name(0)}. For a state that is "
        "0 or 1, such as a type, the mean is its probability. states.csv has the numbers."
    )
    return Panel("Hidden states", caption, figure)
