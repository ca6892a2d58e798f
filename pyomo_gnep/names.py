"""The user's names, as they appear in a sentence or a table."""

from collections.abc import Sequence

MOST_NAMES = 8
LONGEST_NAME = 48


def plain(name: str) -> str:
    """A name as one short line, without characters that would steer a terminal."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 3] + "..."


def listing(names: Sequence[str], most: int = MOST_NAMES) -> str:
    shown = ", ".join(map(plain, names[:most]))
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
