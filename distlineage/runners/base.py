"""The one interface between methods and the places they run."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol


class Call(NamedTuple):
    """A method call on a hosted object. It must be safe to repeat: a runner may retry it.

    With `hands_over` n, the method returns its reply followed by n parcels. A later call that
    `takes` (call number, parcel number) gets that parcel as its last argument, worker to worker.
    """

    host: int
    lane: int
    method: str
    arguments: tuple[Any, ...]
    hands_over: int = 0
    takes: tuple[int, int] | None = None


class Pool(Protocol):
    def lanes(self, host: int) -> int:
        """How many calls on one hosted object can run at once."""

    def share(self, value: Any) -> Any:
        """A stand-in for a large argument that many calls will pass."""

    def run(self, calls: Sequence[Call]) -> list[Any]:
        """The replies, in the order of the calls."""


class Runner(Protocol):
    def size(self) -> int:
        """The number of workers."""

    def host(self, builders: Sequence[Callable[[], Any]]) -> AbstractContextManager[Pool]:
        """Build long-lived objects on the workers, no more of them than there are workers."""

    def describe(self) -> str: ...


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def serial_algebra() -> Any:
    """A context in which BLAS has one thread. With more, rounding would depend on the machine."""
    import scipy.linalg  # noqa: F401  (only libraries that are loaded can be limited)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")
