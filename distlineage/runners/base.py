"""The one interface between methods and the places they run."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol


class Call(NamedTuple):
    """A method call on a hosted object. It must be safe to repeat: a runner may make it twice.

    Calls with the same host and lane go to the same worker while that is there, so it may keep
    things between them, as long as it can do without.
    """

    host: int
    lane: int
    method: str
    arguments: tuple[Any, ...]


Builder = Callable[[], Any]
EVERYWHERE = -1  # the number of the hosted object that has a lane on every worker


class Pool(Protocol):
    def size(self) -> int:
        """The number of workers now. On a cluster it changes."""

    def host(self, builders: Sequence[Builder]) -> None:
        """Replace the hosted objects, which divide the workers among them.

        Each is built on any worker that is sent a call for it.
        """

    def host_everywhere(self, builder: Builder) -> None:
        """Replace the object `EVERYWHERE`, which `host` leaves alone."""

    def lanes(self, host: int) -> int:
        """How many calls on one hosted object are worth making at once."""

    def share(self, value: Any) -> Any:
        """A stand-in for a large argument that many calls on one hosted object will pass."""

    def run(self, calls: Sequence[Call]) -> list[Any]:
        """The replies, in the order of the calls."""


class Runner(Protocol):
    def size(self) -> int:
        """The number of workers that it expects."""

    def host(self, builders: Sequence[Builder], most: int = ...) -> AbstractContextManager[Pool]:
        """Workers that hold these long-lived objects. The work has a use for `most` of them."""

    def describe(self) -> str: ...


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def serial_algebra() -> Any:
    """A context in which BLAS has one thread. With more, rounding would depend on the machine."""
    import scipy.linalg  # noqa: F401  (only libraries that are loaded can be limited)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")
