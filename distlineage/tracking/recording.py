"""Start and end the process that copies a run's journal to MLflow."""

import logging
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from distlineage.processes import start_module
from distlineage.tracking.journal import Journal

log = logging.getLogger(__name__)

# Seconds to wait for the record after a run. A new local store takes a while to create.
LOCAL_PATIENCE, SERVER_PATIENCE, STOPPING_PATIENCE = 120, 20, 3
ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # the uploader retries; MLflow's own take minutes
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


@contextmanager
def uploading(journal: Journal) -> Iterator[None]:
    """Keep MLflow up to date with the journal while the block runs, and then finish the record.

    The uploader ends when its input closes, which also happens if this process is killed.
    """
    environment = {name: os.environ.get(name, value) for name, value in ENVIRONMENT.items()}
    uploader = start_module("distlineage.tracking.uploader", str(journal.directory), environment)
    remote = os.environ.get("MLFLOW_TRACKING_URI", "sqlite").partition(":")[0] != "sqlite"
    patience = STOPPING_PATIENCE
    try:
        yield
        patience = SERVER_PATIENCE if remote else LOCAL_PATIENCE
    finally:
        try:
            uploader.communicate(timeout=patience)
        except subprocess.TimeoutExpired:
            pass
        finally:
            uploader.kill()
            uploader.wait()
    if journal.marked("complete") is None:
        log.warning(
            "The MLflow record is incomplete (%s). Nothing is lost: `distlineage resume %s` "
            "completes it once MLflow answers.",
            journal.marked("problem") or "MLflow was too slow",
            journal.directory,
        )
