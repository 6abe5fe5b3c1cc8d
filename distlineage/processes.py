"""Helper processes that never outlive the one that started them."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO


def start_module(
    module: str, arguments: Sequence[str], environment: Mapping[str, str], *, answers: bool = False
) -> "subprocess.Popen[bytes]":
    """Run one of this package's modules. Its input closes however this process ends."""
    search_path = filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[1])])
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE if answers else subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env={**os.environ, **environment, "PYTHONPATH": os.pathsep.join(search_path)},
        # Ctrl-C is for the parent, which then ends things in order. Each system heeds one of these.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def pipes_to_parent() -> tuple[IO[bytes], IO[bytes]]:
    """Takes over standard input and output, so that nothing that is printed can get into them."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1):
        os.dup2(nowhere, descriptor)
    return pipes


def when_parent_leaves(action: Callable[[], None]) -> None:
    from_parent = pipes_to_parent()[0]

    def wait() -> None:
        os.read(from_parent.fileno(), 1)
        action()

    threading.Thread(target=wait, daemon=True).start()
