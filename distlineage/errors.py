"""The error that bad input raises, and the phrases its messages share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something the user can put right. The message names the cause and the remedy."""


def listed(names: Iterable[object], most: int = 12) -> str:
    """Quote some names for a message, cutting a long list short."""
    quoted = [repr(str(name)[:60]) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: the choice that a typo meant, or else all of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"Choose from {listed(by_lower_case.values(), 40)}." if by_lower_case else "Remove it."


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Around the import of an optional dependency."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {error.name!r}. Install distlineage with it: "
            f'pip install ".[{extra}]" in its source directory.'
        ) from None
