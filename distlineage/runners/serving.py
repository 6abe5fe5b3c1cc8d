"""A worker: it builds the objects that it is sent, and answers calls on them, one at a time."""

import io
import pickle
import threading
import traceback
from functools import cache
from importlib import metadata
from typing import Any

import cloudpickle
import numpy as np

from distlineage.files import source_hash
from distlineage.runners.base import serial_algebra

AT_ONCE = ("pulse", "dismiss")  # the methods of a `Server` that do not wait for those before them
SMALL_ARRAY = 1 << 16  # bytes

# Set when the driver wants no more. A long call may look at it, and hand back what it has.
dismissed = threading.Event()


class Kept:
    """In a call's arguments: the value that was last shared with its hosted object."""


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        small = type(value) is np.ndarray and 0 < value.nbytes < SMALL_ARRAY
        if small and value.dtype.kind in "fiub" and value.flags.c_contiguous:
            return np.ndarray, (value.shape, value.dtype.str, bytearray(value.data))
        return NotImplemented


def packed(value: Any) -> bytes:
    """A pickle. NumPy's own way with a small array would be much of the cost of a call."""
    _Pickler(file := io.BytesIO(), 5).dump(value)
    return file.getvalue()


@cache
def identity() -> str:
    """All that must be the same on a worker, for it to give the driver's bits."""
    packages = (f"{name} {metadata.version(name)}" for name in ("numba", "numpy", "scipy"))
    return (
        f"distlineage {metadata.version('distlineage')} ({source_hash()[:8]}), "
        f"{', '.join(packages)}"
    )


class Server:
    """Each method takes bytes and returns bytes, which cost Ray the least to carry."""

    def __init__(self) -> None:
        self._hosted: dict[int, Any] = {}
        self._shared: dict[int, Any] = {}
        self._delivered: list[bytes] = []

    def pulse(self, _: bytes) -> bytes:
        return b""

    def dismiss(self, _: bytes) -> bytes:
        dismissed.set()
        return b""

    def deliver(self, message: bytes) -> bytes:
        """A large message comes ahead, so that its sender need not hold it during the work."""
        self._delivered = [message]
        return b""

    def answer(self, message: bytes) -> bytes:
        """The replies to the calls in this message or the delivered one, or else an exception."""
        try:
            hosts, builders, shared, calls = pickle.loads(message or self._delivered.pop())
            for host in self._hosted.keys() - (hosts - builders.keys()):
                del self._hosted[host]
                self._shared.pop(host, None)
            for host in list(builders):
                self._hosted[host] = pickle.loads(builders.pop(host))()
                serial_algebra()
            self._shared.update({host: pickle.loads(value) for host, value in shared.items()})
            return packed([self._call(*call) for call in calls])
        except Exception as error:
            error.add_note(f"On a worker:\n{traceback.format_exc()}")
            try:
                pickle.loads(said := cloudpickle.dumps(error))
            except Exception:  # not every exception survives the journey
                said = pickle.dumps(RuntimeError(traceback.format_exc()))
            return said

    def _call(self, host: int, method: str, arguments: tuple[Any, ...]) -> Any:
        resolved = [
            self._shared[host] if type(argument) is Kept else argument for argument in arguments
        ]
        return getattr(self._hosted[host], method)(*resolved)
