"""Workers in processes on this machine, for whole fits, whose Python would hold up threads."""

import socket
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass

from distlineage.processes import start_module
from distlineage.runners.base import Builder
from distlineage.runners.links import Link
from distlineage.runners.scheduler import Scheduler, Worker


@dataclass
class _Processes:
    count: int
    patience: float = 60.0

    def arrivals(self, present: int) -> list[Worker]:
        return [_start() for _ in range(self.count - present)]

    def expected(self) -> int:
        return self.count

    def why_none(self) -> str:
        return "Check that this machine can start Python processes."

    def close(self) -> None:
        pass


def _start() -> Worker:
    driver_end, worker_end = socket.socketpair()
    with worker_end:
        process = start_module(
            "distlineage.runners.serving", str(worker_end.fileno()), {}, [worker_end.fileno()]
        )

    def end() -> None:
        process.kill()
        process.communicate()

    return Worker("this machine", Link(driver_end), end)


@contextmanager
def local_workers(builders: Sequence[Builder], count: int) -> Iterator[Scheduler]:
    with closing(Scheduler(_Processes(count), builders)) as pool:
        pool.start()
        yield pool
