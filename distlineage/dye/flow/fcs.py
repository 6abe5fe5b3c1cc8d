"""Flow cytometry files, FCS 2.0 to 3.1.

flowio parses the keywords. The events are mapped here, as it reads whole files into memory and
silently finds nothing in those with 24-bit values.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from distlineage.errors import InputError, listed, suggestion

SPILLOVER_KEYS = ("spillover", "spill")


def is_fcs(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(3) == b"FCS"
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


class FlowFile:
    def __init__(self, path: Path) -> None:
        import flowio

        self.path = path
        try:
            with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
                parsed = flowio.FlowData(file, only_text=True, nextdata_offset=0)
            self.text: dict[str, str] = {key: value.strip() for key, value in parsed.text.items()}
            numbers = range(1, int(self.text["par"]) + 1)
            self.channels = [self.text[f"p{n}n"] for n in numbers]
            self._bits = [int(self.text[f"p{n}b"]) for n in numbers]
            self._events = self._map(
                parsed.header["data_start"] or int(self.text["begindata"]),
                parsed.header["data_stop"],
            )
        except InputError:
            raise
        except Exception as error:  # flowio raises many kinds on a damaged header
            self._refuse(f"is damaged or cut short ({type(error).__name__}: {str(error)[:80]})")

    def _refuse(self, problem: str) -> NoReturn:
        raise InputError(
            f"{self.path} {problem}. Export it again, as FCS 3.0 or 3.1 or as a CSV of events."
        ) from None

    def _map(self, start: int, last: int) -> np.ndarray:
        kind, order = self.text["datatype"].upper(), self.text["byteord"].replace(" ", "")
        widths = {"I": (8, 16, 24, 32, 64), "F": (32,), "D": (64,)}.get(kind, ())
        self._little = order.split(",") == sorted(order.split(","))
        plain_order = self._little or order.split(",") == sorted(order.split(","), reverse=True)
        if (
            self.text.get("mode", "L").upper() != "L"
            or not plain_order
            or set(self._bits) - set(widths)
        ):
            self._refuse(
                f"stores its events in an unsupported way (type {kind}, order {order}, bits "
                f"{listed(sorted(set(self._bits)))})"
            )
        width = sum(self._bits) // 8
        count = int(self.text.get("tot", (last + 1 - start) // width))
        if start + count * width > self.path.stat().st_size:
            present = max(self.path.stat().st_size - start, 0) // width
            self._refuse(f"is truncated: it holds {present:,} of its {count:,} events")
        if count <= 0:
            self._refuse("has no events")
        return np.memmap(self.path, np.uint8, "r", start, (count, width))

    def position(self, name: str) -> int:
        """By a channel's own name, or by that of its stain."""
        stains = [self.text.get(f"p{n + 1}s") for n in range(len(self.channels))]
        for names in (self.channels, stains):
            if names.count(name) == 1:
                return names.index(name)
        raise InputError(
            f"{self.path} has no channel {name!r}; it has {listed(self.channels, 80)}. "
            + suggestion(name, self.channels).replace(
                f"Choose from {listed(self.channels, 40)}", "Choose one"
            )
        )

    def raw(self, channel: int) -> np.ndarray:
        """The stored values."""
        first, size = sum(self._bits[:channel]) // 8, self._bits[channel] // 8
        own = self._events[:, first : first + size]
        own = own if self._little else own[:, ::-1]
        if self.text["datatype"].upper() != "I":
            return np.ascontiguousarray(own).view(f"<f{size}")[:, 0].astype(float)
        padded = np.zeros((len(own), 8), np.uint8)
        padded[:, :size] = own
        # Bits above the range may hold flags.
        used = min((max(int(self._number(channel, "r", 2.0**64)), 2) - 1).bit_length(), 64)
        return (padded.view("<u8")[:, 0] & np.uint64(2**used - 1)).astype(float)

    def _number(self, channel: int, key: str, default: float, part: int = 0) -> float:
        text = self.text.get(f"p{channel + 1}{key}")
        try:
            value = float(text.split(",")[part]) if text else default
        except (ValueError, IndexError):
            value = np.nan
        if not 0 <= value < np.inf:
            self._refuse(f"has $P{channel + 1}{key.upper()} = {text!r}, which is not valid")
        return value

    def scaled(self, channel: int) -> np.ndarray:
        """With log amplification or gain undone."""
        decades, values = self._number(channel, "e", 0), self.raw(channel)
        if decades and self.text["datatype"].upper() == "I":
            with np.errstate(over="ignore"):
                return (self._number(channel, "e", 1, 1) or 1) * 10 ** (
                    decades * values / (self._number(channel, "r", 1024) or 1024)
                )
        return values / (self._number(channel, "g", 1) or 1)

    def values(self, name: str, compensate: bool) -> np.ndarray:
        channel = self.position(name)
        names, matrix = self._spillover() if compensate else ([], np.eye(0))
        if self.channels[channel] not in names:
            return self.scaled(channel)
        weights = np.linalg.inv(matrix)[:, names.index(self.channels[channel])]
        total = np.zeros(len(self._events))
        for other, weight in zip(names, weights, strict=True):
            total += weight * self.scaled(self.position(other)) if weight else 0
        return total

    def _spillover(self) -> tuple[Sequence[str], np.ndarray]:
        text = next((self.text[key] for key in SPILLOVER_KEYS if self.text.get(key)), "0")
        try:
            count, *fields = (field.strip() for field in text.split(","))
            matrix = np.array(fields[int(count) :], float).reshape(int(count), int(count))
            if len(matrix) and not np.linalg.cond(matrix) < 1e12:
                raise ValueError
        except ValueError:
            raise InputError(
                f"{self.path} has an unusable spillover matrix. Pass --no-compensation."
            ) from None
        return fields[: int(count)], matrix
