"""Smoothed hidden states, drawn on the tree."""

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
        for column, (source, label) in enumerate([(name, name), (f"{name}.sd", f"sd of {name}")]):
            colour = tree.value[:, 0] * float("nan")
            colour[tree.observed] = states[source].to_numpy()[: tree.observed.sum()]
            draw_tree(axes[2 * row + column], tree, colour, label)
    caption = (
        "Each state's posterior mean and uncertainty. For a state that is 0 or 1, such as a type, "
        "the mean is its probability. states.csv has the numbers."
    )
    return Panel("Hidden states", caption, figure)
