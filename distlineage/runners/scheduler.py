"""Calls on workers in other processes, which may come, go, freeze or fall behind at any time.

Any worker can make any call: it is sent the hosted object when it first needs it. And any call is
safe to repeat. So there is one remedy for every failure, which is to make the call elsewhere and
take the first answer. A worker has one message in hand at a time, and while it works it is asked
whether it is still alive. Results never depend on which worker gave them.
"""

import logging
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import cloudpickle

from distlineage.errors import InputError
from distlineage.runners.base import EVERYWHERE, Builder, Call
from distlineage.runners.serving import Kept, packed

log = logging.getLogger(__name__)

SILENT, GIVEN_UP = 8.0, 45.0  # seconds without a word, until its work is moved, and it is replaced
SLOW_AFTER, SLOW_FACTOR = 2.0, 4.0  # seconds, and times the longest that another worker took
MOST_LOSSES = 8  # of workers, while at one call; more means that the call itself kills them
LOOK_EVERY, PULSE_EVERY, SAY_WAITING_EVERY = 0.25, 1.0, 30.0
LARGEST_MESSAGE, MOST_UNSENT = 32e6, 128e6  # bytes, beyond which further objects wait their turn
DELIVERED_AHEAD = 1e6  # bytes; a larger message is delivered by a request of its own


@dataclass(eq=False)
class Shared:
    """A large argument that is sent to a worker once. Later calls use the copy kept there."""

    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, ()


@dataclass(eq=False)
class Ticket:
    call: Call
    done: bool = False
    reply: Any = None  # or the exception, if it `failed`
    failed: bool = False
    losses: int = 0
    last_loss: float = 0.0


@dataclass(eq=False)
class Worker:
    place: str
    ask: Callable[[str, bytes], Any]  # requests a method of its `Server`, and never blocks
    end: Callable[[], None]
    built: set[int] = field(default_factory=set)
    shared: dict[int, Shared] = field(default_factory=dict)
    in_hand: list[Ticket] | None = None
    since: float = 0.0
    overtaken: bool = False  # whether what it has in hand was also given to others
    silent: bool = False
    pulsed: bool = False  # whether it owes an answer to `pulse`
    unsent: int = 0  # bytes on their way to it
    heard: float = field(default_factory=time.monotonic)
    quiet_since: float = 0.0  # when it was last heard or was given work


class Source(Protocol):
    patience: float  # seconds to wait while there is no worker at all

    def arrivals(self, present: int) -> list[Worker]:
        """Workers that have become ready. It keeps asking for as many as the work can use."""

    def answers(self, requests: list[Any], enough: int, seconds: float) -> dict[Any, bytes | None]:
        """Those that have come once there are enough, or time is up. None is from a lost worker."""

    def expected(self) -> int:
        """How many should be ready within seconds."""

    def why_none(self) -> str: ...

    def close(self) -> None: ...


class Scheduler:
    def __init__(self, source: Source, builders: Sequence[Builder]) -> None:
        self._source = source
        self._builders: dict[int, Builder] = {}
        self._requests: dict[Any, tuple[Worker, str]] = {}
        self.workers: list[Worker] = []
        self._waiting: list[Ticket] = []
        self._looked = self._longest = 0.0
        self._alone_since: float | None = None
        self._said = self._silent = self.most_at_once = 0
        self._started = self._dismissed = False
        self.host(builders)

    def start(self) -> None:
        """Wait for a first worker, and briefly for the others that have a CPU to start on."""
        while not self.workers:
            self.wait()
        deadline = time.monotonic() + 20
        while len(self.workers) < self._source.expected() and time.monotonic() < deadline:
            self.wait()
        self._started = True

    def close(self) -> None:
        for worker in list(self.workers):
            self._remove(worker)
        self._source.close()

    def size(self) -> int:
        return max(len(self.workers) - self._silent, 1)

    def host(self, builders: Sequence[Builder]) -> None:
        self._forget(self._builders.keys() - {EVERYWHERE})
        self._builders |= enumerate(builders)
        self._hosts = len(builders)

    def host_everywhere(self, builder: Builder) -> None:
        self._forget({EVERYWHERE})
        self._builders[EVERYWHERE] = builder

    def _forget(self, hosts: set[int]) -> None:
        for host in hosts:
            self._builders.pop(host, None)
        for worker in self.workers:
            for host in worker.built & hosts:
                worker.built.remove(host)
                worker.shared.pop(host, None)

    def lanes(self, host: int) -> int:
        if host == EVERYWHERE:
            return self.size()
        return max(len(range(host, self.size(), self._hosts)), 1)

    def share(self, value: Any) -> Shared:
        return Shared(value)

    def run(self, calls: Sequence[Call]) -> list[Any]:
        tickets, self._longest = [self.submit(call) for call in calls], 0.0
        try:
            for ticket in tickets:
                while not ticket.done:
                    self.wait(for_all=True)
                if ticket.failed:
                    raise ticket.reply
        finally:
            for ticket in tickets:
                ticket.done = True
        return [ticket.reply for ticket in tickets]

    def submit(self, call: Call) -> Ticket:
        """A call in lane -1 goes to any worker that is free, and alone."""
        self._waiting.append(ticket := Ticket(call))
        return ticket

    def dismiss(self) -> None:
        """Make no more calls, and ask the workers to end theirs early."""
        self._dismissed = True
        for worker in self.workers:
            self._ask(worker, "dismiss")

    @property
    def busy(self) -> bool:
        return any(worker.in_hand and not worker.silent for worker in self.workers)

    def wait(self, for_all: bool = False) -> None:
        """Send what can be sent, and take in what comes within a moment.

        `for_all` says that no reply is of use until all are there. They are then taken in together,
        which costs less, and calls that lag are made elsewhere too.
        """
        self.send()
        at_work = sum(bool(worker.in_hand) and not worker.overtaken for worker in self.workers)
        enough = max(at_work, 1) if for_all and not self._waiting else 1
        if self._requests:
            answers = self._source.answers(list(self._requests), enough, LOOK_EVERY)
            for request, answer in answers.items():
                if request in self._requests:  # unless an earlier one told of its worker's loss
                    self._hear(*self._requests.pop(request), answer)
        else:
            time.sleep(LOOK_EVERY)
        if time.monotonic() - self._looked >= LOOK_EVERY:
            self._look(for_all)

    def send(self) -> None:
        if self._dismissed or not self._waiting:
            return
        present = self._present()
        plans: dict[Worker, list[Ticket]] = {
            worker: [] for worker in present if worker.in_hand is None
        }
        waiting, self._waiting, strays = self._waiting, [], []
        for ticket in (ticket for ticket in waiting if not ticket.done):
            host, lane = ticket.call[:2]
            home = self._home(present, host, lane) if plans else None
            if home is None or lane < 0 or home.overtaken:
                strays.append(ticket)
            else:
                plans.get(home, self._waiting).append(ticket)
        for ticket in strays:
            least = min(plans.values(), key=len, default=self._waiting)
            (self._waiting if least and ticket.call.lane < 0 else least).append(ticket)
        pickles: dict[int, bytes] = {}

        def pickled(value: Any) -> bytes:
            """A small one is kept, for the other workers that need it."""
            content = pickles.get(id(value)) or cloudpickle.dumps(value, 5)
            if len(content) <= DELIVERED_AHEAD:
                pickles[id(value)] = content
            return content

        for worker, tickets in plans.items():
            if tickets:
                self._waiting += self._send(worker, tickets, pickled)

    def _present(self) -> list[Worker]:
        return [worker for worker in self.workers if not worker.silent]

    def _home(self, present: list[Worker], host: int, lane: int) -> Worker:
        return present[(lane if host == EVERYWHERE else host + lane * self._hosts) % len(present)]

    def _is_slow(self, since: float) -> bool:
        return time.monotonic() - since > SLOW_AFTER + SLOW_FACTOR * self._longest

    def _set_silent(self, worker: Worker, silent: bool) -> None:
        self._silent += silent - worker.silent
        worker.silent = silent

    def _ask(self, worker: Worker, method: str, message: bytes = b"") -> None:
        self._requests[worker.ask(method, message)] = worker, method

    def _pulse(self, worker: Worker) -> None:
        if not worker.pulsed:
            worker.pulsed = True
            self._ask(worker, "pulse")

    def _send(
        self, worker: Worker, tickets: list[Ticket], pickled: Callable[[Any], bytes]
    ) -> list[Ticket]:
        """Returns those that must wait, so that the driver never holds much data in transit."""
        builders: dict[int, bytes] = {}
        shared: dict[int, bytes] = {}
        calls: list[tuple[int, str, tuple[Any, ...]]] = []
        for host, _, method, arguments in (ticket.call for ticket in tickets):
            if host not in worker.built:
                unsent = sum(other.unsent for other in self.workers if not other.silent)
                if sum(map(len, builders.values())) > LARGEST_MESSAGE or unsent > MOST_UNSENT:
                    break
                builders[host] = pickled(self._builders[host])
                worker.built.add(host)
            value = next((argument for argument in arguments if type(argument) is Shared), None)
            if value and worker.shared.get(host) is not value:
                if any(earlier == host for earlier, *_ in calls):  # those need the value before it
                    break
                worker.shared[host], shared[host] = value, pickled(value.value)
            calls.append((host, method, arguments))
        if calls:
            message = packed((worker.built, builders, shared, calls))
            if len(message) > DELIVERED_AHEAD:
                self._ask(worker, "deliver", message)
                worker.unsent, message = len(message), b""
            self._ask(worker, "answer", message)
            worker.in_hand = tickets[: len(calls)]
            worker.since = worker.quiet_since = time.monotonic()
        return tickets[len(calls) :]

    def _hear(self, worker: Worker, method: str, answer: bytes | None) -> None:
        if answer is None:
            self._lose(worker, "was lost")
            return
        worker.heard = worker.quiet_since = time.monotonic()
        if worker.silent:
            log.info("The worker on %s answers again.", worker.place)
            self._set_silent(worker, False)
        if method == "pulse":
            worker.pulsed = False
        elif method == "deliver":
            worker.unsent = 0
        elif method == "answer":
            self._take(worker, pickle.loads(answer))

    def _take(self, worker: Worker, replies: Any) -> None:
        if failed := isinstance(replies, Exception):
            worker.built, worker.shared = set(), {}
        for number, ticket in enumerate(worker.in_hand or []):
            if not ticket.done:
                ticket.done, ticket.failed = True, failed
                ticket.reply = replies if failed else replies[number]
                self._longest = max(self._longest, worker.heard - worker.since)
        worker.in_hand, worker.overtaken = None, False

    def _look(self, repeat_slow: bool) -> None:
        # Time in which this process was not listening counts against nobody.
        absent, now = time.monotonic() - self._looked > SILENT / 2, time.monotonic()
        idle = any(worker.in_hand is None and not worker.silent for worker in self.workers)
        for worker in [worker for worker in self.workers if worker.in_hand]:
            worker.quiet_since = now if absent and not worker.silent else worker.quiet_since
            if (quiet := now - worker.quiet_since) > PULSE_EVERY:
                self._pulse(worker)
            if quiet > SILENT and not worker.silent:
                log.warning(
                    "The worker on %s has been silent for %.0f s: it is frozen, or cut off. Its "
                    "work goes to others.",
                    worker.place,
                    quiet,
                )
                self._set_silent(worker, True)
                self._overtake(worker)
            elif repeat_slow and idle and self._is_slow(worker.since):
                self._overtake(worker)
            if worker.silent and (quiet > GIVEN_UP or self._silent == len(self.workers)):
                self._lose(worker, "is given up")
        self._admit()
        self._looked = time.monotonic()

    def _admit(self) -> None:
        for worker in [] if self._dismissed else self._source.arrivals(len(self.workers)):
            self.workers.append(worker)
            self.most_at_once = max(self.most_at_once, len(self.workers))
            if self._started:
                log.info(
                    "A worker on %s has joined; there are now %d.", worker.place, len(self.workers)
                )
        if self.workers or self._dismissed:
            self._alone_since, self._said = None, 0
            return
        self._alone_since = self._alone_since or time.monotonic()
        waited, patience = time.monotonic() - self._alone_since, self._source.patience
        if waited > patience and (waited > 60 or not self._source.expected()):
            raise InputError(
                f"No worker could start within {patience:g} s. {self._source.why_none()}"
            )
        if (waited + 20) // SAY_WAITING_EVERY > self._said:
            self._said += 1
            log.warning("Waiting for a worker, for up to %.0f s more.", max(patience - waited, 0))

    def _overtake(self, worker: Worker) -> None:
        if not worker.overtaken:
            worker.overtaken = True
            self._waiting += worker.in_hand or []

    def _lose(self, worker: Worker, how: str) -> None:
        if not self._dismissed:
            log.warning("The worker on %s %s. Its work goes to others.", worker.place, how)
        for ticket in (ticket for ticket in worker.in_hand or [] if not ticket.done):
            # Workers that went together, as with their node, count as one.
            ticket.losses += worker.heard > ticket.last_loss
            ticket.last_loss = time.monotonic()
            if ticket.losses >= MOST_LOSSES:
                ticket.done = ticket.failed = True
                ticket.reply = InputError(
                    f"{MOST_LOSSES} workers in a row ended while at the same work, so it is what "
                    "ends them: by lack of memory, or a crash in the model's functions. Use fewer "
                    "particles or larger nodes, then go on with `distlineage resume`."
                )
        self._overtake(worker)
        self._remove(worker)
        for other in self.workers:
            self._pulse(other)

    def _remove(self, worker: Worker) -> None:
        self._set_silent(worker, False)
        self.workers.remove(worker)
        self._requests = {
            request: asked for request, asked in self._requests.items() if asked[0] is not worker
        }
        worker.end()
