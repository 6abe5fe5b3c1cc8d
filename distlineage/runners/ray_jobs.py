"""Run a command on a Ray cluster's head, from a machine that need not be one of its nodes."""

import asyncio
import logging
import os
import re
import signal
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from distlineage.errors import InputError, without_secrets
from distlineage.runners.local_cluster import QUIET

log = logging.getLogger(__name__)

STOPPING = 100  # seconds that a stopped job has, to checkpoint and hand that back


def run_job(
    address: str,
    name: str,
    command: str,
    folder: Path,
    environment: Mapping[str, str],
    hear: Callable[[str], None],
) -> str:
    """Send the folder, and pass the job's output to `hear`. Returns what Ray says of its end.

    Ctrl-C stops the job, and its last output is still heard.
    """
    for key, value in QUIET.items():
        os.environ.setdefault(key, value)
    for key in ("RAY_API_SERVER_ADDRESS", "RAY_ADDRESS"):  # Ray prefers these to the address given
        os.environ.pop(key, None)
    from ray.job_submission import JobSubmissionClient

    logging.getLogger("ray").setLevel(logging.WARNING)
    logging.getLogger("ray.dashboard.modules.dashboard_sdk").setLevel(logging.WARNING)
    # It would advise leaving the archive of all the job's files out, as too large.
    logging.getLogger("ray._private.runtime_env.packaging").setLevel(logging.ERROR)
    variables = {**environment, "RAY_JOB_STOP_WAIT_TIME_S": str(STOPPING), "PYTHONUNBUFFERED": "1"}
    try:
        client = JobSubmissionClient(address)
        client.submit_job(
            entrypoint=command,
            submission_id=name,
            runtime_env={"working_dir": str(folder), "env_vars": variables},
        )
    except Exception as error:  # Ray raises many kinds, with no common base
        raise _cannot_submit(address, error) from None
    log.info("Submitted to %s as the Ray job %s.", without_secrets(address, address), name)

    async def follow() -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(ValueError, RuntimeError):  # only the main thread may
                asyncio.get_running_loop().add_signal_handler(number, client.stop_job, name)
        heard = 0
        async for text in client.tail_job_logs(name):
            heard += len(text)
            hear(text)
        if rest := client.get_job_logs(name)[heard:]:  # the stream may end a little early
            hear(rest)

    try:
        asyncio.run(follow())
        job = client.get_job_info(name)
    except Exception as error:
        lost = without_secrets(f"Lost touch with {address} ({error}).", address)
        raise InputError(
            f"{lost} The job {name} may still be running: see `ray "
            "job status`. With an s3:// --out, its results are kept whatever happens here."
        ) from None
    return f"{job.status}: {(job.message or '').splitlines()[0] if job.message else ''}"


def _cannot_submit(address: str, error: Exception) -> InputError:
    said = without_secrets(f"{address}: {str(error).strip() or repr(error)}", address)
    if re.search(r"code 413|body size|too large", said, re.I):
        remedy = "It takes no upload so large. Name the data by an s3:// address."
    elif re.search(r"code 40[13]|authenticat|unauthori|forbidden|token", said, re.I):
        remedy = "Set RAY_AUTH_MODE to `token`, and RAY_AUTH_TOKEN to the cluster's token."
    else:
        remedy = "Check that --address is the head's dashboard, as in http://127.0.0.1:8265."
    first_sentence = re.split(r"\.?\n|\. ", said)[0][:300].rstrip(".")
    return InputError(f"Cannot submit to {first_sentence}. {remedy}")
