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
    """A method may count each stage from zero, or the whole fit at once."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._stage = shown, ""
        self._bar: Any = None
        self._began = self._due = time.monotonic()
        self._last = self._began, 1.0  # the time of the last line, and the share done then

    def show(self, status: Status) -> None:
        if self._shown:
            (self._draw if sys.stderr.isatty() else self._write)(status)

    def _write(self, status: Status) -> None:
        if (now := time.monotonic()) < self._due:
            return
        spent = now - self._began
        self._due = now + min(max(LINE_EVERY, spent / 5), LONGEST_PAUSE)
        line = f"{tqdm.format_interval(spent)} so far"
        if status.total:
            (then, before), share = self._last, min(status.done / status.total, 1)
            line, self._last = f"{share:.0%}, {line}", (now, share)
            if share > before:
                left = (now - then) * (1 - share) / (share - before)
                line += f", about {tqdm.format_interval(left)} to go"
        print(f"{status.stage}: {line}", file=sys.stderr, flush=True)

    def _draw(self, status: Status) -> None:
        bar = self._bar
        goes_on = bar is not None and status.total == bar.total and 0 < bar.n <= status.done
        if status.stage != self._stage and not goes_on:
            self.close(completed=True)
            self._bar = tqdm(
                desc=status.stage,
                total=status.total,
                initial=status.done,
                bar_format=BOUNDED if status.total else OPEN_ENDED,
                mininterval=0.2,
                miniters=0,
                smoothing=0.05,
            )
        self._stage = self._bar.desc = status.stage
        self._bar.total = status.total and max(status.total, status.done)
        self._bar.update(max(status.done - self._bar.n, 0))

    def close(self, completed: bool = False) -> None:
        if self._bar is not None:
            if completed and self._bar.total:
                self._bar.n = self._bar.total
            self._bar.close()
        self._bar, self._stage = None, ""
