"""The journal: what is to go to MLflow, as files in a run's directory."""

import json
import math
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from distlineage.files import check_format, write_text
from distlineage.settings import dotted

FORMAT = 1
FOLDER, MEMBERS = "tracking", "members"
PARENT_TAG = "distlineage.parent"  # holds the token of the run that this one is nested in


class Heading(NamedTuple):
    """What is known of a run as it begins."""

    settings: Mapping[str, Any]
    tags: Mapping[str, str]
    outputs: Sequence[str] = ()  # the files and folders in its directory that go to MLflow
    dataset: Mapping[str, str] | None = None


class Journal:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.folder = directory / FOLDER
        self._about, self._metrics = self.folder / "run.json", self.folder / "metrics.jsonl"
        self._last_step = -1

    def exists(self) -> bool:
        return self._about.exists()

    def about(self) -> dict[str, Any]:
        about = json.loads(self._about.read_text(encoding="utf-8"))
        check_format(self._about, about["format"], FORMAT)
        return about

    def open(self, heading: Heading) -> None:
        """Start the journal, or go on with it after its last whole line."""
        new = {
            "format": FORMAT,
            "token": uuid.uuid4().hex,  # finds the MLflow run if its id never got written here
            "started": _now(),
            "local_store": str(Path("mlflow.db").absolute()),
        }
        about = {**new, **(self.about() if self.exists() else {})}
        about["params"] = {key: str(value) for key, value in dotted(heading.settings).items()}
        about["tags"] = {**about.get("tags", {}), **heading.tags}
        about.update(outputs=heading.outputs, dataset=heading.dataset, status="RUNNING", error="")
        write_text(self._about, json.dumps(about))
        self.mark("complete", None)
        self.mark("refused", None)
        self.mark(MEMBERS, None)
        entries, end = self.entries(0)
        self._last_step = entries[-1]["step"] if entries else -1
        with self._metrics.open("ab") as file:
            file.truncate(end)

    def close(self, status: str, error: str = "") -> None:
        self._update(status=status, error=error, ended=_now())

    def tag(self, tags: Mapping[str, str]) -> None:
        self._update(tags={**self.about()["tags"], **tags})

    def _update(self, **changes: Any) -> None:
        write_text(self._about, json.dumps({**self.about(), **changes}))

    def log(self, step: int, metrics: Mapping[str, Any]) -> None:
        """A resumed run repeats the steps since its checkpoint exactly, so they are skipped."""
        finite = {k: float(v) for k, v in metrics.items() if v is not None and math.isfinite(v)}
        if finite and step > self._last_step:
            with self._metrics.open("a", encoding="utf-8") as file:
                file.write(json.dumps({"step": step, "time": _now(), "metrics": finite}) + "\n")
            self._last_step = step

    def log_last(self, step: int, metrics: Mapping[str, Any]) -> None:
        """These are never skipped."""
        self.log(max(step, self._last_step + 1), metrics)

    def entries(self, start: int) -> tuple[list[dict[str, Any]], int]:
        """The whole lines from byte `start` on, and the byte after them."""
        if not self._metrics.exists():
            return [], 0
        with self._metrics.open("rb") as file:
            file.seek(start)
            whole = b"".join(file.read().rpartition(b"\n")[:2])
        return [json.loads(line) for line in whole.splitlines()], start + len(whole)

    def add_member(self, name: str) -> None:
        """Have a sweep's uploader send the journal of this member, which has ended."""
        Journal(self.directory / MEMBERS / name).mark("complete", None)
        with (self.folder / MEMBERS).open("a", encoding="utf-8") as file:
            file.write(f"{name}\n")

    def members(self) -> list[str]:
        return (self.marked(MEMBERS) or "").split("\n")[:-1]

    def mark(self, name: str, text: str | None) -> None:
        """Leave or clear an uploader's note, such as `run_id`, `problem` or `complete`."""
        if text is None:
            (self.folder / name).unlink(missing_ok=True)
        else:
            write_text(self.folder / name, text)

    def marked(self, name: str) -> str | None:
        path = self.folder / name
        return path.read_text(encoding="utf-8") if path.exists() else None


def _now() -> int:
    return int(time.time() * 1000)
