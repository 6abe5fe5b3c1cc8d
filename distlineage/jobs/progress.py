"""A progress bar for each stage of a fit, on standard error."""

import sys
from typing import Any

from tqdm import tqdm

from distlineage.door.fitting import Status

BOUNDED = "{desc:<16} {percentage:3.0f}% |{bar:24}| {elapsed} so far, {remaining} to go"
OPEN_ENDED = "{desc:<16} {elapsed} so far"


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown, self._stage = shown, ""
        self._bar: Any = None

    def show(self, status: Status) -> None:
        if not self._shown:
            return
        if status.stage != self._stage:
            self.close(completed=True)
            self._stage = status.stage
            self._bar = tqdm(
                desc=status.stage,
                total=status.total,
                initial=status.done,
                bar_format=BOUNDED if status.total else OPEN_ENDED,
                mininterval=0.2 if sys.stderr.isatty() else 15,  # logs need few lines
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
