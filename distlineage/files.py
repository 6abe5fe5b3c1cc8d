"""Writing files whole or not at all, and checking the format version of those read back."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from distlineage.errors import InputError


def normal(path: str | os.PathLike[str]) -> Path:
    """Absolute and without "..", but with its links as they are."""
    return Path(os.path.abspath(path))  # noqa: PTH100


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block succeeds."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another "
            "place; any earlier version of the file is untouched."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def check_format(path: Path, version: object, supported: int) -> None:
    if str(version) not in map(str, range(1, supported + 1)):
        raise InputError(
            f"{path} has format version {version}, but this distlineage reads up to version "
            f"{supported}. Upgrade distlineage."
        )


@cache
def source_hash() -> str:
    """Of this package's own code, which tells apart even two builds of one version."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    code = b"".join(path.read_bytes().replace(b"\r", b"") for path in files)
    return hashlib.sha256(code).hexdigest()
