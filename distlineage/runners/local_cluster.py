"""The environment in which a Ray cluster on this machine contacts no other host."""

import os
import secrets
import site
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Ray reads some of these when it is imported.
QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",  # one report is posted even when off
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # under `uv run`, workers would otherwise hang
}
# Otherwise Ray learns its address by aiming a socket at a public resolver, and listens there.
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
TOKEN = Path(".ray", "auth_token")  # within HOME
LONGEST_TEMPORARY_PATH = 25  # Ray's socket paths grow from it, and are limited to 107 bytes


def private_home() -> Path:
    """A directory for the cluster's token, sockets and logs. The caller removes it."""
    parent = tempfile.gettempdir()
    short = parent if len(parent) <= LONGEST_TEMPORARY_PATH or os.name == "nt" else "/tmp"
    home = Path(tempfile.mkdtemp(prefix="dl", dir=short))
    # Ray asks cloud metadata services where it runs, unless this file exists.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    # Ray would make a token itself, but announces that on the terminal.
    (home / TOKEN).parent.mkdir(0o700)
    (home / TOKEN).touch(0o600)
    (home / TOKEN).write_text(secrets.token_hex(32))
    return home


@contextmanager
def offline(home: Path) -> Iterator[None]:
    """Processes started inside inherit the settings; this process gets its own back."""
    changes = {
        **QUIET,
        **LOOPBACK,
        "RAY_AUTH_MODE": "token",  # older versions of Ray leave it off
        "HOME": str(home),
        "RAY_TMPDIR": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache")),  # noqa: PTH111
    }
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
