"""What the commands share in reading their arguments."""

import argparse
from pathlib import Path

from distlineage.errors import InputError
from distlineage.remote import is_remote, matching


def pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals):
        raise argparse.ArgumentTypeError(f"{text!r} needs the form KEY=VALUE")
    return key.strip(), value.strip()


def refuse_existing(path: Path | str) -> None:
    if matching(path) if is_remote(path) else Path(path).exists():
        raise InputError(f"{path} already exists. Remove it, or choose another name.")
