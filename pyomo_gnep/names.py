"""The user's names, as they are given and as they appear in a sentence or a table."""

from collections.abc import Mapping, Sequence
from typing import Any

MAX_LISTED_NAMES = 8
LONGEST_NAME = 48


def is_by_name(given: Any) -> bool:
    """A pandas Series counts, unless it is numbered."""
    is_series = hasattr(given, "items") and all(isinstance(key, str) for key, _ in given.items())
    return isinstance(given, Mapping) or is_series


def printable(name: str) -> str:
    """A name as one short line, without characters that would steer a terminal."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 3] + "..."


def listing(names: Sequence[str], most: int = MAX_LISTED_NAMES) -> str:
    shown = ", ".join(map(printable, names[:most]))
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
