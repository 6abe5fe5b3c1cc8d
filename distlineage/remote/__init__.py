"""Places that are not on this machine's own disk: `s3://` addresses, and a submitter's files.

Everything else works on local files. Data are fetched first, and a run's directory has a mirror.
"""

from distlineage.remote.places import (
    HOME,
    ROOT,
    as_submitted,
    fetch,
    is_remote,
    matching,
    relocated,
    written,
)

__all__ = ["HOME", "ROOT", "as_submitted", "fetch", "is_remote", "matching", "relocated", "written"]
