"""Progress, on standard error: a bar in a terminal, and elsewhere a plain line now and then."""

import sys
import time
from typing import Any

from tqdm import tqdm

from distlineage.family.fitting import Status

BOUNDED = "{desc:<16} {percentage:3.0f}% |{bar:24}| {elapsed} so far, {remaining} to go"
OPEN_ENDED = "{desc:<16} {elapsed} so far"
LINE_EVERY, LONGEST_PAUSE = 10.0, 120.0  # seconds. Lines grow rarer as a fit goes on


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown, self._stage = shown, ""
        self._bar: Any = None
        self._began = self._due = time.monotonic()

    def show(self, status: Status) -> None:
        if self._shown:
            (self._draw if sys.stderr.isatty() else self._write)(status)

    def _write(self, status: Status) -> None:
        if (now := time.monotonic()) >= self._due:
            spent = now - self._began
            self._due = now + min(max(LINE_EVERY, spent / 5), LONGEST_PAUSE)
            share = f" {min(status.done / status.total, 1):.0%}," if status.total else ""
            line = f"{status.stage}:{share} {tqdm.format_interval(spent)} so far"
            print(line, file=sys.stderr, flush=True)

    def _draw(self, status: Status) -> None:
        if status.stage != self._stage:
            self.close(completed=True)
            self._stage = status.stage
            self._bar = tqdm(
                desc=status.stage,
                total=status.total,
                initial=status.done,
                bar_format=BOUNDED if status.total else OPEN_ENDED,
                mininterval=0.2,
                miniters=0,
                smoothing=0.05,
            )
        self._bar.total = status.total and max(status.total, status.done)
        self._bar.update(max(status.done - self._bar.n, 0))

    def close(self, completed: bool = False) -> None:
        if self._bar is not None:
            if completed and self._bar.total:
                self._bar.n = self._bar.total
            self._bar.close()
        self._bar, self._stage = None, ""
