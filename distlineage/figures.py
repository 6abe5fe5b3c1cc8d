"""What all figures share. None goes through pyplot, so none needs a display or leaks."""

import io
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from distlineage.errors import InputError
from distlineage.files import replacing
from distlineage.fonts import make_legible

WIDTH, DPI = 9.6, 130
BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#8a94a1"


class Panel(NamedTuple):
    title: str
    caption: str
    figure: Figure

    def png(self) -> bytes:
        return as_png(self.figure)


class ShownFigure(Figure):
    """A notebook shows a plain `Figure` only after pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        return as_png(self, dpi=100)


def as_png(figure: Figure, dpi: int = DPI) -> bytes:
    image = io.BytesIO()
    make_legible(figure)
    figure.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
    return image.getvalue()


def styled() -> AbstractContextManager[Any]:
    return matplotlib.rc_context(
        {
            "font.size": 9,
            "axes.titlesize": 9.5,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.formatter.useoffset": False,
            "legend.frameon": False,
            "text.parse_math": False,  # names from the user's files stay text
        }
    )


def grid(
    count: int, columns: int = 3, height: float = 2.1, width: float = WIDTH
) -> tuple[Figure, list[Any]]:
    rows = -(-count // columns)
    figure = ShownFigure(figsize=(width, height * rows + 0.2), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"Cannot draw to {path}. Name a .png, .pdf or .svg file.")
    make_legible(figure)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=DPI)
