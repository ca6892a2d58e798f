"""Write results as JSON for the command line, and read a point back from JSON so that it can be checked.

The format is described in docs/command-line.md.
"""

import json
import math
import os
import sys
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.names import ByName
from pyomo_gnep.results import Certificate, Equilibria, GameResult, MixedResult
from pyomo_gnep.verification.report import Verification

from .text import FilePath, error_at, quoted, read_text

# Every document carries this version number. A document with a later one is refused.
JSON_FORMAT_VERSION = 1

Answer = GameResult | Certificate | Equilibria | MixedResult | Verification

# The fields that `verify` reads. A tuple lists alternatives, and the key `str` stands for every key.
_NUMBERS_BY_NAME = ({str: (float, None)}, None)
_STATUS_TYPES = {"status": str}
_POINT_TYPES = {
    "x": [float],
    "players": {
        str: {
            "variables": [str],
            "x": [float],
            "tolerance": (float, None),
            "proof": str,
            "multipliers": _NUMBERS_BY_NAME,
        }
    },
    "markets": ({str: {"variable": str, "price": float}}, None),
    "defined": _NUMBERS_BY_NAME,
}


def to_json(answer: Answer | Exception) -> str:
    return json.dumps(json_object(answer), allow_nan=False)


def json_object(answer: Answer | Exception) -> dict[str, Any]:
    """Return the answer as the dictionary that `json.loads` would make of its JSON."""
    return cast(dict[str, Any], _to_json_types({"format_version": JSON_FORMAT_VERSION, **_fields(answer)}))


def _fields(answer: Answer | Exception) -> dict[str, object]:
    """Return the top-level keys and values of the JSON object for a result or an error."""
    if isinstance(answer, Exception):
        return {"status": "error", "message": str(answer)}
    if isinstance(answer, Verification):
        findings = _attributes(answer, "is_verified", "claim", "violations", "unchecked")
        status = "verified" if answer.is_verified else "not_verified"
        return {"status": status} | findings | {"players": _by_name(answer.players)}
    if isinstance(answer, Equilibria):
        return _equilibria_fields(answer)
    if isinstance(answer, MixedResult):
        summary = _attributes(answer, "status", "message", "regret", "stop_reason", "seconds")
        return summary | {"mixed": True, "x": None, "players": _by_name(answer.players)}
    point = _attributes(answer, "x", "regret", "variational") | {"players": _by_name(answer.players)}
    point |= {"markets": _by_name(answer.markets), "defined": answer._origin.defined}
    if isinstance(answer, Certificate):
        verdict = _attributes(answer, "is_equilibrium", "violations", "message")
        return {"status": _certificate_status(answer)} | verdict | point
    details = _attributes(
        answer, "message", "stop_reason", "source", "seconds", "equilibrium", "prices", "unbounded_player", "conflict"
    )
    return {"status": answer.status} | point | details | {"timings": answer.timings}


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


def _by_name(members: ByName[Any]) -> dict[str, object]:
    return {name: asdict(member) for name, member in members.items()}


def _to_json_types(value: object) -> object:
    """Convert NumPy arrays and scalars to Python's types. JSON has no infinity or NaN, so those become null."""
    if isinstance(value, dict):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_to_json_types(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _read_json(path: FilePath) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise error_at(path, error.lineno, f"this is not JSON ({error.msg})") from None
    except RecursionError:
        raise error_at(path, 1, "the JSON is nested too deeply") from None


def _require_known_version(source: object, stored: dict[str, Any]) -> None:
    if stored.get("format_version", JSON_FORMAT_VERSION) not in range(1, JSON_FORMAT_VERSION + 1):
        raise ModelError(f"{source} has format version {stored['format_version']!r}. Upgrade pyomo-gnep to read it.")


def stored_answer(given: Answer | FilePath | dict[str, Any]) -> dict[str, Any]:
    """Return the JSON object of an answer, or of the file that holds one, after checking the types of its fields."""
    is_path = isinstance(given, str | os.PathLike)
    source = given if is_path else "The result"
    stored = _read_json(given) if is_path else json_object(given) if isinstance(given, Answer) else given  # type: ignore[arg-type]
    remedy = "Give what `solve` returned, or the output of `solve --json`"
    if not isinstance(stored, dict) or not isinstance(stored.get("status"), str):
        raise ModelError(f"{source} is no answer, since it has no status. {remedy}.")
    _require_known_version(source, stored)
    listed = stored.get("equilibria", [])
    for answer in [stored, *listed] if isinstance(listed, list) else [listed]:
        if not _has_type(answer, _STATUS_TYPES) or (
            answer.get("x") is not None and not _has_type(answer, _POINT_TYPES)
        ):
            raise ModelError(f"{source} lacks a field of an answer, or has one of the wrong type. {remedy}.")
    return stored


def _has_type(value: Any, expected: Any) -> bool:
    """Compare a JSON value with one of the patterns above."""
    if isinstance(expected, tuple):
        return any(_has_type(value, option) for option in expected)
    if isinstance(expected, list):
        return isinstance(value, list) and all(_has_type(item, expected[0]) for item in value)
    if isinstance(expected, dict):
        if not isinstance(value, dict):
            return False
        if str in expected:
            return all(_has_type(item, expected[str]) for item in value.values())
        return all(_has_type(value.get(key), item) for key, item in expected.items())
    if expected is float:
        return type(value) in (int, float) and abs(value) <= sys.float_info.max
    return value is None if expected is None else isinstance(value, expected)


def read_point(path: FilePath, game: Game) -> Array:
    """Read a point from a JSON file, and return it in the order in which the variables were declared.

    The file may hold a result, a list of numbers, or an object that maps each variable's name to its value.
    """
    stored = _read_json(path)
    names = [game.labels.variables[column] for column in game.labels.order]
    price_names = set(game.labels.variables[game.prices])
    # An object is a result if it has a version or a list `x`. Any other object maps variables' names to values.
    if isinstance(stored, dict) and ("format_version" in stored or isinstance(stored.get("x"), list)):
        _require_known_version(path, stored)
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
