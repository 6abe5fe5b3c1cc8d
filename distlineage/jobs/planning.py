"""A sweep that calibrates its members, to show what each design of an experiment would tell."""

import logging
from collections.abc import Callable
from pathlib import Path

from distlineage.errors import InputError
from distlineage.jobs import calibration
from distlineage.jobs.directory import tracked
from distlineage.jobs.members import Member
from distlineage.runners.base import Runner
from distlineage.settings import dotted
from distlineage.tracking.journal import Heading, Journal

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
            outcome = calibration.calibrate(
                member.read(), replicates, directory, runner=runner, progress=False
            )
        except InputError as error:
            errors[member.name] = str(error)
        else:
            if journal:
                _record(member, outcome, directory, journal)
        member.ended(folder, journal, errors.get(member.name, ""))
        saved()
    return errors


def _record(
    member: Member, outcome: calibration.Calibration, directory: Path, sweep: Journal
) -> None:
    tags = {**member.tags(sweep), "verdict": "passed" if outcome.passed else "failed"}
    heading = Heading(member.varied, tags, list(calibration.CONTENTS.names))
    with tracked(directory, heading, uploads=False) as journal:
        metrics = {"passed": outcome.passed, "width": outcome.widths, "coverage": outcome.coverage}
        journal.log(0, dotted(metrics))
