"""Copies a journal to MLflow, in a process of its own. The only module that imports MLflow."""

import json
import os
import re
import sys
import threading
import time
import zlib
from pathlib import Path
from typing import Any

from filelock import FileLock

from distlineage.errors import without_secrets
from distlineage.files import replacing, write_text
from distlineage.processes import when_parent_leaves
from distlineage.tracking.journal import FOLDER, MEMBERS, PARENT_TAG, Journal
from distlineage.tracking.keys import Keys

EVERY = 2.0  # seconds
LONGEST_VALUE = 6000  # characters, of a param or a tag
BATCHES = {
    "metrics": 500,
    "params": 25,
    "tags": 25,
}  # the longest of each stay within MLflow's 1 MB
STEP_KEY = "progress.step"  # goes up with every step's metrics, and so tells what has arrived
NOT_UPLOADED = (FOLDER, "checkpoint.npz", "data.arrow", MEMBERS)


class Destination:
    """A store or server, and the experiment in it."""

    def __init__(self, journal: Journal) -> None:
        mlflow = _lean_mlflow()
        local_store = Path(journal.about()["local_store"])  # its folder is gone if that was a job's
        local_store = (
            local_store if local_store.parent.is_dir() else Path(local_store.name).absolute()
        )
        uri = os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{local_store}"
        store = (
            Path(uri.removeprefix("sqlite:///")).absolute() if uri.startswith("sqlite:") else None
        )
        # Processes that create one SQLite store at once corrupt it.
        with FileLock(f"{store}.lock" if store else journal.folder / "lock"):
            if store and not store.exists() and "?" not in uri:
                _create_store(mlflow, store)
            self.client, self.entities = mlflow.MlflowClient(uri), mlflow.entities
            self.experiment = self._experiment(store)
        self._journal, self._noted = journal, 0.0

    def progressed(self) -> None:
        if time.time() - self._noted > 1:
            self._noted = time.time()
            self._journal.mark("progress", str(self._noted))

    def refused(self, what: str) -> None:
        self._journal.mark("refused", what)

    def _experiment(self, store: Path | None) -> str:
        """A deleted experiment keeps its name and takes no runs, so the next free name is used."""
        first = os.environ.get("MLFLOW_EXPERIMENT_NAME") or "distlineage"
        name, number = first, 1
        while experiment := self.client.get_experiment_by_name(name):
            if experiment.lifecycle_stage == "active":
                return experiment.experiment_id
            name = f"{first}-{(number := number + 1)}"
        artifacts = (store.parent / "mlruns").as_uri() if store else None
        return self.client.create_experiment(name, artifact_location=artifacts)


class Uploader:
    def __init__(
        self, journal: Journal, destination: Destination, parent: str | None = None
    ) -> None:
        self._journal, self._destination, self._parent = journal, destination, parent
        self._client, self._entities = destination.client, destination.entities
        self._progressed, self._metric_key = destination.progressed, Keys()
        about, experiment = journal.about(), destination.experiment
        self.run_id = self._find_run(about["token"], experiment) or self._create_run(
            about, experiment
        )
        journal.mark("run_id", self.run_id)
        self._log_settings(about)
        self._log_dataset(about)
        self._client.update_run(self.run_id, status="RUNNING")
        arrived = self._client.get_metric_history(self.run_id, STEP_KEY)
        self._last_step, self._position = max((metric.step for metric in arrived), default=-1), 0

    def _find_run(self, token: str, experiment: str) -> str | None:
        token = re.sub(r"\W", "", token)
        runs = self._client.search_runs([experiment], f"tags.`distlineage.token` = '{token}'")
        return runs[0].info.run_id if runs else None

    def _create_run(self, about: dict[str, Any], experiment: str) -> str:
        tags, name = {"distlineage.token": about["token"]}, self._journal.directory.name
        if parent := about["tags"].get(PARENT_TAG):
            tags["mlflow.parentRunId"] = self._parent or self._find_run(parent, experiment)
        tags = {key: value for key, value in tags.items() if value}
        return self._client.create_run(experiment, about["started"], tags, name).info.run_id

    def _log(self, kind: str, items: list[Any]) -> None:
        """In batches. What MLflow refuses is left out, and said, so that the rest still arrives."""
        for start in range(0, len(items), BATCHES[kind]):
            batch = items[start : start + BATCHES[kind]]
            try:
                self._client.log_batch(self.run_id, **{kind: batch})
            except Exception as error:
                if getattr(error, "error_code", None) != "INVALID_PARAMETER_VALUE":
                    raise
                if len(batch) > 1:
                    self._log(kind, batch[: len(batch) // 2])
                    self._log(kind, batch[len(batch) // 2 :])
                else:
                    refusal = f"{batch[0].key!r} ({_in_brief(error)})."
                    self._client.set_tag(self.run_id, "incomplete", f"MLflow refused {refusal}")
                    self._destination.refused(refusal)
            self._progressed()

    def _log_settings(self, about: dict[str, Any]) -> None:
        """A param cannot change, so one that a resumed run changed becomes a tag."""
        known, key_of = self._client.get_run(self.run_id).data, Keys()
        params = {key_of(name): _shortened(value) for name, value in about["params"].items()}
        new = {key: value for key, value in params.items() if key not in known.params}
        self._log("params", [self._entities.Param(*pair) for pair in new.items()])
        tags = {name: _shortened(value) for name, value in about["tags"].items()}
        for key, value in params.items():
            if known.params.get(key, value) != value:
                tags[f"resumed.{key}"] = value
        if about.get("error"):
            tags["error"] = _shortened(about["error"])
        elif "error" in known.tags:
            self._client.delete_tag(self.run_id, "error")
        changed = [pair for pair in tags.items() if known.tags.get(pair[0]) != pair[1]]
        self._log("tags", [self._entities.RunTag(*pair) for pair in changed])

    def _log_dataset(self, about: dict[str, Any]) -> None:
        if fields := about.get("dataset"):
            context = self._entities.InputTag("mlflow.data.context", "fit")
            used = self._entities.DatasetInput(self._entities.Dataset(**fields), [context])
            self._client.log_inputs(self.run_id, [used])

    def send_metrics(self) -> None:
        """A step's `STEP_KEY` goes after its values, so one that was cut short is sent again."""
        entries, self._position = self._journal.entries(self._position)
        metrics = []
        for entry in entries:
            values = [(self._metric_key(name), value) for name, value in entry["metrics"].items()]
            if entry["step"] > self._last_step:
                metrics += [
                    self._entities.Metric(key, value, entry["time"], entry["step"])
                    for key, value in [*values, (STEP_KEY, entry["step"])]
                ]
        self._log("metrics", metrics)

    def finish(self) -> None:
        about, directory = self._journal.about(), self._journal.directory
        status = "KILLED" if about["status"] == "RUNNING" else about["status"]
        self._log_settings(about)
        if status == "FINISHED":
            self._name_in_summary(directory / "summary.json")
        if status != "KILLED":
            # The journals of earlier releases do not list their outputs.
            everything = {path.name for path in directory.glob("[!.]*")} - set(NOT_UPLOADED)
            self._send_files(directory, sorted(about.get("outputs", everything)))
        self._client.set_terminated(self.run_id, status, about.get("ended"))
        self._journal.mark("complete", "")

    def _send_files(self, directory: Path, names: list[str]) -> None:
        """Each is noted as it arrives, so that an upload which was cut short goes on from there."""
        sent = set((self._journal.marked("sent") or "").splitlines())
        for path in (directory / name for name in names):
            for file in sorted(path.rglob("[!.]*")) if path.is_dir() else [path]:
                folder = file.parent.relative_to(directory).as_posix()
                note = (
                    file.is_file()
                    and f"{self.run_id} {folder}/{file.name} {zlib.crc32(file.read_bytes())}"
                )
                if note and note not in sent:
                    self._client.log_artifact(
                        self.run_id, str(file), None if folder == "." else folder
                    )
                    with (self._journal.folder / "sent").open("a", encoding="utf-8") as notes:
                        notes.write(f"{note}\n")
                    self._progressed()

    def _name_in_summary(self, path: Path) -> None:
        if path.exists():
            summary = json.loads(path.read_text(encoding="utf-8"))
            write_text(path, json.dumps({**summary, "mlflow_run_id": self.run_id}, indent=2) + "\n")


def _lean_mlflow() -> Any:
    """MLflow loads these if it finds them, for a third more memory. Tracking needs none."""
    hidden = [name for name in ("pandas", "scipy", "pyarrow") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        import mlflow
    finally:
        for name in hidden:
            del sys.modules[name]
    return mlflow


def _create_store(mlflow: Any, store: Path) -> None:
    """Under another name first: MLflow cannot repair a store whose creation was cut short."""
    with replacing(store) as scratch:
        mlflow.MlflowClient(f"sqlite:///{scratch}").search_experiments()


def _shortened(value: str) -> str:
    mark = f"... (cut from {len(value):,} characters)"
    return value if len(value) <= LONGEST_VALUE else value[: LONGEST_VALUE - len(mark)] + mark


def _in_brief(error: Exception) -> str:
    said = without_secrets(str(error).strip() or repr(error), os.environ.get("MLFLOW_TRACKING_URI"))
    return said.splitlines()[0][:160]


def main(directory: Path) -> None:
    if hasattr(os, "nice"):
        os.nice(15)  # the fit comes first
    closed = threading.Event()
    when_parent_leaves(closed.set)
    journal, uploader, attempts_left, members_sent = Journal(directory), None, 2, 0
    # After a killed fit, its uploader may still be finishing when the next one starts.
    with FileLock(journal.folder / "uploading"):
        while attempts_left:
            last = closed.is_set()
            try:
                if uploader is None:
                    uploader = Uploader(journal, destination := Destination(journal))
                    destination.progressed()
                uploader.send_metrics()
                for name in journal.members()[members_sent:]:
                    member = Uploader(
                        Journal(directory / MEMBERS / name), destination, uploader.run_id
                    )
                    member.send_metrics()
                    member.finish()
                    members_sent += 1
                if last:
                    uploader.finish()
                    journal.mark("problem", None)
                    return
            except Exception as error:  # whatever it was, ask the server afresh what it has
                uploader, attempts_left = None, attempts_left - last
                journal.mark("problem", _in_brief(error))
            closed.wait(EVERY)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
