"""Entry point: results go to standard output, all else to standard error.

It imports next to nothing until it is ready for Ctrl-C.
"""

import _thread
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with _clean_interrupts():
            return _run(arguments)
    except KeyboardInterrupt as stop:
        print(str(stop) or "Stopped.", file=sys.stderr)
        return 128 + getattr(stop, "signal_number", signal.SIGINT)


@contextmanager
def _clean_interrupts() -> Iterator[None]:
    """A library that is loading or compiling may turn Ctrl-C into another error, or swallow it."""
    pressed, report = threading.Event(), sys.unraisablehook

    def interrupt(number: int, frame: Any) -> None:
        pressed.set()
        raise KeyboardInterrupt

    def repeat(unraisable: Any) -> None:
        if isinstance(unraisable.exc_value, KeyboardInterrupt):
            threading.Timer(0.05, _thread.interrupt_main).start()
        else:
            report(unraisable)

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = repeat
    try:
        yield
    except Exception:
        if pressed.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        sys.unraisablehook = report
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _run(arguments: Sequence[str] | None) -> int:
    import logging

    from distlineage.caches import find_room
    from distlineage.cli.parser import build_parser
    from distlineage.errors import InputError

    class Formatter(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            prefix = "warning: " if record.levelno >= logging.WARNING else ""
            return prefix + record.getMessage()

    options = build_parser().parse_args(arguments)
    handler, log = logging.StreamHandler(), logging.getLogger("distlineage")
    handler.setFormatter(Formatter())
    log.addHandler(handler)
    log.setLevel(logging.WARNING if getattr(options, "quiet", False) else logging.INFO)
    # Matrices here are small, and BLAS threads would only compete with the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # collecting less often saves a tenth of the time of compiling
    try:
        if not find_room():
            raise InputError(
                "There is nowhere to keep compiled code. Set TMPDIR to a writable folder."
            )
        from distlineage.cli import commands

        return getattr(commands, options.command)(options) or 0
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141  # as if ended by SIGPIPE
    except (InputError, OSError) as error:
        print(f"distlineage: {error}", file=sys.stderr)
        return 2
    finally:
        log.removeHandler(handler)
