"""Room for compiled code where neither the package nor the home directory can be written.

numba refuses to define a cached function there, as in many containers. This must run before any is.
"""

import os
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path


def _can_make(folder: Path) -> bool:
    nearest = next((path for path in (folder, *folder.parents) if os.path.lexists(path)), folder)
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)  # noqa: PTH112


def _private_folder(parent: str) -> Path:
    """Cached code is run, so nobody else may be able to write it."""
    if hasattr(os, "getuid"):
        (folder := Path(parent, f"distlineage-cache-{os.getuid()}")).mkdir(0o700, exist_ok=True)
        status = folder.lstat()
        if (status.st_uid, status.st_mode & ~stat.S_ISGID) == (os.getuid(), stat.S_IFDIR | 0o700):
            return folder
    return Path(tempfile.mkdtemp(prefix="distlineage-cache-", dir=parent))


def find_room() -> bool:
    """Returns whether there is any."""
    usual = [
        os.environ.get("NUMBA_CACHE_DIR"),
        Path(__file__).with_name("__pycache__"),
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),  # noqa: PTH111
    ]
    if any(_can_make(Path(folder).absolute()) for folder in usual if folder):
        return True
    for parent in (tempfile.gettempdir, lambda: "/dev/shm"):
        with suppress(OSError):
            folder = _private_folder(parent())
            os.environ["NUMBA_CACHE_DIR"] = str(folder / "numba")
            os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
            if "numba" in sys.modules:
                sys.modules["numba"].core.config.reload_config()
            return True
    return False
