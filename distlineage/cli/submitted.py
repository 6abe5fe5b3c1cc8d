"""The other half of `submit`, which runs on the cluster's head."""

import base64
import io
import json
import os
import tarfile
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from distlineage.cli.main import main
from distlineage.cli.parser import build_parser
from distlineage.cli.submitting import ARCHIVE, ORDER, destination
from distlineage.jobs.directory import RUN_FILE
from distlineage.remote import HOME, ROOT, is_remote, relocated
from distlineage.tracking.recording import SUBMITTER_UPLOADS


def run(root: Path, name: str, arguments: list[str], folder: str, home: str) -> int:
    with tarfile.open(ARCHIVE) as packed:
        packed.extractall(root, filter="data")
    os.environ.update({ROOT: str(root), HOME: home})
    relocated(folder).mkdir(parents=True, exist_ok=True)
    out, printed = destination(build_parser().parse_args(arguments)), io.StringIO()
    if unrecorded := not (is_remote(out) or os.environ.get("MLFLOW_TRACKING_URI")):
        os.environ[SUBMITTER_UPLOADS] = "1"
    with chdir(relocated(folder)):
        with redirect_stdout(printed):
            status = main([arguments[0], "--ray", "auto", *arguments[1:]])
        if not is_remote(out) and out.exists():
            _hand_back(out, root, name)
    print(f"\n@{name} end {json.dumps([status, unrecorded, printed.getvalue()])}", flush=True)
    return status


def _hand_back(out: Path, root: Path, name: str) -> None:
    for path in [*out.glob(RUN_FILE), *out.glob(f"members/*/{RUN_FILE}")]:
        path.write_text(path.read_text(encoding="utf-8").replace(str(root), ""), encoding="utf-8")
    with tempfile.TemporaryFile() as scratch:
        with tarfile.open(fileobj=scratch, mode="w:gz") as packed:
            packed.add(out, ".")
        scratch.seek(0)
        while chunk := scratch.read(48_000):
            print(f"@{name} files {base64.b64encode(chunk).decode()}", flush=True)


if __name__ == "__main__":
    order = json.loads(Path(ORDER).read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory(prefix=f"{order['name']}-") as unpacked:
        raise SystemExit(run(Path(unpacked).resolve(), **order))
