"""The header and the keywords of each data set in an FCS file.

Keywords and values alternate between delimiters, and a doubled delimiter stands for itself. But
instruments also write empty values, which double it, and dates with the delimiter left single.
A strict parser then pairs every later keyword with the wrong value, and says nothing.
"""

import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

HEADER_BYTES = 58
STANDARD_KEY = re.compile(r"\$[A-Za-z]\w*|SPILL")


class DataSet(NamedTuple):
    version: str
    text: dict[str, str]  # by keyword, in lower case and without its $
    spans: list[tuple[int, int]]  # the first and last byte of the events, by each account of them


def data_sets(file: BinaryIO) -> Iterator[DataSet]:
    """Raises ValueError, LookupError or OSError if the file is damaged."""
    base, size = 0, file.seek(0, 2)
    while True:
        file.seek(base)
        header = file.read(HEADER_BYTES).decode("latin-1")
        first, last, *events = (_offset(header[at : at + 8]) for at in range(10, 42, 8))
        if not 0 < first < last < size + 1:
            raise ValueError("its keywords are not where its header says")
        primary = _segment(file, base + first, base + last)
        text = parse(primary)
        first, last = (_offset(text.get(key, "")) for key in ("beginstext", "endstext"))
        if 0 < first < last < size + 1:
            more = _segment(file, base + first, base + last)
            # Some instruments keep other things there, such as a zip archive.
            if more[:1] == primary[:1] or STANDARD_KEY.match(more):
                supplement = parse(primary[0] + more.removeprefix(primary[0]))
                text = supplement | {key: value for key, value in text.items() if value}
        spans = [events, [_offset(text.get(key, "")) for key in ("begindata", "enddata")]]
        yield DataSet(header[3:6], text, [(base + a, base + b) for a, b in spans if a > 0])
        step = _offset(text.get("nextdata", ""))
        if not (step > 0 and (base := _header_near(file, [base + step, step], base, size))):
            return


def _header_near(file: BinaryIO, places: list[int], after: int, size: int) -> int:
    """Writers count from this data set or from the file's start, and may be one byte off."""
    for place in (stated + slip for stated in places for slip in (0, -1, 1)):
        if after < place < size:
            file.seek(place)
            if file.read(3) == b"FCS":
                return place
    return 0


def _offset(text: str) -> int:
    digits = text.strip(" \0")
    return int(digits) if digits.isascii() and digits.isdigit() else 0


def _segment(file: BinaryIO, first: int, last: int) -> str:
    file.seek(first)
    content = file.read(last + 1 - first)
    try:
        return content.decode()
    except UnicodeError:
        return content.decode("latin-1")


def parse(segment: str) -> dict[str, str]:
    """The segment's first character is its delimiter."""
    mark, pairs = segment[0], list[tuple[str, str]]()
    escaped, key, value = re.escape(mark), None, ""
    for word, run in re.findall(f"([^{escaped}]+)({escaped}*)", segment):
        in_step = key is None or value or key[0] == "$" or not STANDARD_KEY.fullmatch(word)
        if key is None or not in_step:
            key, value, ended = word, mark * ((len(run) - 1) // 2), len(run) % 2 == 0
        else:
            value, ended = value + word + mark * (len(run) // 2), len(run) % 2 == 1 or not run
        if ended:
            pairs.append((key.strip(), value.strip(" \t\r\n\0")))
            key = None
    pairs += [(key, value)] if key else []
    pairs.sort(key=lambda pair: (bool(pair[1]), pair[0].startswith("$")))  # the later ones win
    return {key.lstrip("$").lower(): value for key, value in pairs}
