"""Write results as JSON for the command line, and read a point back from JSON so that it can be checked.

The format is described in docs/command-line.md.
"""

import json
import math
from dataclasses import asdict

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.results import Certificate, Equilibria, GameResult, MarketResults, MixedPlayers, MixedResult, Players

from .text import FilePath, error_at, quoted, read_text

# Every document carries this version number. A document with a later one is refused.
JSON_FORMAT_VERSION = 1

Answer = GameResult | Certificate | Equilibria | MixedResult


def to_json(answer: Answer | Exception) -> str:
    return json.dumps(_to_json_types({"format_version": JSON_FORMAT_VERSION, **_fields(answer)}), allow_nan=False)


def _fields(answer: Answer | Exception) -> dict[str, object]:
    """Return the top-level keys and values of the JSON object for a result or an error."""
    if isinstance(answer, Exception):
        return {"status": "error", "message": str(answer)}
    if isinstance(answer, Equilibria):
        return _equilibria_fields(answer)
    if isinstance(answer, MixedResult):
        summary = _attributes(answer, "status", "message", "regret", "stop_reason", "seconds")
        return summary | {"mixed": True, "x": None, "players": _by_name(answer.players)}
    point = _attributes(answer, "x", "regret", "variational") | {"players": _by_name(answer.players)}
    point["markets"] = _by_name(answer.markets)
    if isinstance(answer, Certificate):
        verdict = _attributes(answer, "is_equilibrium", "violations", "message")
        return {"status": _certificate_status(answer)} | verdict | point
    details = _attributes(
        answer, "message", "stop_reason", "source", "seconds", "equilibrium", "prices", "unbounded_player", "conflict"
    )
    return {"status": answer.status} | point | details


def _equilibria_fields(found: Equilibria) -> dict[str, object]:
    """Return the fields of the first equilibrium, as for a single solve, together with the list of all of them."""
    if found.equilibria:
        first = _fields(found.equilibria[0])
    else:
        status = "no_equilibrium" if found.complete else "not_found"
        first = {"status": status, "x": None, "regret": None, "players": {}, "markets": {}}
    summary = _attributes(found, "message", "stop_reason", "complete", "continuum")
    return first | summary | {"equilibria": [_fields(result) for result in found]}


def _certificate_status(certificate: Certificate) -> str:
    """Return the outcome of checking a point. It is "uncertified" if the point was neither proved nor refuted."""
    if certificate.is_equilibrium:
        return "equilibrium"
    if certificate.violations or any(player.deviates for player in certificate.players):
        return "not_equilibrium"
    return "uncertified"


def _attributes(answer: object, *names: str) -> dict[str, object]:
    return {name: getattr(answer, name) for name in names}


def _by_name(members: Players | MarketResults | MixedPlayers) -> dict[str, object]:
    return {name: asdict(member) for name, member in members.items()}


def _to_json_types(value: object) -> object:
    """Convert NumPy arrays and scalars to Python's types. JSON has no infinity or NaN, so those become null."""
    if isinstance(value, dict):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_to_json_types(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_point(path: FilePath, game: Game) -> Array:
    """Read a point from a JSON file, and return it in the order in which the variables were declared.

    The file may hold a result, a list of numbers, or an object that maps each variable's name to its value.
    """
    try:
        stored = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise error_at(path, error.lineno, f"this is not JSON ({error.msg})") from None
    except RecursionError:
        raise error_at(path, 1, "the JSON is nested too deeply") from None
    names = [game.labels.variables[column] for column in game.labels.order]
    price_names = set(game.labels.variables[game.prices])
    # An object is a result if it has a version or a list `x`. Any other object maps variables' names to values.
    if isinstance(stored, dict) and ("format_version" in stored or isinstance(stored.get("x"), list)):
        if stored.get("format_version", JSON_FORMAT_VERSION) not in range(1, JSON_FORMAT_VERSION + 1):
            raise ModelError(f"{path} has format version {stored['format_version']}. Upgrade pyomo-gnep to read it.")
        if stored.get("mixed") is True:
            raise ModelError(f"{path} holds mixed strategies, and only a point can be checked. Solve without --mixed.")
        if stored.get("x") is None:
            raise ModelError(f"{path} holds no point: its status is {stored.get('status')}.")
        # A market's price belongs to no player, so a result does not list it among their variables.
        _require_same_variables(path, stored.get("players"), [name for name in names if name not in price_names])
        stored = stored["x"]
    elif isinstance(stored, dict):
        if mismatches := sorted(set(names) ^ set(stored)):
            raise ModelError(
                f"{path} and the game differ in the variable {quoted(mismatches[0])}. Give a value for each variable."
            )
        stored = [stored[name] for name in names]
    if not isinstance(stored, list) or not all(type(value) in (int, float) for value in stored):
        raise ModelError(f"{path} holds no list of numbers. Give the output of `solve --json`, or a JSON list.")
    return game.from_user_order(stored)[game.labels.order]


def _require_same_variables(path: FilePath, players: object, names: list[str]) -> None:
    """Raise ModelError if the players of a stored result have other variables. Malformed entries are not checked."""
    if not isinstance(players, dict):
        return
    try:
        stored_names = {name for player in players.values() for name in player["variables"]}
    except (KeyError, TypeError):
        return
    if mismatches := sorted(stored_names ^ set(names), key=str):
        raise ModelError(
            f"{path} is the result of another game: they differ in the variable {quoted(str(mismatches[0]))}."
        )
