"""Workers as Ray actors, which Ray starts, places and ends. Ray is imported on first use."""

import atexit
import logging
import os
import re
import shutil
import socket
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from distlineage.errors import InputError
from distlineage.runners.base import Builder, usable_cores
from distlineage.runners.local_cluster import QUIET, offline, private_home
from distlineage.runners.scheduler import LOOK_EVERY, Scheduler, Worker
from distlineage.runners.serving import AT_ONCE, identity
from distlineage.settings import check_integer, check_positive

log = logging.getLogger(__name__)

MOST_WORKERS = 4096
ASKED_AHEAD = 32  # actors that wait for a CPU, which is what tells an autoscaler to add nodes
CONNECT_WITHIN, UNANSWERED = 5.0, 30.0  # seconds


@dataclass(frozen=True)
class Ray:
    """Run on Ray actors: by default as many as the work can use, whenever CPUs are free for them.

    `address` is "local" to start a cluster on this machine, "auto" to join the one that this job
    runs in, or a head node's address. A connection already open is used as it is. `workers` is the
    most to use. `patience` is how many seconds to wait while there is none at all.
    """

    address: str = "local"
    workers: int | None = None
    patience: float = 600.0

    def __post_init__(self) -> None:
        check_integer("workers", self.workers, 1, otherwise=(None,))
        check_positive("patience", self.patience)

    def size(self) -> int:
        ray = _connect(self.address, self.workers)
        return self.workers or max(int(ray.cluster_resources().get("CPU", 0)), 1)

    def describe(self) -> str:
        used = vars(self).get("used")
        return f"{used() if used else self.size()} Ray actor(s)"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "used"}

    @contextmanager
    def host(self, builders: Sequence[Builder], most: int = MOST_WORKERS) -> Iterator[Scheduler]:
        ray = _connect(self.address, self.workers)
        if self.address == "local":
            most = min(most, self.size())
        source = _Actors(ray, self.workers or min(most, MOST_WORKERS), self.patience)
        with closing(Scheduler(source, builders)) as pool:
            vars(self)["used"] = lambda: pool.most_at_once
            pool.start()
            source.started = True
            yield pool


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
        except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
            raise _cannot_join(address, error) from None
    return ray


def _cannot_join(address: str, error: Exception) -> InputError:
    host, _, port = address.rpartition(":")
    answers = False
    with suppress(OSError, ValueError), socket.create_connection((host, int(port)), CONNECT_WITHIN):
        answers = True
    if answers and not re.search("auth|token|version", f"{error!r} {error.__context__!r}", re.I):
        return InputError(
            f"The Ray cluster at {address!r} answers, but this machine is not one of its nodes, "
            "and only those can run a driver. Send the command there with `distlineage submit`, "
            f"or first join with `ray start --address {address} --num-cpus 0`."
        )
    return InputError(
        f"Cannot join a Ray cluster at {address!r}: {str(error).splitlines()[0]} Check the "
        "address and RAY_AUTH_TOKEN, or use `--ray local`."
    )


def reread_switches(ray: Any) -> None:
    """Ray fixes these when first imported, which may have been before they were set."""
    ray._private.ray_constants.ENABLE_RAY_CLUSTER = False
    ray._raylet.Config.initialize("")
    ray._raylet.AuthenticationTokenLoader.instance().reset_cache()


def _start_local(cpus: int) -> Any:
    home = private_home()
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    with offline(home):
        import ray

        if not ray.is_initialized():
            log.info("Starting Ray on this machine")
            reread_switches(ray)
            ray.init(
                address="local",
                num_cpus=cpus,
                include_dashboard=False,
                logging_level=logging.ERROR,
                log_to_driver=False,
                _temp_dir=str(home),
            )
            atexit.register(ray.shutdown)
    return ray


def _actor_class() -> type:
    class Worker:
        """It travels as code, so that it can say what is wrong on a node without distlineage."""

        def start(self) -> tuple[str, str]:
            """Its node's address, and what it has installed."""
            import importlib.util

            import ray

            node = ray._private.worker.global_worker.node_ip_address
            try:
                from distlineage.runners import serving
            except ImportError as error:
                if importlib.util.find_spec("distlineage"):
                    return node, f"an older or broken distlineage ({error})"
                return node, "no distlineage"
            self._server = serving.Server()
            return node, serving.identity()

        def answer(self, message: bytes) -> bytes:
            return self._server.answer(message)

        def deliver(self, message: bytes) -> bytes:
            return self._server.deliver(message)

        def at_once(self, method: str, message: bytes) -> bytes:
            return getattr(self._server, method)(message)

    return Worker


class _Actors:
    """Starting and ending actors may block while nodes fail, so a thread does that."""

    def __init__(self, ray: Any, wanted: int, patience: float) -> None:
        self._ray, self._wanted, self.patience = ray, wanted, patience
        actor_class: Any = _actor_class()
        ray.method(concurrency_group="at_once")(actor_class.at_once)
        # Ray's record of each call, for its dashboard, would cost the driver time.
        options = {"concurrency_groups": {"at_once": 1}, "enable_task_events": False}
        self._class = ray.remote(num_cpus=1, **options)(actor_class)
        self._starting: dict[Any, Any] = {}
        self._unusable: list[Any] = []  # kept, so that Ray does not offer their CPUs again
        self._free = int(ray.available_resources().get("CPU", 0))
        self.started, self._failure = False, ""
        self._arrived: deque[Worker | Exception] = deque()
        self._ended: deque[Any] = deque()
        self._present, self._closed, self._heard = 0, threading.Event(), time.monotonic()
        self._keeper = threading.Thread(target=self._keep, daemon=True)
        self._keeper.start()

    def expected(self) -> int:
        return min(self._wanted, self._free)

    def why_none(self) -> str:
        if (quiet := time.monotonic() - self._heard) > UNANSWERED:
            return f"Ray has not answered for {quiet:.0f} s. Go on with `distlineage resume`."
        total = int(self._ray.cluster_resources().get("CPU", 0))
        return self._failure or (
            f"The cluster has {total} CPU(s), and none is free. Add nodes, or raise --patience if "
            "an autoscaler needs longer."
        )

    def close(self) -> None:
        self._closed.set()
        self._keeper.join(UNANSWERED)

    def arrivals(self, present: int) -> list[Worker]:
        workers = []
        while self._arrived:
            if isinstance(arrival := self._arrived.popleft(), Exception):
                raise arrival
            workers.append(arrival)
        return workers

    def answers(self, requests: list[Any], enough: int, seconds: float) -> dict[Any, bytes | None]:
        ready, rest = self._ray.wait(requests, num_returns=enough, timeout=seconds)
        if rest and len(ready) == enough:
            ready += self._ray.wait(rest, num_returns=len(rest), timeout=0)[0]
        return dict(zip(ready, self._fetched(ready), strict=True))

    def _fetched(self, ready: list[Any]) -> list[bytes | None]:
        try:
            return self._ray.get(ready, timeout=UNANSWERED)
        except self._ray.exceptions.RayError:
            return [None] if len(ready) == 1 else [self._fetched([one])[0] for one in ready]

    def _keep(self) -> None:
        while not self._closed.is_set():
            try:
                self._end_actors()
                self._start_actors()
            except Exception as error:
                self._arrived.append(error)
                self._closed.wait()
            self._heard = time.monotonic()
            self._closed.wait(LOOK_EVERY)
        for arrival in self._arrived:
            if isinstance(arrival, Worker):
                arrival.end()
        self._ended += [*self._unusable, *self._starting.values()]
        self._end_actors()

    def _end_actors(self) -> None:
        while self._ended:
            self._ray.kill(self._ended.popleft())
            self._present -= 1

    def _start_actors(self) -> None:
        ahead = max(ASKED_AHEAD, self._present, self._free - self._present)
        for _ in range(min(self._wanted - self._present, ahead) - len(self._starting)):
            actor = self._class.remote()
            self._starting[actor.start.remote()] = actor
        if asked := list(self._starting):
            for answer in self._ray.wait(asked, num_returns=len(asked), timeout=0)[0]:
                if worker := self._taken_on(answer):
                    self._present += 1
                    self._arrived.append(worker)

    def _taken_on(self, answer: Any) -> Worker | None:
        actor = self._starting.pop(answer)
        try:
            node, installed = self._ray.get(answer)
        except self._ray.exceptions.RayError as error:
            self._failure = f"The last one to try ended with: {str(error).strip().splitlines()[-1]}"
            self._ray.kill(actor)
            return None
        if installed != identity():
            self._unusable.append(actor)
            problem = f"The node {node} has {installed}, but this machine has {identity()}."
            self._failure = f"{problem} Install the same on every node."
            if not self.started:
                raise InputError(self._failure)
            log.warning("%s It is not used.", problem)
            return None

        def ask(method: str, message: bytes) -> Any:
            if method in AT_ONCE:
                return actor.at_once.remote(method, message)
            return getattr(actor, method).remote(message)

        return Worker(node, ask, lambda: self._ended.append(actor))
