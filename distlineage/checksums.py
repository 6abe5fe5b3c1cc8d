"""A checksum of a whole file, kept within it, so that damage is never read as another number.

A writer puts `BLANK` where the file's format takes a remark near its end: an Arrow footer, or a zip
comment. `seal` then fills in the CRC-32 of every other byte. Other programs ignore the remark, and
drop it when they write the file anew. A file without one, as from release 0.2, is not checked.
"""

import zlib
from pathlib import Path
from typing import IO

from distlineage.errors import InputError

LABEL, DIGITS = b"distlineage crc32 ", 8
BLANK = LABEL + b"0" * DIGITS
BLOCK = 1 << 20  # bytes


def _place(file: IO[bytes], tail: int) -> int | None:
    """Of the digits, if the remark is within the last `tail` bytes."""
    start = file.seek(max(file.seek(0, 2) - tail, 0))
    found = file.read().rfind(LABEL)
    return None if found < 0 else start + found + len(LABEL)


def _digits(file: IO[bytes], place: int) -> bytes:
    checksum = file.seek(0)
    while block := file.read(min(BLOCK, place - file.tell())):
        checksum = zlib.crc32(block, checksum)
    file.seek(place + DIGITS)
    return b"%08x" % zlib.crc32(file.read(), checksum)


def seal(path: Path, tail: int = len(BLANK)) -> None:
    with path.open("rb+") as file:
        place = _place(file, tail)
        assert place is not None
        digits = _digits(file, place)
        file.seek(place)
        file.write(digits)


def verify(path: Path, remedy: str, tail: int = len(BLANK)) -> None:
    with path.open("rb") as file:
        if (place := _place(file, tail)) is not None:
            file.seek(place)
            if file.read(DIGITS) != _digits(file, place):
                raise InputError(f"{path} is damaged: its checksum does not match. {remedy}")
