"""Results as JSON, and points read back from it. The format is described in docs/command-line.md."""

import json
import math
from dataclasses import asdict

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.results import Certificate, Equilibria, GameResult, MarketResults, MixedPlayers, MixedResult, Players

from .text import FilePath, error_at, quoted, read_text

FORMAT_VERSION = 1

Answer = GameResult | Certificate | Equilibria | MixedResult


def to_json(answer: Answer | Exception) -> str:
    return json.dumps(_plain({"format_version": FORMAT_VERSION, **_fields(answer)}), allow_nan=False)


def _fields(answer: Answer | Exception) -> dict[str, object]:
    if isinstance(answer, Exception):
        return {"status": "error", "message": str(answer)}
    if isinstance(answer, Equilibria):
        return _list_fields(answer)
    if isinstance(answer, MixedResult):
        summary = _attributes(answer, "status", "message", "regret", "stop_reason", "seconds")
        return summary | {"mixed": True, "x": None, "players": _by_name(answer.players)}
    point = _attributes(answer, "x", "regret", "variational") | {"players": _by_name(answer.players)}
    point["markets"] = _by_name(answer.markets)
    if isinstance(answer, Certificate):
        verdict = _attributes(answer, "is_equilibrium", "violations", "message")
        return {"status": _check_status(answer)} | verdict | point
    details = _attributes(
        answer, "message", "stop_reason", "source", "seconds", "equilibrium", "prices", "unbounded_player", "conflict"
    )
    return {"status": answer.status} | point | details


def _list_fields(found: Equilibria) -> dict[str, object]:
    if found.equilibria:
        first = _fields(found.equilibria[0])
    else:
        status = "no_equilibrium" if found.complete else "not_found"
        first = {"status": status, "x": None, "regret": None, "players": {}, "markets": {}}
    summary = _attributes(found, "message", "stop_reason", "complete", "continuum")
    return first | summary | {"equilibria": [_fields(result) for result in found]}


def _check_status(certificate: Certificate) -> str:
    if certificate.is_equilibrium:
        return "equilibrium"
    if certificate.violations or any(player.deviates for player in certificate.players):
        return "not_equilibrium"
    return "uncertified"


def _attributes(answer: object, *names: str) -> dict[str, object]:
    return {name: getattr(answer, name) for name in names}


def _by_name(members: Players | MarketResults | MixedPlayers) -> dict[str, object]:
    return {name: asdict(member) for name, member in members.items()}


def _plain(value: object) -> object:
    """JSON has no infinity, so a number that is not finite becomes null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_point(path: FilePath, game: Game) -> Array:
    """The point in a result, a list of numbers, or an object of values by variable; in declaration order."""
    try:
        stored = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise error_at(path, error.lineno, f"this is not JSON ({error.msg})") from None
    except RecursionError:
        raise error_at(path, 1, "the JSON is nested too deeply") from None
    names = [game.labels.variables[column] for column in game.labels.order]
    prices = set(game.labels.variables[game.prices])
    if isinstance(stored, dict) and ("format_version" in stored or isinstance(stored.get("x"), list)):
        if stored.get("format_version", FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
            raise ModelError(f"{path} has format version {stored['format_version']}. Upgrade pyomo-gnep to read it.")
        if stored.get("mixed") is True:
            raise ModelError(f"{path} holds mixed strategies, and only a point can be checked. Solve without --mixed.")
        if stored.get("x") is None:
            raise ModelError(f"{path} holds no point: its status is {stored.get('status')}.")
        _check_names(path, stored.get("players"), [name for name in names if name not in prices])
        stored = stored["x"]
    elif isinstance(stored, dict):
        if odd := sorted(set(names) ^ set(stored)):
            raise ModelError(
                f"{path} and the game differ in the variable {quoted(odd[0])}. Give a value for each variable."
            )
        stored = [stored[name] for name in names]
    if not isinstance(stored, list) or not all(type(value) in (int, float) for value in stored):
        raise ModelError(f"{path} holds no list of numbers. Give the output of `solve --json`, or a JSON list.")
    return game.from_user_order(stored)[game.labels.order]


def _check_names(path: FilePath, players: object, names: list[str]) -> None:
    if not isinstance(players, dict):
        return
    try:
        named = {name for player in players.values() for name in player["variables"]}
    except (KeyError, TypeError):
        return
    if odd := sorted(named ^ set(names), key=str):
        raise ModelError(f"{path} is the result of another game: they differ in the variable {quoted(str(odd[0]))}.")
