"""This module holds the error for bad input, and the message that suggests the nearest valid name."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """An argument, a file or a value that a function returned cannot be used. The message says why."""


def unknown_name_message(kind: str, name: object, valid: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, with the nearest valid name or else all of them."""
    names = list(valid)
    nearest = get_close_matches(str(name).lower(), names, n=1)
    if nearest:
        return f"unknown {kind} {name!r}; did you mean {nearest[0]!r}?"
    return f"unknown {kind} {name!r}; choose from: {', '.join(names) or 'none'}"
