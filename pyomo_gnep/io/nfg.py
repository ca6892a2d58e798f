"""Read a finite game in Gambit's strategic-game format, .nfg.

A file has the header `NFG 1 R "title" { "player" ... }`, then each player's number of strategies or their names, and
an optional comment. The payoffs follow in one of two versions:

- The payoff version lists every player's payoff for each strategy profile.
- The outcome version lists outcomes, each with a payoff for every player, and then the outcome of each profile.

In both, the profiles are ordered so that the first player's strategy changes fastest.
"""

import math
import re
from collections.abc import Iterator

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.arrays import StandaloneGame
from pyomo_gnep.games.normal_form import normal_form_game, size_refusal_reason

from .text import FilePath, error_at, parse_number, quoted, read_text

# A token is a quoted string with backslash escapes, a brace, an unmatched quote, or a run of other visible characters.
_NFG_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[{}"]|[^\s{}"]+', re.DOTALL)
# The length of an integer is limited here, because `int` rejects a very long one with an error that names no line.
_NFG_INTEGER = re.compile(r"[0-9]{1,30}")


def read_nfg(path: FilePath, encoding: str | None = None) -> StandaloneGame:
    """Read a Gambit `.nfg` file, in its payoff or its outcome version, with any number of players.

    Parameters
    ----------
    path : str or path-like
    encoding : str, optional
        The encoding of a file that is not Unicode, such as "cp1251". The default is Windows-1252.

    Returns
    -------
    game
        The mixed extension: each variable is the probability of one strategy. It has `to_pyomo()`.

    Raises
    ------
    ModelError
        If the file cannot be read. The message gives the line and the cause.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pennies.nfg")
    ...     _ = path.write_text('NFG 1 R "Pennies" { "even" "odd" } { 2 2 } 1 -1 -1 1 -1 1 1 -1')
    ...     game = pyomo_gnep.read_nfg(path)
    >>> print(pyomo_gnep.solve(game).players["odd"].x.round(6))
    [0.5 0.5]
    """
    tokens = _Tokens(path, read_text(path, encoding))
    if tokens.take("the word NFG").upper() != "NFG":
        raise tokens.error("a strategic-game file begins with 'NFG 1 R'. Export the game from Gambit as .nfg")
    if tokens.take("the version") != "1" or tokens.take("R or D").upper() not in ("R", "D"):
        raise tokens.error("only the header 'NFG 1 R' or 'NFG 1 D' is known")
    tokens.string("the title")
    players = tokens.strings("the players' names")
    if not players:
        raise tokens.error("the game has no player")
    strategies = _read_strategies(tokens, len(players))
    if tokens.lookahead.startswith('"'):
        tokens.string("the comment")
    shape = [len(names) for names in strategies]
    profile_count = math.prod(shape)
    read_payoffs = _read_outcome_version if tokens.lookahead == "{" else _read_payoff_version
    payoffs = read_payoffs(tokens, len(players), profile_count)
    if tokens.lookahead:
        raise tokens.error(f"{quoted(tokens.take(''))} follows the last of the {profile_count} strategy profiles")
    # The first player's strategy changes fastest, which is Fortran order.
    return normal_form_game([column.reshape(shape, order="F") for column in payoffs.T], players, strategies)


class _Tokens:
    """The tokens of a file, with one token of lookahead.

    Each method that consumes tokens takes a description of what is expected, for use in its error message.
    """

    def __init__(self, path: FilePath, text: str) -> None:
        self._path, self._text = path, text
        self._position = 0
        self._matches: Iterator[re.Match[str]] = _NFG_TOKEN.finditer(text)
        self._next = next(self._matches, None)

    @property
    def lookahead(self) -> str:
        """The next token, which is not consumed. It is empty at the end of the file."""
        return "" if self._next is None else self._next[0]

    def error(self, cause: str) -> ModelError:
        """Return an error that names the line of the last token consumed."""
        return error_at(self._path, self._text.count("\n", 0, self._position) + 1, cause)

    def take(self, description: str) -> str:
        """Consume and return the next token."""
        if self._next is None:
            raise self.error(f"the file ends where {description} should be")
        match = self._next
        self._position = match.start()
        self._next = next(self._matches, None)
        return match[0]

    def expect(self, symbol: str, description: str) -> None:
        """Consume the next token, which must be this symbol."""
        if (token := self.take(f"'{symbol}' for {description}")) != symbol:
            raise self.error(f"expected '{symbol}' for {description}, and found {quoted(token)}")

    def string(self, description: str) -> str:
        """Consume a quoted string, and return it without its quotes and escapes."""
        token = self.take(description)
        if len(token) < 2 or not token.startswith('"'):
            raise self.error(f"expected {description} between straight double quotes, and found {quoted(token)}")
        return re.sub(r'\\(["\\])', r"\1", token[1:-1])

    def strings(self, description: str) -> list[str]:
        """Consume a list of quoted strings in braces."""
        self.expect("{", description)
        strings = []
        while self.lookahead != "}":
            strings.append(self.string(f"one of {description}"))
        self.take("}")
        return strings

    def count(self, description: str) -> int:
        """Consume a nonnegative integer, which a comma may follow."""
        token = self.take(description)
        if not _NFG_INTEGER.fullmatch(token.rstrip(",")):
            raise self.error(f"expected {description}, a whole number, and found {quoted(token)}")
        return int(token.rstrip(","))

    def payoffs(self, description: str) -> list[float]:
        """Consume one token, and return the numbers in it. Commas separate them."""
        token = self.take(description)
        values = [parse_number(part) for part in token.split(",") if part]
        if None in values:
            raise self.error(f"expected {description}, and found {quoted(token)}. Write a finite decimal or a fraction")
        return [value for value in values if value is not None]


def _read_strategies(tokens: _Tokens, player_count: int) -> list[list[str]]:
    """Return the names of each player's strategies. They are empty strings if the file gives only their number."""
    tokens.expect("{", "the strategies")
    has_names = tokens.lookahead == "{"
    labels, counts = [], []
    while tokens.lookahead != "}":
        labels.append(tokens.strings("the strategies' names") if has_names else [])
        counts.append(len(labels[-1]) if has_names else tokens.count("a number of strategies"))
    tokens.take("}")
    if len(counts) != player_count:
        raise tokens.error(f"there are {player_count} players, and strategies for {len(counts)}")
    if (problem := size_refusal_reason(counts)) is not None:
        raise tokens.error(problem)
    return labels if has_names else [[""] * count for count in counts]


def _read_payoff_version(tokens: _Tokens, player_count: int, profile_count: int) -> Array:
    """Read the flat list of payoffs, as a matrix with a row for each profile and a column for each player."""
    values: list[float] = []
    while len(values) < player_count * profile_count:
        word = tokens.lookahead
        parsed = tokens.payoffs(f"payoff {len(values) + 1} of {player_count * profile_count}")
        # Outside an outcome, a word such as 1,5 could be two payoffs, or one with a decimal comma.
        if len(parsed) > 1:
            raise tokens.error(
                f"{quoted(word)} may be one number or several. Use a decimal point, and spaces between payoffs"
            )
        values += parsed
    return np.array(values).reshape(profile_count, player_count)


def _read_outcome_version(tokens: _Tokens, player_count: int, profile_count: int) -> Array:
    """Read the outcomes and that of each profile, as a matrix with a row for each profile and a column per player."""
    tokens.expect("{", "the outcomes")
    outcomes = [[0.0] * player_count]  # Outcome 0 is implicit, and pays every player zero.
    while tokens.lookahead != "}":
        tokens.expect("{", "an outcome")
        tokens.string("the outcome's name")
        values: list[float] = []
        while tokens.lookahead != "}":
            values += tokens.payoffs("a payoff")
        tokens.take("}")
        if len(values) != player_count:
            raise tokens.error(
                f"outcome {len(outcomes)} has {len(values)} payoffs for {player_count} players. Commas separate payoffs"
            )
        outcomes.append(values)
    tokens.take("}")
    outcome_indices = []
    for profile in range(profile_count):
        outcome_indices.append(tokens.count(f"the outcome of profile {profile + 1} of {profile_count}"))
        if outcome_indices[-1] >= len(outcomes):
            raise tokens.error(f"there is no outcome {outcome_indices[-1]}; the last is {len(outcomes) - 1}")
    return np.array(outcomes)[outcome_indices]
