"""Workers in processes on this machine, for whole fits, whose Python would hold up threads.

A worker reads requests from its standard input, and writes answers to its standard output.
"""

import itertools
import os
import pickle
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

from distlineage.processes import pipes_to_parent, start_module
from distlineage.runners.base import Builder
from distlineage.runners.scheduler import Scheduler, Worker
from distlineage.runners.serving import AT_ONCE, Server


def _write(pipe: IO[bytes], *parts: Any) -> None:
    with suppress(OSError, ValueError):  # whoever reads from that process learns of its end
        pickle.dump(parts, pipe, 5)
        pipe.flush()


def _read(pipe: IO[bytes]) -> Iterator[Any]:
    with suppress(EOFError, OSError, pickle.UnpicklingError), pipe:
        while True:
            yield pickle.load(pipe)


class _Process:
    """Threads do the writing and the reading, so a frozen worker holds up nobody else."""

    def __init__(self) -> None:
        self._process = start_module("distlineage.runners.local_workers", [], {}, answers=True)
        self._writer, self._numbers = ThreadPoolExecutor(1), itertools.count()
        self._asked: dict[int, Future[bytes | None]] = {}
        self._lock, self._gone = threading.Lock(), False
        threading.Thread(target=self._listen, daemon=True).start()

    def ask(self, method: str, message: bytes) -> Future[bytes | None]:
        assert self._process.stdin is not None
        number, request = next(self._numbers), Future[bytes | None]()
        with self._lock:
            if self._gone:
                request.set_result(None)
            self._asked[number] = request
        self._writer.submit(_write, self._process.stdin, number, method, message)
        return request

    def _listen(self) -> None:
        assert self._process.stdout is not None
        for number, answer in _read(self._process.stdout):
            self._asked.pop(number).set_result(answer)
        with self._lock:
            self._gone = True
            for request in self._asked.values():
                request.set_result(None)

    def end(self) -> None:
        assert self._process.stdin is not None
        self._process.kill()
        self._process.wait()
        self._writer.shutdown()
        with suppress(OSError):
            self._process.stdin.close()


@dataclass
class _Processes:
    count: int
    patience: float = 60.0

    def arrivals(self, present: int) -> list[Worker]:
        started = [_Process() for _ in range(self.count - present)]
        return [Worker("this machine", process.ask, process.end) for process in started]

    def answers(self, requests: list[Any], enough: int, seconds: float) -> dict[Any, bytes | None]:
        deadline, pending = time.monotonic() + seconds, set(requests)
        while len(requests) - len(pending) < enough and (left := deadline - time.monotonic()) > 0:
            pending = wait(pending, left, FIRST_COMPLETED).not_done
        return {request: request.result() for request in requests if request.done()}

    def expected(self) -> int:
        return self.count

    def why_none(self) -> str:
        return "Check that this machine can start Python processes."

    def close(self) -> None:
        pass


@contextmanager
def local_workers(builders: Sequence[Builder], count: int) -> Iterator[Scheduler]:
    with closing(Scheduler(_Processes(count), builders)) as pool:
        pool.start()
        yield pool


def _serve() -> None:
    requests, answers = pipes_to_parent()
    server, in_turn, writing = Server(), ThreadPoolExecutor(1), threading.Lock()

    def handle(number: int, method: str, message: bytes) -> None:
        try:
            answer = getattr(server, method)(message)
        except BaseException:  # such as a model's `sys.exit`, which must not leave the call open
            os._exit(1)
        with writing:
            _write(answers, number, answer)

    for request in _read(requests):
        if request[1] in AT_ONCE:
            handle(*request)
        else:
            in_turn.submit(handle, *request)
    os._exit(0)  # the driver has gone, so nobody wants the work in hand


if __name__ == "__main__":
    _serve()
