"""One writer at a time in a folder of an object store, which has no locks.

A writer puts an empty claim there and then lists the folder. If it sees no other claim it holds the
folder, since whoever comes later will see its own. Otherwise it withdraws. The holder renews its
claim, so one that was killed is known by the age of the claim, on the store's own clock.
"""

import logging
import random
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

from distlineage.errors import InputError

log = logging.getLogger(__name__)

PREFIX = ".lock-"
RENEW_EVERY, LAPSES_AFTER = 5.0, 60.0  # seconds


class Claim:
    def __init__(self, store: Any, key: str) -> None:
        self._store, self._key, self._released = store, key, threading.Event()
        self._acquire()
        self._renewer = threading.Thread(target=self._keep, daemon=True)
        self._renewer.start()

    def _claims(self) -> dict[str, float]:
        """The time at which each was last written."""
        from pyarrow import fs

        entries = self._store.get_file_info(fs.FileSelector(self._key, allow_not_found=True))
        return {
            entry.path: entry.mtime_ns / 1e9
            for entry in entries
            if entry.base_name.startswith(PREFIX)
        }

    def _write(self) -> None:
        self._store.open_output_stream(self._path).close()

    def _remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._store.delete_file(path)

    def _acquire(self) -> None:
        """Each try has a new name, so only a holder's claim is ever seen to be renewed."""
        first_seen: dict[str, float] = {}
        said = False
        while True:
            self._path = f"{self._key}/{PREFIX}{uuid.uuid4().hex}"
            self._write()
            others = self._claims()
            if (now := others.pop(self._path, None)) is None:
                raise OSError("the store does not list what was just written to it")
            if not others:
                return
            self._remove(self._path)
            for path, written in others.items():
                if written > first_seen.setdefault(path, written):
                    raise InputError(
                        f"Another process is working in s3://{self._key}. Wait for it, or choose "
                        "another directory."
                    )
                if now - written > LAPSES_AFTER:
                    self._remove(path)
                elif now - written > 2 * RENEW_EVERY and not said:
                    said = True
                    log.warning(
                        "The last process in s3://%s is silent. Waiting up to %.0f s for it.",
                        self._key,
                        LAPSES_AFTER,
                    )
            time.sleep(random.SystemRandom().uniform(0.1, 0.4) * RENEW_EVERY)

    def is_held(self) -> bool:
        return self._path in self._claims()

    def _keep(self) -> None:
        while not self._released.wait(RENEW_EVERY):
            with suppress(OSError):
                if not self.is_held():
                    return
                self._write()

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(OSError):  # it then lapses
            self._remove(self._path)
