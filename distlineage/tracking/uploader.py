"""Copies a journal to MLflow, in a process of its own. The only module that imports MLflow."""

import json
import os
import re
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock

from distlineage.files import replacing, write_text
from distlineage.processes import when_parent_leaves
from distlineage.tracking.journal import FOLDER, PARENT_TAG, Journal

EVERY = 2.0  # seconds
MOST_METRICS, MOST_PARAMS, LONGEST_VALUE = 900, 90, 6000  # MLflow's limits, with a margin
STEP_KEY = "progress.step"  # goes up with every step's metrics, and so tells what has arrived
NOT_UPLOADED = (FOLDER, "checkpoint.npz", "data.arrow", "members")


class Uploader:
    def __init__(self, journal: Journal) -> None:
        import mlflow

        self._journal, self._entities = journal, mlflow.entities
        about = journal.about()
        uri = os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{about['local_store']}"
        store = (
            Path(uri.removeprefix("sqlite:///")).absolute() if uri.startswith("sqlite:") else None
        )
        # Processes that create one SQLite store at once corrupt it.
        with FileLock(f"{store}.lock" if store else journal.folder / "lock"):
            if store and not store.exists() and "?" not in uri:
                _create_store(mlflow, store)
            self._client = mlflow.MlflowClient(uri)
            experiment = self._experiment(store)
        self._run_id = self._find_run(about["token"], experiment) or self._create_run(
            about, experiment
        )
        journal.mark("run_id", self._run_id)
        self._log_settings(about)
        arrived = self._client.get_metric_history(self._run_id, STEP_KEY)
        self._last_step, self._position = max((metric.step for metric in arrived), default=-1), 0

    def _experiment(self, store: Path | None) -> str:
        name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or "distlineage"
        if found := self._client.get_experiment_by_name(name):
            return found.experiment_id
        artifacts = (store.parent / "mlruns").as_uri() if store else None
        return self._client.create_experiment(name, artifact_location=artifacts)

    def _find_run(self, token: str, experiment: str) -> str | None:
        token = re.sub(r"\W", "", token)
        runs = self._client.search_runs([experiment], f"tags.`distlineage.token` = '{token}'")
        return runs[0].info.run_id if runs else None

    def _create_run(self, about: dict[str, Any], experiment: str) -> str:
        tags, name = {"distlineage.token": about["token"]}, self._journal.directory.name
        if parent := about["tags"].get(PARENT_TAG):
            tags["mlflow.parentRunId"] = self._find_run(parent, experiment)
            if not tags["mlflow.parentRunId"]:
                raise LookupError("the sweep's own run is not in MLflow yet")
        return self._client.create_run(experiment, about["started"], tags, name).info.run_id

    def _log_settings(self, about: dict[str, Any]) -> None:
        """A param cannot change, so one that a resumed run changed becomes a tag."""
        known = self._client.get_run(self._run_id).data.params
        params = {_key(key): value[:LONGEST_VALUE] for key, value in about["params"].items()}
        new = [
            self._entities.Param(key, value) for key, value in params.items() if key not in known
        ]
        for start in range(0, len(new), MOST_PARAMS):
            self._client.log_batch(self._run_id, params=new[start : start + MOST_PARAMS])
        changed = {
            f"resumed.{k}": value for k, value in params.items() if known.get(k, value) != value
        }
        tags = [self._entities.RunTag(*pair) for pair in {**about["tags"], **changed}.items()]
        self._client.log_batch(self._run_id, tags=tags)
        self._client.update_run(self._run_id, status="RUNNING")

    def send_metrics(self) -> None:
        entries, self._position = self._journal.entries(self._position)
        for batch in self._batches([entry for entry in entries if entry["step"] > self._last_step]):
            self._client.log_batch(self._run_id, metrics=batch)

    def _batches(self, entries: list[dict[str, Any]]) -> Iterator[list[Any]]:
        """Whole steps, so that each arrives completely or not at all."""
        batch: list[Any] = []
        for entry in entries:
            values = [*entry["metrics"].items(), (STEP_KEY, entry["step"])][-MOST_METRICS:]
            if len(batch) + len(values) > MOST_METRICS:
                yield batch
                batch = []
            batch += [
                self._entities.Metric(_key(k), v, entry["time"], entry["step"]) for k, v in values
            ]
        if batch:
            yield batch

    def finish(self) -> None:
        status, directory = self._journal.about()["status"], self._journal.directory
        if status == "FINISHED":
            self._name_in_summary(directory / "summary.json")
            for path in sorted(directory.glob("[!.]*")):
                if path.name not in NOT_UPLOADED:
                    self._client.log_artifact(self._run_id, str(path))
        self._client.set_terminated(self._run_id, "KILLED" if status == "RUNNING" else status)
        self._journal.mark("complete", "")

    def _name_in_summary(self, path: Path) -> None:
        if path.exists():
            summary = json.loads(path.read_text(encoding="utf-8"))
            write_text(
                path, json.dumps({**summary, "mlflow_run_id": self._run_id}, indent=2) + "\n"
            )


def _create_store(mlflow: Any, store: Path) -> None:
    """Under another name first: MLflow cannot repair a store whose creation was cut short."""
    with replacing(store) as scratch:
        mlflow.MlflowClient(f"sqlite:///{scratch}").search_experiments()


def _key(name: str) -> str:
    return re.sub(r"[^\w .:/-]", "_", name)[:250]


def main(directory: Path) -> None:
    if hasattr(os, "nice"):
        os.nice(15)  # the fit comes first
    closed = threading.Event()
    when_parent_leaves(closed.set)
    journal, uploader, attempts_left = Journal(directory), None, 2
    # After a killed fit, its uploader may still be finishing when the next one starts.
    with FileLock(journal.folder / "uploading"):
        while attempts_left:
            last = closed.is_set()
            try:
                uploader = uploader or Uploader(journal)
                uploader.send_metrics()
                if last:
                    uploader.finish()
                    journal.mark("problem", None)
                    return
            except Exception as error:  # whatever it was, ask the server afresh what it has
                uploader, attempts_left = None, attempts_left - last
                journal.mark("problem", (str(error) or repr(error)).splitlines()[0][:160])
            closed.wait(EVERY)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
