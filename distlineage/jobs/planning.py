"""A sweep that calibrates its members, to show what each design of an experiment would tell."""

import logging
from collections.abc import Callable
from pathlib import Path

from distlineage.errors import InputError
from distlineage.jobs import calibration
from distlineage.jobs.directory import tracked
from distlineage.jobs.runfile import read_run
from distlineage.jobs.sweeping import Member
from distlineage.runners.base import Runner
from distlineage.settings import dotted
from distlineage.tracking.journal import Journal

log = logging.getLogger(__name__)


def calibrate_members(
    members: list[Member],
    folder: Path,
    runner: Runner,
    journal: Journal | None,
    saved: Callable[[], None],
    replicates: int,
) -> dict[str, str]:
    """One member at a time, as its replicates keep all workers busy. Returns errors by member."""
    errors = {}
    for number, member in enumerate(members):
        if ((directory := folder / member.name) / calibration.SUMMARY).exists():
            continue
        log.info("Calibrating %d of %d: %s", number + 1, len(members), member.label)
        try:
            run = read_run(member.run_file, member.overrides)
            outcome = calibration.calibrate(
                run, replicates, directory, runner=runner, progress=False
            )
        except InputError as error:
            errors[member.name] = str(error)
            log.warning("%s failed: %s", member.label, error)
            continue
        if journal:
            with tracked(
                directory, member.varied, member.tags(journal), uploads=False
            ) as member_journal:
                metrics = {
                    "passed": outcome.passed,
                    "width": outcome.widths,
                    "coverage": outcome.coverage,
                }
                member_journal.log(0, dotted(metrics))
            journal.add_member(member.name)
        saved()
    return errors
