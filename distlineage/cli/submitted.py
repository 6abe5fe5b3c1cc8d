"""The other half of `submit`, which runs on the cluster's head."""

import base64
import io
import json
import os
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from distlineage.cli import archives
from distlineage.cli.main import main
from distlineage.cli.parser import build_parser
from distlineage.cli.submitting import ARCHIVE, ORDER, destination, kept_files
from distlineage.files import normal
from distlineage.remote import HOME, ROOT, as_submitted, is_remote, relocated
from distlineage.results.storage import RUN_FILE
from distlineage.tracking.recording import SUBMITTER_UPLOADS


def run(root: Path, name: str, arguments: list[str], folder: str, home: str) -> int:
    archives.unpack(Path(ARCHIVE), root)
    os.environ.update({ROOT: str(root), HOME: home})
    relocated(folder).mkdir(parents=True, exist_ok=True)
    options, printed = build_parser().parse_args(arguments), io.StringIO()
    out = destination(options)
    if unrecorded := not (is_remote(out) or os.environ.get("MLFLOW_TRACKING_URI")):
        os.environ[SUBMITTER_UPLOADS] = "1"
    with chdir(relocated(folder)):
        with redirect_stdout(printed):
            status = main([arguments[0], "--ray", "auto", *arguments[1:]])
        if not is_remote(out):
            _hand_back(kept_files(options), normal(out), name)
    unrecorded &= not getattr(options, "no_tracking", False)
    print(f"\n@{name} end {json.dumps([status, unrecorded, printed.getvalue()])}", flush=True)
    return status


def _hand_back(files: list[Path], out: Path, name: str) -> None:
    for path in [*out.glob(RUN_FILE), *out.glob(f"members/*/{RUN_FILE}")]:
        path.write_text(as_submitted(path.read_text(encoding="utf-8")), encoding="utf-8")
    with tempfile.TemporaryFile() as scratch:
        archives.pack(files, scratch, within=out)
        scratch.seek(0)
        while chunk := scratch.read(48_000):
            print(f"@{name} files {base64.b64encode(chunk).decode()}", flush=True)


if __name__ == "__main__":
    order = json.loads(Path(ORDER).read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory(prefix=f"{order['name']}-") as unpacked:
        raise SystemExit(run(Path(unpacked).resolve(), **order))
