"""A worker: it builds the objects that it is sent, and answers calls on them, one at a time."""

import hashlib
import hmac
import pickle
import select
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import cloudpickle

from distlineage.runners.base import serial_algebra
from distlineage.runners.links import BEAT, BEAT_EVERY, framed, read_exactly, read_message

# Set when the driver wants no more. A long call may look at it, and hand back what it has.
dismissed = threading.Event()


class Kept:
    """In a call's arguments: the value that was last shared with its hosted object."""


@cache
def identity() -> str:
    """All that must be the same on a worker, for it to give the driver's bits."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes().replace(b"\r", b"") for path in files))
    packages = (f"{name} {metadata.version(name)}" for name in ("numba", "numpy", "scipy"))
    return (
        f"distlineage {metadata.version('distlineage')} ({code.hexdigest()[:8]}), "
        f"{', '.join(packages)}"
    )


class Server:
    def __init__(self) -> None:
        self._hosted: dict[int, Any] = {}
        self._shared: dict[int, Any] = {}
        self._generation, self._busy = -1, False

    def answer(self, message: bytes | bytearray) -> bytes:
        try:
            generation, builders, shared, calls = pickle.loads(message)
            if generation != self._generation:
                self._generation, self._hosted, self._shared = generation, {}, {}
            for host in list(builders):
                self._hosted[host] = pickle.loads(builders.pop(host))()
                serial_algebra()
            self._shared.update({host: pickle.loads(value) for host, value in shared.items()})
            return pickle.dumps([self._call(*call) for call in calls], 5)
        except Exception as error:
            error.add_note(f"On a worker:\n{traceback.format_exc()}")
            try:
                pickle.loads(packed := cloudpickle.dumps(error))
            except Exception:  # not every exception survives the journey
                packed = pickle.dumps(RuntimeError(traceback.format_exc()))
            return packed

    def _call(self, host: int, method: str, arguments: tuple[Any, ...]) -> Any:
        given = [self._shared[host] if own is Kept else own for own in arguments]
        return getattr(self._hosted[host], method)(*given)

    def serve(self, connection: socket.socket) -> None:
        """Until the driver closes its end."""
        sending = threading.Lock()
        threading.Thread(target=self._beat, args=(connection, sending), daemon=True).start()
        with suppress(EOFError, OSError), connection:
            while True:
                message, self._busy = read_message(connection), True
                reply = framed(self.answer(message))
                with sending:
                    self._busy = False
                    connection.sendall(reply)

    def _beat(self, connection: socket.socket, sending: Any) -> None:
        with suppress(OSError, ValueError):
            while True:
                time.sleep(BEAT_EVERY)
                with sending:
                    if self._busy:
                        connection.sendall(BEAT)
                        if select.select([connection], [], [], 0)[0]:  # only its closing comes now
                            dismissed.set()
        dismissed.set()

    def listen(self, address: str, token: bytes) -> int:
        """Serve, in the background, the first to connect with this token. Returns the port."""
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        listener = socket.create_server((address, 0), family=family)

        def accept() -> None:
            while True:
                connection = listener.accept()[0]
                with suppress(EOFError, OSError), connection:
                    connection.settimeout(5)
                    if hmac.compare_digest(read_exactly(connection, len(token)), token):
                        listener.close()
                        connection.settimeout(None)
                        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                        return self.serve(connection)

        threading.Thread(target=accept, daemon=True).start()
        return listener.getsockname()[1]


if __name__ == "__main__":
    from distlineage.runners import serving  # so that `dismissed` and `Kept` are everyone's

    serving.Server().serve(socket.socket(fileno=int(sys.argv[1])))
