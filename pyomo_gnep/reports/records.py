"""An answer as plain rows with Pyomo's indices, from which the data frames and the plots are made."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pyomo_gnep.results import Certificate, Equilibria, GameResult, MixedResult, Origin, Path

if TYPE_CHECKING:
    from pandas import DataFrame

Answer = GameResult | Certificate | MixedResult
_NUMBERED = re.compile(r"(\w+)\[([0-9]+)\]")  # as a game from arrays names its parts
_PLAYER_COLUMNS = ("payoff", "regret", "regret_bound", "tolerance", "deviates", "proof")


@dataclass(frozen=True)
class Entry:
    player: str | None
    component: str  # its name within the player, without indices
    index: object  # those of its blocks and its own, as Pyomo joins them: None, one, or a tuple
    value: float
    name: str

    def __iter__(self) -> Iterator[object]:
        return iter(vars(self).values())


def unwrapped(answer: object) -> Answer:
    """Pyomo's results hold ours as `game`."""
    inner = getattr(answer, "game", answer)
    if not isinstance(inner, Answer):
        hint = " Give one of its equilibria, such as found[0]." if isinstance(inner, Equilibria) else ""
        raise TypeError(f"A {type(inner).__name__} is not the result of a solve or of a check.{hint}")
    return inner


def _entry(origin: Origin, player: str | None, name: str, value: float) -> Entry:
    path, home = origin.paths.get(name), origin.paths.get(player or "", ())
    if path is None:
        local = name.removeprefix(f"{player}.")
        numbered = _NUMBERED.fullmatch(local)
        path, home = ((numbered[1], int(numbered[2])) if numbered else (local, None),), ()
    steps = path[len(home) :] if path[: len(home)] == home and len(path) > len(home) else path
    return Entry(player, ".".join(step for step, _ in steps), _joined(steps), value, name)


def _joined(path: Path) -> object:
    indices = [index if isinstance(index, tuple) else (index,) for _, index in path if index is not None]
    parts = [part for index in indices for part in index]
    return tuple(parts) if len(parts) > 1 else next(iter(parts), None)


def strategies(answer: Answer) -> list[Entry]:
    """Of mixtures, the expected values."""
    if isinstance(answer, MixedResult):
        points = [(player.name, player.variables, player.probabilities @ player.support) for player in answer.players]
    else:
        points = [(player.name, player.variables, player.x) for player in answer.players]
    return [_entry(answer._origin, player, *pair) for player, names, x in points for pair in zip(names, x.tolist())]


def prices(answer: Answer) -> dict[str, list[Entry]]:
    """By kind. A shared constraint that has no one price has an entry for each player."""
    found: dict[str, list[Entry]] = {"market": [], "defined": [], "shared": [], "own": []}
    if isinstance(answer, MixedResult):
        return found
    origin, common = answer._origin, getattr(answer, "prices", {})
    found["market"] = [_entry(origin, None, market.variable, market.price) for market in answer.markets]
    found["defined"] = [_entry(origin, None, *pair) for pair in origin.defined.items()]
    for name, paid in multipliers(answer).items():
        if len(paid) > 1 and name in common:
            found["shared"].append(_entry(origin, None, name, common[name]))
        else:
            found["shared" if len(paid) > 1 else "own"] += [_entry(origin, who, name, y) for who, y in paid.items()]
    return found


def multipliers(answer: GameResult | Certificate) -> dict[str, dict[str, float]]:
    """By constraint and player."""
    by_row: dict[str, dict[str, float]] = defaultdict(dict)
    for player in answer.players:
        for name, multiplier in player.multipliers.items():
            by_row[name][player.name] = multiplier
    return by_row


def data_frame(answer: Answer | Equilibria, kind: str) -> "DataFrame":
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
        rows = [(number, *row) for number, result in enumerate(answer) for row in _rows(result, kind)]
        columns = ["equilibrium", *columns]
    else:
        rows = list(_rows(answer, kind))
        columns += ["draw", "probability"] if isinstance(answer, MixedResult) and kind == "strategies" else []
    frame = pandas.DataFrame(rows, columns=columns)
    # Beside a None, pandas would turn whole numbers into floats.
    indices = [row[columns.index("index")] for row in rows]
    return frame.assign(index=pandas.Series(indices, dtype=object)) if len(set(map(type, indices))) > 1 else frame


def _rows(answer: Answer, kind: str) -> Iterator[tuple[object, ...]]:
    if kind == "prices":
        yield from ((group, *entry) for group, entries in prices(answer).items() for entry in entries)
    elif kind == "players":
        for player in answer.players:
            index = _entry(answer._origin, None, player.name, 0.0).index
            yield player.name, index, *(getattr(player, column) for column in _PLAYER_COLUMNS)
    elif isinstance(answer, MixedResult):
        for mixer in answer.players:
            for draw, (x, probability) in enumerate(zip(mixer.support.tolist(), mixer.probabilities.tolist())):
                entries = (_entry(answer._origin, mixer.name, *pair) for pair in zip(mixer.variables, x))
                yield from ((*entry, draw, probability) for entry in entries)
    else:
        yield from map(tuple, strategies(answer))
