"""Flattens an answer into records with Pyomo's indices, from which the data frames and the plots are made.

For example, the variable `firm[a].output[3]` of the player `firm[a]` becomes the component "output" with the index 3.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pyomo_gnep.results import Certificate, Equilibria, GameResult, MixedResult, Origin, Path

if TYPE_CHECKING:
    from pandas import DataFrame

Answer = GameResult | Certificate | MixedResult
# A game that is built from arrays has names of this form, such as "x[3]".
_NUMBERED_NAME = re.compile(r"(\w+)\[([0-9]+)\]")
# These attributes of a player's result become columns of the data frame of players.
_PLAYER_COLUMNS = ("payoff", "regret", "regret_bound", "tolerance", "deviates", "proof")


@dataclass(frozen=True)
class Entry:
    """One number of an answer: a variable's value, a price or a multiplier. It iterates over its fields."""

    player: str | None
    component: str  # The name within the player's block, without indices.
    index: object  # The indices of its blocks and its own, joined as in Pyomo: None, one index, or a tuple.
    value: float
    name: str  # The full name.

    def __iter__(self) -> Iterator[object]:
        return iter(vars(self).values())


def unwrap_result(answer: object) -> Answer:
    """Return our own result, given either that or Pyomo's results object, which holds it as `game`."""
    inner = getattr(answer, "game", answer)
    if not isinstance(inner, Answer):
        hint = " Give one of its equilibria, such as found[0]." if isinstance(inner, Equilibria) else ""
        raise TypeError(f"A {type(inner).__name__} is not the result of a solve or of a check.{hint}")
    return inner


def _entry(origin: Origin, player: str | None, name: str, value: float) -> Entry:
    """Return the entry for this full name, with its component and index taken relative to the player's block."""
    path, player_path = origin.paths.get(name), origin.paths.get(player or "", ())
    if path is None:
        local = name.removeprefix(f"{player}.")
        numbered = _NUMBERED_NAME.fullmatch(local)
        path, player_path = ((numbered[1], int(numbered[2])) if numbered else (local, None),), ()
    steps = (
        path[len(player_path) :] if path[: len(player_path)] == player_path and len(path) > len(player_path) else path
    )
    return Entry(player, ".".join(step for step, _ in steps), _joined_index(steps), value, name)


def _joined_index(path: Path) -> object:
    """Concatenate the indices along a path. One index is returned by itself, and none as None."""
    indices = [index if isinstance(index, tuple) else (index,) for _, index in path if index is not None]
    parts = [part for index in indices for part in index]
    return tuple(parts) if len(parts) > 1 else next(iter(parts), None)


def strategy_entries(answer: Answer) -> list[Entry]:
    """Return an entry for each variable of each player. For mixed strategies, the values are the expected ones."""
    if isinstance(answer, MixedResult):
        points = [(player.name, player.variables, player.probabilities @ player.support) for player in answer.players]
    else:
        points = [(player.name, player.variables, player.x) for player in answer.players]
    return [_entry(answer._origin, player, *pair) for player, names, x in points for pair in zip(names, x.tolist())]


def price_entries(answer: Answer) -> dict[str, list[Entry]]:
    """Return the prices and the multipliers, by kind.

    The kinds are "market" for markets' prices, "defined" for variables that equalities define, and "shared" and "own"
    for the multipliers of those constraints. A shared constraint without a common multiplier has an entry for each
    player.
    """
    by_kind: dict[str, list[Entry]] = {"market": [], "defined": [], "shared": [], "own": []}
    if isinstance(answer, MixedResult):
        return by_kind
    origin, common = answer._origin, getattr(answer, "prices", {})
    by_kind["market"] = [_entry(origin, None, market.variable, market.price) for market in answer.markets]
    by_kind["defined"] = [_entry(origin, None, *pair) for pair in origin.defined.items()]
    for name, by_player in multipliers_by_constraint(answer).items():
        if len(by_player) > 1 and name in common:
            by_kind["shared"].append(_entry(origin, None, name, common[name]))
        else:
            by_kind["shared" if len(by_player) > 1 else "own"] += [
                _entry(origin, player, name, multiplier) for player, multiplier in by_player.items()
            ]
    return by_kind


def multipliers_by_constraint(answer: GameResult | Certificate) -> dict[str, dict[str, float]]:
    """Return the multipliers by the constraint's name, and then by the player's."""
    by_constraint: dict[str, dict[str, float]] = defaultdict(dict)
    for player in answer.players:
        for name, multiplier in player.multipliers.items():
            by_constraint[name][player.name] = multiplier
    return by_constraint


def data_frame(answer: Answer | Equilibria, kind: str) -> "DataFrame":
    """Build the DataFrame of `to_dataframe`. A list of equilibria gets a column that numbers them."""
    columns = {
        "strategies": ["player", "variable", "index", "value", "name"],
        "players": ["player", "index", *_PLAYER_COLUMNS],
        "prices": ["kind", "player", "component", "index", "price", "name"],
    }.get(kind)
    if columns is None:
        raise ValueError(f"The kind cannot be {kind!r}: it must be 'strategies', 'players' or 'prices'.")
    try:
        import pandas
    except ImportError:
        raise ImportError("to_dataframe needs pandas. Install it with `pip install pandas`.") from None
    if isinstance(answer, Equilibria):
        rows = [(number, *row) for number, result in enumerate(answer) for row in _frame_rows(result, kind)]
        columns = ["equilibrium", *columns]
    else:
        rows = list(_frame_rows(answer, kind))
        columns += ["draw", "probability"] if isinstance(answer, MixedResult) and kind == "strategies" else []
    frame = pandas.DataFrame(rows, columns=columns)
    # Beside a None, pandas would turn integer indices into floats.
    indices = [row[columns.index("index")] for row in rows]
    return frame.assign(index=pandas.Series(indices, dtype=object)) if len(set(map(type, indices))) > 1 else frame


def _frame_rows(answer: Answer, kind: str) -> Iterator[tuple[object, ...]]:
    """Yield the rows of one answer's data frame. A mixed strategy has rows for each strategy in its support."""
    if kind == "prices":
        yield from ((group, *entry) for group, entries in price_entries(answer).items() for entry in entries)
    elif kind == "players":
        for player in answer.players:
            index = _entry(answer._origin, None, player.name, 0.0).index
            yield player.name, index, *(getattr(player, column) for column in _PLAYER_COLUMNS)
    elif isinstance(answer, MixedResult):
        for mixed_player in answer.players:
            for draw, (x, probability) in enumerate(
                zip(mixed_player.support.tolist(), mixed_player.probabilities.tolist())
            ):
                entries = (_entry(answer._origin, mixed_player.name, *pair) for pair in zip(mixed_player.variables, x))
                yield from ((*entry, draw, probability) for entry in entries)
    else:
        yield from map(tuple, strategy_entries(answer))
