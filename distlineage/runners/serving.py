"""A worker: it builds the objects that it is sent, and answers calls on them, one at a time."""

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
from typing import Any

import cloudpickle

from distlineage.files import source_hash
from distlineage.runners.base import serial_algebra
from distlineage.runners.links import BEAT, BEAT_EVERY, framed, packed, read_exactly, read_message

# Set when the driver wants no more. A long call may look at it, and hand back what it has.
dismissed = threading.Event()


class Kept:
    """In a call's arguments: the value that was last shared with its hosted object."""


@cache
def identity() -> str:
    """All that must be the same on a worker, for it to give the driver's bits."""
    packages = (f"{name} {metadata.version(name)}" for name in ("numba", "numpy", "scipy"))
    return (
        f"distlineage {metadata.version('distlineage')} ({source_hash()[:8]}), "
        f"{', '.join(packages)}"
    )


class Server:
    def __init__(self) -> None:
        self._hosted: dict[int, Any] = {}
        self._shared: dict[int, Any] = {}
        self._generation = -1

    def answer(self, message: bytes | bytearray) -> bytes:
        try:
            generation, builders, shared, calls = pickle.loads(message)
            if generation < self._generation:
                raise LookupError("A late foreman called on objects that have been replaced.")
            if generation > self._generation:
                self._generation, self._hosted, self._shared = generation, {}, {}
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

    def serve(self, connection: socket.socket, ended: threading.Event = dismissed) -> None:
        """Until the caller closes its end."""
        sending, busy = threading.Lock(), False

        def beat() -> None:
            try:
                while connection.fileno() >= 0:
                    time.sleep(BEAT_EVERY)
                    with sending:
                        if busy:
                            connection.sendall(BEAT)
                            if select.select([connection], [], [], 0)[0]:  # the caller has closed
                                ended.set()
            except (OSError, ValueError):
                ended.set()

        threading.Thread(target=beat, daemon=True).start()
        with suppress(EOFError, OSError), connection:
            while True:
                message, busy = read_message(connection), True
                reply = framed(self.answer(message))
                with sending:
                    busy = False
                    connection.sendall(reply)

    def listen(self, address: str, token: bytes) -> int:
        """Serve those with this token in the background: the driver first, and then any foremen.

        Returns the port.
        """
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        listener = socket.create_server((address, 0), family=family)

        def accept() -> None:
            ended = dismissed
            while True:
                connection = listener.accept()[0]
                if _shows(connection, token):
                    threading.Thread(
                        target=self.serve, args=(connection, ended), daemon=True
                    ).start()
                    ended = threading.Event()
                else:
                    connection.close()

        threading.Thread(target=accept, daemon=True).start()
        return listener.getsockname()[1]


def _shows(connection: socket.socket, token: bytes) -> bool:
    with suppress(EOFError, OSError):
        connection.settimeout(5)
        shown = read_exactly(connection, len(token))
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return hmac.compare_digest(shown, token)
    return False


if __name__ == "__main__":
    from distlineage.runners import serving  # so that `dismissed` and `Kept` are everyone's

    serving.Server().serve(socket.socket(fileno=int(sys.argv[1])))
