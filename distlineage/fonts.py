"""Names in any script. Matplotlib's own font lacks many, and would draw them as empty boxes."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

USUAL = "DejaVu Sans"


@cache
def _characters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        return frozenset(FT2Font(path).get_charmap())
    return frozenset()


@cache
def _installed() -> list[str]:
    """The paths of this machine's fonts, including those that Matplotlib's own list lacks."""
    return sorted(font_manager.findSystemFonts(), key=lambda path: ("Regular" not in path, path))


@cache
def _family(character: str) -> str | None:
    if character.isascii() or ord(character) in _characters(font_manager.findfont(USUAL)):
        return USUAL
    for path in (path for path in _installed() if ord(character) in _characters(path)):
        with suppress(OSError, RuntimeError, NotImplementedError):  # as for a font of bitmaps
            font_manager.fontManager.addfont(path)
            return FT2Font(path).family_name
    return None


def _spelled(text: str) -> str:
    return "".join(
        character if _family(character) else f"<U+{ord(character):04X}>" for character in text
    )


def _families(text: str) -> list[str]:
    return list(dict.fromkeys([USUAL, *filter(None, map(_family, text))]))


def make_legible(figure: Figure) -> None:
    """Use a font of this machine's that has each character, or else write its number."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if type(axis.get_major_formatter()).__name__ in (
            "ScalarFormatter",
            "LogFormatterSciNotation",
        ):
            continue
        labels = [label.get_text() for label in axis.get_ticklabels()]
        if _families(joined := "".join(labels)) != [USUAL] or _spelled(joined) != joined:
            axis.set_ticks(axis.get_majorticklocs(), list(map(_spelled, labels)))
    for text in figure.findobj(Text):
        if not (content := text.get_text()).isascii():
            text.set(text=_spelled(content), fontfamily=_families(content))
