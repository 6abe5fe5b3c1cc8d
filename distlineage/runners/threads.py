"""Threads in this process. Kernels release the GIL, and all threads share one copy of the data."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from distlineage.runners.base import Call, usable_cores
from distlineage.settings import check_integer

WORTH_SHARING = 500e-6  # seconds of work; waking a thread for less is a loss


@dataclass(frozen=True)
class Threads:
    """Run on this machine, on all cores unless `workers` says otherwise."""

    workers: int | None = None

    def __post_init__(self) -> None:
        check_integer("workers", self.workers, 1, 4096, otherwise=(None,))

    def size(self) -> int:
        return self.workers or usable_cores()

    def describe(self) -> str:
        return f"{self.size()} thread(s)"

    @contextmanager
    def host(self, builders: Sequence[Callable[[], Any]]) -> Iterator["_ThreadPool"]:
        with ThreadPoolExecutor(max(self.size() - 1, 1), "distlineage") as helpers:
            yield _ThreadPool([build() for build in builders], helpers, self.size())


class _ThreadPool:
    def __init__(self, hosted: list[Any], helpers: ThreadPoolExecutor, size: int) -> None:
        self._hosted, self._helpers, self._size = hosted, helpers, size
        self._last_work = WORTH_SHARING

    def lanes(self, host: int) -> int:
        return self._size

    def share(self, value: Any) -> Any:
        return value

    def run(self, calls: Sequence[Call]) -> list[Any]:
        batch = _Batch(self._hosted, calls)
        threads = min(self._size, len(calls)) if self._last_work >= WORTH_SHARING else 1
        helping = [self._helpers.submit(batch.work) for _ in range(threads - 1)]
        self._last_work = batch.work() + sum(helper.result() for helper in helping)
        return batch.replies


class _Batch:
    """Calls that threads take in order, so that a parcel's maker starts before its taker."""

    def __init__(self, hosted: list[Any], calls: Sequence[Call]) -> None:
        self._hosted, self._waiting = hosted, iter(list(enumerate(calls)))
        self._made = {i: threading.Event() for i, call in enumerate(calls) if call.hands_over}
        self._parcels: dict[int, list[Any]] = {}
        self._failed = False
        self.replies: list[Any] = [None] * len(calls)

    def work(self) -> float:
        started = time.perf_counter()
        try:
            for number, call in self._waiting:
                if call.takes:
                    self._made[call.takes[0]].wait()
                if self._failed:
                    break
                self._run(number, call)
        except BaseException:
            self._failed = True
            for made in self._made.values():
                made.set()
            raise
        return time.perf_counter() - started

    def _run(self, number: int, call: Call) -> None:
        parcel = (self._parcels[call.takes[0]][call.takes[1]],) if call.takes else ()
        reply = getattr(self._hosted[call.host], call.method)(*call.arguments, *parcel)
        if call.hands_over:
            reply, *self._parcels[number] = reply
            self._made[number].set()
        self.replies[number] = reply
