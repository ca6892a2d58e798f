"""Gambit's strategic-game format, in its payoff and its outcome version."""

import math
import re
from collections.abc import Iterator

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.arrays import StandaloneGame
from pyomo_gnep.games.normal_form import normal_form_game, size_problem

from .text import FilePath, error_at, number, quoted, read_text

_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[{}"]|[^\s{}"]+', re.DOTALL)
_COUNT = re.compile(r"[0-9]{1,30}")  # `int` refuses a very long word with an error that names no line


def read_nfg(path: FilePath, encoding: str | None = None) -> StandaloneGame:
    """Read a Gambit `.nfg` file, in its payoff or its outcome version, with any number of players.

    Parameters
    ----------
    path : str or path-like
    encoding : str, optional
        Of a file that is not Unicode, such as "cp1251". By default, Windows-1252.

    Returns
    -------
    game
        The mixed extension: each variable is the probability of one strategy. It has `to_pyomo()`.

    Raises
    ------
    ModelError
        If the file cannot be read, with the line and the cause.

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
    tokens.text("the title")
    players = tokens.texts("the players' names")
    if not players:
        raise tokens.error("the game has no player")
    strategies = _strategies(tokens, len(players))
    if tokens.ahead.startswith('"'):
        tokens.text("the comment")
    shape = [len(names) for names in strategies]
    profiles = math.prod(shape)
    read_payoffs = _by_outcomes if tokens.ahead == "{" else _listed
    payoffs = read_payoffs(tokens, len(players), profiles)
    if tokens.ahead:
        raise tokens.error(f"{quoted(tokens.take(''))} follows the last of the {profiles} strategy profiles")
    # The first player's strategy changes fastest.
    return normal_form_game([column.reshape(shape, order="F") for column in payoffs.T], players, strategies)


class _Tokens:
    def __init__(self, path: FilePath, text: str) -> None:
        self._path, self._text = path, text
        self._position = 0
        self._matches: Iterator[re.Match[str]] = _TOKEN.finditer(text)
        self._next = next(self._matches, None)

    @property
    def ahead(self) -> str:
        return "" if self._next is None else self._next[0]

    def error(self, cause: str) -> ModelError:
        return error_at(self._path, self._text.count("\n", 0, self._position) + 1, cause)

    def take(self, wanted: str) -> str:
        if self._next is None:
            raise self.error(f"the file ends where {wanted} should be")
        match = self._next
        self._position = match.start()
        self._next = next(self._matches, None)
        return match[0]

    def expect(self, symbol: str, wanted: str) -> None:
        if (token := self.take(f"'{symbol}' for {wanted}")) != symbol:
            raise self.error(f"expected '{symbol}' for {wanted}, and found {quoted(token)}")

    def text(self, wanted: str) -> str:
        token = self.take(wanted)
        if len(token) < 2 or not token.startswith('"'):
            raise self.error(f"expected {wanted} between straight double quotes, and found {quoted(token)}")
        return re.sub(r'\\(["\\])', r"\1", token[1:-1])

    def texts(self, wanted: str) -> list[str]:
        self.expect("{", wanted)
        found = []
        while self.ahead != "}":
            found.append(self.text(f"one of {wanted}"))
        self.take("}")
        return found

    def count(self, wanted: str) -> int:
        token = self.take(wanted)
        if not _COUNT.fullmatch(token.rstrip(",")):
            raise self.error(f"expected {wanted}, a whole number, and found {quoted(token)}")
        return int(token.rstrip(","))

    def payoffs(self, wanted: str) -> list[float]:
        """The numbers in one word. Commas separate them."""
        token = self.take(wanted)
        values = [number(part) for part in token.split(",") if part]
        if None in values:
            raise self.error(f"expected {wanted}, and found {quoted(token)}. Write a finite decimal or a fraction")
        return [value for value in values if value is not None]


def _strategies(tokens: _Tokens, players: int) -> list[list[str]]:
    tokens.expect("{", "the strategies")
    named = tokens.ahead == "{"
    labels, counts = [], []
    while tokens.ahead != "}":
        labels.append(tokens.texts("the strategies' names") if named else [])
        counts.append(len(labels[-1]) if named else tokens.count("a number of strategies"))
    tokens.take("}")
    if len(counts) != players:
        raise tokens.error(f"there are {players} players, and strategies for {len(counts)}")
    if (problem := size_problem(counts)) is not None:
        raise tokens.error(problem)
    return labels if named else [[""] * count for count in counts]


def _listed(tokens: _Tokens, players: int, profiles: int) -> Array:
    values: list[float] = []
    while len(values) < players * profiles:
        word = tokens.ahead
        found = tokens.payoffs(f"payoff {len(values) + 1} of {players * profiles}")
        if len(found) > 1:
            raise tokens.error(
                f"{quoted(word)} may be one number or several. Use a decimal point, and spaces between payoffs"
            )
        values += found
    return np.array(values).reshape(profiles, players)


def _by_outcomes(tokens: _Tokens, players: int, profiles: int) -> Array:
    tokens.expect("{", "the outcomes")
    outcomes = [[0.0] * players]  # outcome 0 pays nothing
    while tokens.ahead != "}":
        tokens.expect("{", "an outcome")
        tokens.text("the outcome's name")
        values: list[float] = []
        while tokens.ahead != "}":
            values += tokens.payoffs("a payoff")
        tokens.take("}")
        if len(values) != players:
            raise tokens.error(
                f"outcome {len(outcomes)} has {len(values)} payoffs for {players} players. Commas separate payoffs"
            )
        outcomes.append(values)
    tokens.take("}")
    chosen = []
    for profile in range(profiles):
        chosen.append(tokens.count(f"the outcome of profile {profile + 1} of {profiles}"))
        if chosen[-1] >= len(outcomes):
            raise tokens.error(f"there is no outcome {chosen[-1]}; the last is {len(outcomes) - 1}")
    return np.array(outcomes)[chosen]
