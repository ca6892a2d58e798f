"""Helpers for the names of players, variables and constraints: looking values up by name, and printing names."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, SupportsIndex, TypeVar, cast, overload

# By default, a message lists this many names and counts the others.
MAX_LISTED_NAMES = 8
# A name with more characters is shortened when it is printed.
MAX_PRINTED_NAME_LENGTH = 48


class Named(Protocol):
    """Anything with a player's name, such as its Block."""

    @property
    def name(self) -> str: ...


Member = TypeVar("Member", bound=Named)


class ByName(tuple[Member, ...]):
    """A tuple whose members can also be looked up by name or by Pyomo component."""

    @overload
    def __getitem__(self, key: SupportsIndex | str | Named) -> Member: ...

    @overload
    def __getitem__(self, key: slice) -> tuple[Member, ...]: ...

    def __getitem__(self, key: SupportsIndex | str | Named | slice) -> Member | tuple[Member, ...]:
        name = getattr(key, "name", key)
        if isinstance(name, str):
            return dict(self.items())[name]
        return super().__getitem__(cast("SupportsIndex | slice", key))

    def __contains__(self, key: object) -> bool:
        return getattr(key, "name", key) in self.keys()

    def keys(self) -> list[str]:
        return [member.name for member in self]

    def values(self) -> list[Member]:
        return list(self)

    def items(self) -> list[tuple[str, Member]]:
        return [(member.name, member) for member in self]


def is_keyed_by_name(given: Any) -> bool:
    """Test whether values are keyed by name: a mapping, or a pandas Series whose index consists of strings."""
    is_series = hasattr(given, "items") and all(isinstance(key, str) for key, _ in given.items())
    return isinstance(given, Mapping) or is_series


def printable(name: str) -> str:
    """Return a name as one short line, with spaces in place of control characters that a terminal would act on."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return name if len(name) <= MAX_PRINTED_NAME_LENGTH else name[: MAX_PRINTED_NAME_LENGTH - 3] + "..."


def join_names(names: Sequence[str], max_count: int = MAX_LISTED_NAMES) -> str:
    """Join names with commas, as in "a, b, c and 5 more"."""
    shown = ", ".join(map(printable, names[:max_count]))
    return f"{shown} and {len(names) - max_count} more" if len(names) > max_count else shown
