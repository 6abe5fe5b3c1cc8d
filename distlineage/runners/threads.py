"""Threads in this process. Kernels release the GIL, and all threads share one copy of the data."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from distlineage.runners.base import EVERYWHERE, Builder, Call, usable_cores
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
    def host(self, builders: Sequence[Builder], most: int = 0) -> Iterator["_ThreadPool"]:
        with ThreadPoolExecutor(max(self.size() - 1, 1), "distlineage") as helpers:
            pool = _ThreadPool(helpers, self.size())
            pool.host(builders)
            yield pool


class _ThreadPool:
    def __init__(self, helpers: ThreadPoolExecutor, size: int) -> None:
        self._helpers, self._size, self._last_work = helpers, size, WORTH_SHARING
        self._hosted: dict[int, Any] = {}

    def size(self) -> int:
        return self._size

    def host(self, builders: Sequence[Builder]) -> None:
        self._hosted = {host: kept for host, kept in self._hosted.items() if host == EVERYWHERE}
        self._hosted |= {host: build() for host, build in enumerate(builders)}

    def host_everywhere(self, builder: Builder) -> None:
        self._hosted[EVERYWHERE] = builder()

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
    """Calls that threads take in turn."""

    def __init__(self, hosted: dict[int, Any], calls: Sequence[Call]) -> None:
        self._hosted, self._waiting, self._failed = hosted, iter(list(enumerate(calls))), False
        self.replies: list[Any] = [None] * len(calls)

    def work(self) -> float:
        started = time.perf_counter()
        try:
            for number, call in self._waiting:
                if self._failed:
                    break
                self.replies[number] = getattr(self._hosted[call.host], call.method)(
                    *call.arguments
                )
        except BaseException:
            self._failed = True
            raise
        return time.perf_counter() - started
