"""Messages over a socket, each preceded by its length. An empty one says that a worker is alive.

A call through Ray costs the driver about 0.5 ms, which a step with dozens of workers cannot
afford. So Ray starts and places the workers, and the calls go over a socket to each.
"""

import io
import pickle
import socket
import struct
import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

LENGTH = struct.Struct("!Q")
BEAT = LENGTH.pack(0)
BEAT_EVERY = 1.0  # seconds
CHUNK = 1 << 16

Address = tuple[str, int]


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        small = type(value) is np.ndarray and 0 < value.nbytes < CHUNK
        if small and value.dtype.kind in "fiub" and value.flags.c_contiguous:
            return np.ndarray, (value.shape, value.dtype.str, bytearray(value.data))
        return NotImplemented


def packed(value: Any) -> bytes:
    """A pickle. NumPy's own way with a small array would be much of the cost of a call."""
    _Pickler(file := io.BytesIO(), 5).dump(value)
    return file.getvalue()


def framed(message: bytes) -> bytes:
    return LENGTH.pack(len(message)) + message


def connect(address: Address, token: bytes, seconds: float) -> socket.socket:
    connection = socket.create_connection(address, seconds)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.sendall(token)
    return connection


def read_exactly(connection: socket.socket, size: int) -> bytearray:
    """Blocks. Raises EOFError if the other end closes first."""
    data, done = bytearray(size), 0
    while done < size:
        if not (count := connection.recv_into(memoryview(data)[done:])):
            raise EOFError
        done += count
    return data


def read_message(connection: socket.socket) -> bytearray:
    return read_exactly(connection, LENGTH.unpack(read_exactly(connection, LENGTH.size))[0])


class Link:
    """The driver's end. It never blocks, so a frozen worker holds up nobody else."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self.connection, self.heard = connection, time.monotonic()
        self._outbox: deque[memoryview] = deque()
        self._inbox = bytearray()

    @property
    def unsent(self) -> int:
        return sum(map(len, self._outbox))

    def send(self, message: bytes) -> None:
        parts = [framed(message)] if len(message) < CHUNK else [LENGTH.pack(len(message)), message]
        self._outbox.extend(map(memoryview, parts))
        self.heard = time.monotonic()
        self.flush()

    def flush(self) -> None:
        with suppress(BlockingIOError):
            while self._outbox:
                self._outbox[0] = self._outbox[0][self.connection.send(self._outbox[0]) :]
                if not self._outbox[0]:
                    self._outbox.popleft()
                self.heard = time.monotonic()

    def receive(self) -> list[bytearray]:
        """The messages that have become whole. Raises OSError if the other end is gone."""
        with suppress(BlockingIOError):
            while len(chunk := self.connection.recv(CHUNK)) == CHUNK:
                self._inbox += chunk
            if not chunk:
                raise ConnectionResetError
            self._inbox += chunk
        self.heard, messages = time.monotonic(), []
        while len(self._inbox) >= LENGTH.size:
            end = LENGTH.size + LENGTH.unpack_from(self._inbox)[0]
            if len(self._inbox) < end:
                break
            messages.append(self._inbox[LENGTH.size : end])
            del self._inbox[:end]
        return [message for message in messages if message]
