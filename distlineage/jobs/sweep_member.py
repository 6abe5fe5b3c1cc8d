"""The process that fits one member of a sweep."""

import json
import logging
import os
import signal
import sys
from pathlib import Path
from typing import Any

from distlineage.errors import InputError
from distlineage.jobs.driver import Manner, resume, start
from distlineage.jobs.run import checked
from distlineage.jobs.runfile import read_run
from distlineage.processes import when_parent_leaves
from distlineage.results import checkpoint
from distlineage.runners.actors import Ray
from distlineage.runners.threads import Threads


def fit_member(order: dict[str, Any]) -> None:
    out, run = Path(order["out"]), read_run(order["run_file"], order["overrides"])
    runner = (
        Ray(order["address"], order["workers"]) if order["address"] else Threads(order["workers"])
    )
    if (out / checkpoint.FILE_NAME).exists() and checkpoint.load(out)[0]["begun"]:
        resume(out, run=run, runner=runner, progress=False)
    else:
        start(checked(run), out, runner, Manner(progress=False, tags=order["tags"], checks=True))


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    when_parent_leaves(lambda: os.kill(os.getpid(), signal.SIGTERM))
    try:
        fit_member(json.loads(sys.argv[1]))
    except (InputError, KeyboardInterrupt) as error:
        sys.exit(str(error))
