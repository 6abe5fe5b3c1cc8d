"""Long-lived Ray actors. This is the only module that imports Ray, and it does so on first use."""

import atexit
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distlineage.errors import InputError
from distlineage.runners.base import Call, serial_algebra, usable_cores
from distlineage.runners.local_cluster import LOOPBACK, QUIET, TOKEN, offline, private_home
from distlineage.settings import check_integer, check_positive

log = logging.getLogger(__name__)

MOST_RECOVERIES = 5  # in a row; more means that the work itself kills its worker
SAY_WAITING_AFTER = 10.0
FAN_OUT = 32  # with more actors than this, relays make the calls, each to this many

_local_token: Path | None = None  # of a cluster that this process started


@dataclass(frozen=True)
class Ray:
    """Run on Ray actors, by default one per CPU of the cluster.

    `address` is "local" to start a cluster on this machine, "auto" to join the one that this job
    runs in, or a head node's address. A connection already open is used as it is. `patience` is
    how many seconds to wait for free CPUs, which an autoscaling cluster may need.
    """

    address: str = "local"
    workers: int | None = None
    patience: float = 60.0

    def __post_init__(self) -> None:
        check_integer("workers", self.workers, 1, otherwise=(None,))
        check_positive("patience", self.patience)

    def size(self) -> int:
        ray = _connect(self.address, self.workers)
        return self.workers or max(int(ray.cluster_resources().get("CPU", 0)), 1)

    def describe(self) -> str:
        return f"{self.size()} Ray actor(s)"

    def invitation(self) -> tuple[str, dict[str, str]]:
        """The address and environment with which another process can join this cluster."""
        address = _connect(self.address, self.workers).get_runtime_context().gcs_address
        return address, {
            **LOOPBACK,
            "RAY_AUTH_TOKEN_PATH": str(_local_token),
        } if _local_token else {}

    @contextmanager
    def host(self, builders: Sequence[Callable[[], Any]]) -> Iterator["_ActorPool"]:
        pool = _ActorPool(_connect(self.address, self.workers), builders, self.patience)
        try:
            pool.start(self.size())
            yield pool
        finally:
            pool.stop()


def _connect(address: str, workers: int | None) -> Any:
    if address == "local":
        return _start_local(workers or usable_cores())
    for name, value in QUIET.items():
        os.environ.setdefault(name, value)
    import ray

    if not ray.is_initialized():
        log.info("Connecting to Ray at %s", address)
        try:
            ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
        except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
            raise InputError(
                f"Cannot join a Ray cluster at {address!r}: {str(error).splitlines()[0]} Check the "
                "address and RAY_AUTH_TOKEN, or use `--ray local`."
            ) from None
    return ray


def _start_local(cpus: int) -> Any:
    global _local_token
    home = private_home()
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    with offline(home):
        import ray

        if not ray.is_initialized():
            log.info("Starting Ray on this machine")
            # Ray fixed this when first imported, which may have been before the switch was set.
            ray._private.ray_constants.ENABLE_RAY_CLUSTER = False
            ray.init(
                address="local",
                num_cpus=cpus,
                include_dashboard=False,
                logging_level=logging.ERROR,
                log_to_driver=False,
                _temp_dir=str(home),
            )
            atexit.register(ray.shutdown)
            _local_token = home / TOKEN
    return ray


class _Worker:
    def ready(self) -> bool:
        return True

    def build(self, builder: Callable[[], Any]) -> None:
        serial_algebra()
        self._hosted = builder()

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self._hosted, method)(*arguments)


class _Relay:
    """Turns one message from the driver into calls on several actors, and joins their replies."""

    def __init__(self, actors: list[Any]) -> None:
        self._actors = actors

    def call(self, orders: list[tuple[Any, ...]]) -> list[Any]:
        import ray

        return ray.get([self._actors[actor].call.remote(*rest) for actor, *rest in orders])


class _ActorPool:
    """Actor i hosts object i modulo their number, so spare actors hold further copies."""

    def __init__(self, ray: Any, builders: Sequence[Callable[[], Any]], patience: float) -> None:
        self._ray, self._patience = ray, patience
        self._builders = [ray.put(builder) for builder in builders]
        self._worker = ray.remote(_Worker)
        self.actors: list[Any] = []
        self._relays: list[Any] = []

    def start(self, count: int) -> None:
        self.actors = [self._worker.options(num_cpus=1).remote() for _ in range(count)]
        waiting = self._unplaced(range(count), self._patience)
        if waiting:
            total = int(self._ray.cluster_resources().get("CPU", 0))
            raise InputError(
                f"Only {count - len(waiting)} of {count} workers found a free CPU within "
                f"{self._patience:g} s; the cluster has {total} in all. Lower --workers or add "
                "nodes. The results do not depend on the number of workers."
            )
        self._retrying(lambda: self._build(range(count)))

    def stop(self) -> None:
        for actor in (*self.actors, *self._relays):
            self._ray.kill(actor)

    def lanes(self, host: int) -> int:
        return len(range(host, len(self.actors), len(self._builders)))

    def share(self, value: Any) -> Any:
        return self._ray.put(value)

    def run(self, calls: Sequence[Call]) -> list[Any]:
        return self._retrying(lambda: self._run_once(calls))

    def _run_once(self, calls: Sequence[Call]) -> list[Any]:
        direct: dict[int, Any] = {}
        parcels: dict[int, list[Any]] = {}
        relayed: dict[int, dict[int, tuple[Any, ...]]] = {}
        for number, call in enumerate(calls):
            actor = call.host + call.lane * len(self._builders)
            parcel = (parcels[call.takes[0]][call.takes[1]],) if call.takes else ()
            order = call.method, *call.arguments, *parcel
            if call.hands_over:
                method = self.actors[actor].call.options(num_returns=1 + call.hands_over)
                direct[number], *parcels[number] = method.remote(*order)
            elif len(self.actors) > FAN_OUT:
                relayed.setdefault(actor // FAN_OUT, {})[number] = actor % FAN_OUT, *order
            else:
                direct[number] = self.actors[actor].call.remote(*order)
        bundles = [
            self._relay(relay).call.remote([*own.values()]) for relay, own in relayed.items()
        ]
        answers = self._ray.get([*direct.values(), *bundles])
        replies = dict(zip(direct, answers, strict=False))
        for own, bundle in zip(relayed.values(), answers[len(direct) :], strict=True):
            replies.update(zip(own, bundle, strict=True))
        return [replies[number] for number in range(len(calls))]

    def _relay(self, number: int) -> Any:
        while len(self._relays) <= number:
            own = self.actors[len(self._relays) * FAN_OUT :][:FAN_OUT]
            self._relays.append(self._ray.remote(_Relay).options(num_cpus=0).remote(own))
        return self._relays[number]

    def _build(self, numbers: Sequence[int]) -> None:
        builders = [self._builders[i % len(self._builders)] for i in numbers]
        self._ray.get(
            [self.actors[i].build.remote(b) for i, b in zip(numbers, builders, strict=True)]
        )

    def _unplaced(self, numbers: Sequence[int], patience: float) -> list[int]:
        asked = {self.actors[number].ready.remote(): number for number in numbers}
        waiting, deadline = list(asked), time.monotonic() + patience
        while waiting and (left := deadline - time.monotonic()) > 0:
            timeout = min(left, SAY_WAITING_AFTER)
            waiting = self._ray.wait(waiting, num_returns=len(waiting), timeout=timeout)[1]
            if waiting:
                log.warning("%d worker(s) are waiting for a free CPU.", len(waiting))
        return [asked[reference] for reference in waiting]

    def _retrying(self, attempt: Callable[[], Any]) -> Any:
        """Calls are safe to repeat, so after any loss the whole batch simply runs again."""
        lost: set[int] = set()
        for _ in range(MOST_RECOVERIES):
            try:
                if lost:
                    self._replace(sorted(lost))
                    lost.clear()
                return attempt()
            except self._ray.exceptions.RayError as error:
                cause = error
                while getattr(cause, "cause", None) is not None:
                    cause = cause.cause
                if not isinstance(cause, self._ray.exceptions.RayError):
                    raise cause from None
                while self._relays:  # they may be lost too, or know actors that are
                    self._ray.kill(self._relays.pop())
                lost.update(i for i, actor in enumerate(self.actors) if not self._alive(actor))
        raise InputError(
            f"Ray lost workers {MOST_RECOVERIES} times in a row, most likely for lack of memory. "
            "Use fewer particles or more nodes, then go on with `distlineage resume`."
        )

    def _alive(self, actor: Any) -> bool:
        try:
            return self._ray.get(actor.ready.remote())
        except self._ray.exceptions.RayError:
            return False

    def _replace(self, numbers: list[int]) -> None:
        """With a node gone there may be no free CPU, and sharing one beats waiting for ever."""
        log.warning("Lost %d worker(s); starting them again.", len(numbers))
        waiting = numbers
        for cpus in (1, 0):
            for number in waiting:
                self._ray.kill(self.actors[number])
                self.actors[number] = self._worker.options(num_cpus=cpus).remote()
            waiting = self._unplaced(waiting, min(self._patience, SAY_WAITING_AFTER))
        self._build(numbers)
