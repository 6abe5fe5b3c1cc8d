"""`fit` and `resume`: drive any method to its end, with checkpoints, progress and tracking."""

import logging
import os
import signal
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from distlineage.errors import InputError, listed
from distlineage.family.fitting import FailedCheck, Findings, Fitting
from distlineage.family.protocol import Checked
from distlineage.jobs import directory as run_directory
from distlineage.jobs.explaining import explained
from distlineage.jobs.interrupts import Stopped, deferred_signals
from distlineage.jobs.progress import Progress
from distlineage.jobs.run import Run, checked
from distlineage.jobs.stored import load
from distlineage.lineages.lineages import OPTIONAL
from distlineage.lineages.notes import notes_of
from distlineage.remote import mirrored
from distlineage.results import checkpoint
from distlineage.results import result as results
from distlineage.results.result import Result
from distlineage.results.text import verdict
from distlineage.runners.base import Runner, serial_algebra
from distlineage.runners.threads import Threads
from distlineage.settings import dotted, plain
from distlineage.tracking.journal import Journal
from distlineage.tracking.recording import uploading
from distlineage.user_code.digest import helpers_digest, model_digest, source_digest

log = logging.getLogger(__name__)

CHECKPOINT_EVERY = 5.0  # seconds


class FitOptions(NamedTuple):
    """How a fit is watched and recorded. None of this changes its estimates."""

    progress: bool
    tags: Mapping[str, str] | None  # for the MLflow run, or None for no tracking
    checks: bool
    saved: Callable[[], None] = lambda: None  # called after each checkpoint
    pause: Callable[[], bool] = lambda: False  # asked after each step: whether to stop there
    # If false, the directory is a copy. The original's owner writes the run file, and uploads.
    at_home: bool = True


def fit(
    run: Run,
    out: str | os.PathLike[str] | None = None,
    *,
    runner: Runner | None = None,
    progress: bool = True,
    track: bool = True,
    checks: bool = True,
    resume: bool = False,
) -> Result:
    """Fit a run's model to its data.

    With `out`, the result, its report and checkpoints go to that directory, and the run is
    recorded in MLflow unless `track` is false. Without it, nothing is written. With `checks`
    false, predictive checks and hidden states are left out, which suits a simulation study. With
    `resume`, a run that `out` already holds is taken up, so that the same call can be repeated.
    """
    options = FitOptions(progress, {} if track else None, checks)
    if out is None:
        return _announced(start(checked(run), None, runner, options))
    with mirrored(out) as (directory, saved):
        begin = start_or_resume if resume else start
        return _announced(begin(checked(run), directory, runner, options._replace(saved=saved)))


def start_or_resume(
    run: Checked, directory: Path, runner: Runner | None, options: FitOptions
) -> Result:
    if (directory / checkpoint.FILE_NAME).exists() and checkpoint.load(directory).about["begun"]:
        with run_directory.locked(directory):
            return _go_on(run, directory, runner, options)
    return start(run, directory, runner, options)


def _announced(result: Result) -> Result:
    for warning in result.warnings:
        log.warning("%s", warning)
    return result


def start(
    run: Checked, out: str | os.PathLike[str] | None, runner: Runner | None, options: FitOptions
) -> Result:
    if out is None:
        return _Driver(run, None, options).complete(runner or Threads())
    directory = Path(out)
    with run_directory.locked(directory):
        results.refuse_finished(directory)
        run_directory.clear_false_start(directory)
        if (directory / checkpoint.FILE_NAME).exists():
            raise InputError(
                f"{directory} holds an unfinished run. Choose another directory, or go on with "
                f"`distlineage resume {directory}`."
            )
        run_directory.refuse_foreign(directory)
        return _Driver(run, directory, options).complete(runner or Threads())


def resume(
    directory: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    run: Run | None = None,
    runner: Runner | None = None,
    progress: bool = True,
) -> Result:
    """Go on from the last checkpoint, to the same result as a run that was never stopped.

    Raising `method.draws` in `overrides` extends a finished run. Pass `run` if its model was
    defined in Python and not in a file. A finished run only has its MLflow record completed.
    """
    with mirrored(directory) as (folder, saved):
        checkpoint.load(folder)
        with run_directory.locked(folder):
            checked_run = checked(run or run_directory.read_own_run(folder, overrides or {}))
            return _announced(
                _go_on(checked_run, folder, runner, FitOptions(progress, {}, True, saved))
            )


def _go_on(run: Checked, directory: Path, runner: Runner | None, options: FitOptions) -> Result:
    about, journal = checkpoint.load(directory).about, Journal(directory)
    options = options._replace(tags={} if about["tracked"] else None, checks=about["checks"])
    driver = _Driver(run, directory, options)
    extended = driver.check_same(about)
    if extended or not (about["finished"] and (directory / results.SUMMARY).exists()):
        return driver.complete(runner or Threads(), about)
    if options.at_home and journal.exists() and journal.marked("complete") is None:
        journal.close("FINISHED")
        with uploading(journal, patient=True):
            log.info("The run is finished; completing its MLflow record.")
    return load(directory)


class _Driver:
    def __init__(self, run: Checked, directory: Path | None, options: FitOptions) -> None:
        self._run, self._directory, self._tags = run, directory, options.tags
        self._checks, self._options = options.checks, options
        self._data, self._progress = run.data, Progress(options.progress)
        self._settings = plain(run.tables)
        self._identity = {
            "data": self._data.digest,
            "input": _input_digest(self._data),
            "model": model_digest(run.model),
            "code that the model calls": helpers_digest(run.model),
            "fates or conditions": _labels_digest(self._data),
        }
        self._seconds = {"total": 0.0, "fit": 0.0}
        self._last_time = time.perf_counter()

    def check_same(self, about: Mapping[str, Any]) -> bool:
        """Refuse anything that would change the past. Returns whether the run is to be extended."""
        earlier = [model_digest(form) for form in self._run.family.earlier_forms(self._run.model)]
        for part, digest in self._identity.items():
            if about.get(part, digest) not in (digest, *earlier):
                raise InputError(
                    f"The {part} changed since the run in {self._directory} began, so it cannot go "
                    f"on. Restore the {part}, or fit afresh in a new directory."
                )
        old, new = dotted(about["settings"]), dotted(self._settings)
        changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
        if fixed := [key for key in changed if key not in self._run.family.extending_keys]:
            raise InputError(
                f"A run cannot change {listed(fixed)} once begun. Fit afresh in a new directory."
            )
        return bool(changed)

    def complete(self, runner: Runner, about: Mapping[str, Any] | None = None) -> Result:
        with serial_algebra(), ExitStack() as stack:
            fitting = stack.enter_context(self._run.family.open_fitting(self._run, runner))
            if about is not None and self._directory:
                self._seconds = dict(about["seconds"])
                state = fitting.restore(checkpoint.load(self._directory))
            else:
                state, self._seconds["fit"] = fitting.start(), fitting.seconds_spent
            journal = self._prepare(stack, fitting.stored(state), runner, about is not None)
            self._clock("total")
            self._iterate(fitting, state, journal)
            findings = fitting.finish(state)
            self._clock("total", "fit")
            tables, warnings = findings.examine() if self._checks else ({}, [])
            findings.tables |= tables
            findings.warnings = [*findings.warnings, *warnings]
            self._clock("total")
            result = self._result(findings, runner, journal)
            if journal:
                journal.log(fitting.status(state).step + 1, _final_metrics(result.summary))
            if self._directory:
                results.write_result(result, self._directory)
                self._save(fitting.stored(state), finished=True)
        if journal:
            result.summary["mlflow_run_id"] = journal.marked("run_id")
        return result

    def _prepare(
        self, stack: ExitStack, state: Any, runner: Runner, resumed: bool
    ) -> Journal | None:
        if self._directory is None:
            return None
        if not resumed:  # first, so that whatever a kill leaves is known to be ours
            self._save(state, begun=False)
        if self._options.at_home:
            run_directory.write_run_file(self._run, self._directory)
        self._options.saved()
        if self._tags is None:
            return None
        settings = {**self._settings, "data": {"sha256": self._data.digest, **self._data.counts()}}
        tags = {**self._tags, "runner": runner.describe()}
        return stack.enter_context(
            run_directory.tracked(self._directory, settings, tags, uploads=self._options.at_home)
        )

    def _iterate(self, fitting: Fitting, state: Any, journal: Journal | None) -> None:
        saved = time.perf_counter()
        try:
            with deferred_signals() as signals:
                while not (status := fitting.status(state)).finished:
                    self._progress.show(status)
                    fitting.step(state)
                    if journal:
                        journal.log(fitting.status(state).step, fitting.metrics(state))
                    if self._options.pause():
                        signals.append(signal.SIGTERM)
                    if signals or time.perf_counter() - saved > CHECKPOINT_EVERY:
                        self._clock("total", "fit")
                        self._save(fitting.stored(state))
                        self._options.saved()
                        saved = time.perf_counter()
                    if signals:
                        advice = f" Go on with `distlineage resume {self._directory}`."
                        raise Stopped(signals[0], "Stopped." + (advice if self._directory else ""))
            self._progress.close(completed=True)
        finally:
            self._progress.close()

    def _clock(self, *accounts: str) -> None:
        now = time.perf_counter()
        for account in accounts:
            self._seconds[account] += now - self._last_time
        self._last_time = now

    def _save(self, state: Any, *, begun: bool = True, finished: bool = False) -> None:
        if self._directory:
            about = {
                **self._identity,
                "settings": self._settings,
                "seconds": self._seconds,
                "tracked": self._tags is not None,
                "checks": self._checks,
                "finished": finished,
                "begun": begun,
            }
            checkpoint.save(self._directory, about, state)

    def _result(self, findings: Findings, runner: Runner, journal: Journal | None) -> Result:
        data = self._data
        summary = {
            "format": results.FORMAT,
            "method": self._settings["method"]["name"],
            "model": self._settings["model"]["name"],
            "converged": findings.converged,
            "parameters": findings.parameters,
            **findings.summary,
            "warnings": [str(warning) for warning in findings.warnings],
            "failed_checks": [
                vars(warning) for warning in findings.warnings if isinstance(warning, FailedCheck)
            ],
            "about": explained(self._run, findings.parameters),
            "seconds": self._seconds,
            "mlflow_run_id": journal and journal.marked("run_id"),
            "data": {
                "sha256": data.digest,
                "files": notes_of(data).files or _file_names(self._run),
                "counts": data.counts(),
                "repairs": data.repairs,
                "columns": notes_of(data).lines(),
                "questions": notes_of(data).questions,
            },
            "settings": {**dotted(self._settings), "runner": runner.describe()},
            "versions": run_directory.versions(),
        }
        summary["verdict"] = verdict(summary)
        return Result(
            plain(summary),
            data,
            findings.draws,
            findings.draw_statistics,
            findings.tables,
            self._run.family,
        )


def _file_names(run: Checked) -> list[str]:
    paths = run.source.get("data", {}).get("path", [])
    return [Path(path).name for path in (paths if isinstance(paths, list) else [paths])]


def _input_digest(data: Any) -> str:
    """Not part of the data's digest, so that models with and without an input can be compared."""
    return source_digest(tuple(getattr(data, "inputs", ())))


def _labels_digest(data: Any) -> str:
    """Fates and conditions have their own digest too, as a model may have no use for them."""
    names = [name for name in OPTIONAL.names if hasattr(data, "has") and data.has(name)]
    columns = (data.cells[name] for name in names)
    return source_digest(
        [
            column.to_pylist() if pa.types.is_string(column.type) else column.to_numpy()
            for column in columns
        ]
    )


def _final_metrics(summary: Mapping[str, Any]) -> dict[str, Any]:
    names = ("converged", "log_evidence", "log_likelihood", "aic", "bic", "seconds")
    scores = {key: summary[key] for key in names if key in summary}
    flat = dotted(
        {**scores, "result": summary["parameters"], "diagnostics": summary["diagnostics"]}
    )
    return {key: value for key, value in flat.items() if isinstance(value, int | float)}
