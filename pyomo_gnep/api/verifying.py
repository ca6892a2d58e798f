"""The public function `verify`. It hands a Pyomo model and an answer's JSON object to the independent checker."""

import time
from dataclasses import replace
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.arrays import StandaloneGame
from pyomo_gnep.games.game import Game
from pyomo_gnep.io.json_results import Answer, stored_answer
from pyomo_gnep.io.text import FilePath
from pyomo_gnep.names import ByName
from pyomo_gnep.options import Options
from pyomo_gnep.results import BestResult
from pyomo_gnep.verification.checker import check
from pyomo_gnep.verification.report import Verification


def verify(
    model: Game | BlockData,
    result: Answer | FilePath | dict[str, Any],
    *,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Verification:
    """Check a result against the model as it now is, in ball arithmetic and with none of the solver's code.

    Parameters
    ----------
    model : Pyomo model or game
        It is left as it is. The values of its free variables are not used.
    result : GameResult, Certificate, Equilibria, path or dict
        An answer, a file with its JSON, or that JSON as a dictionary. Of a list, every equilibrium is checked.
    tol : float, optional
        As for `solve`. To verify an ε-equilibrium, give the `tol` with which it was found.
    time_limit : float, optional
        Seconds for the checker's searches, 60 by default. Each player's first bound is computed in any case.

    Returns
    -------
    Verification
        It is true only with a proof. Otherwise it says what is violated, or what could not be checked and why.

    Raises
    ------
    ModelError
        If `model` is no model, or `result` is no answer.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.cost = pyo.Param(initialize=1, mutable=True)
    >>> m.q = pyo.Var(bounds=(0, None))
    >>> m.profit = pyo.Objective(expr=(9 - m.q - m.cost) * m.q, sense=pyo.maximize)
    >>> result = pyomo_gnep.solve(m)
    >>> pyomo_gnep.verify(m, result).is_verified
    True
    >>> m.cost = 3
    >>> round(pyomo_gnep.verify(m, result).regret_bound["profit"], 6)
    1.0
    """
    options = Options.parse({"tol": tol, "time_limit": time_limit})
    if not isinstance(model, StandaloneGame | BlockData) or (
        isinstance(model, BlockData) and not model.parent_component().is_constructed()
    ):
        raise ModelError(f"Got a {type(model).__name__}. Give a Pyomo ConcreteModel or a QuadraticGame.")
    stored = stored_answer(result)
    if stored.get("mixed"):
        return Verification(False, unchecked={"mixed": "the checker takes a point, and not mixed strategies"})
    deadline = time.monotonic() + options.time_limit
    check_one = _check_game if isinstance(model, StandaloneGame) else check
    answers = [_with_comparable_tolerances(answer) for answer in stored.get("equilibria") or [stored]]
    found = _combine([check_one(model, answer, options.tol, deadline) for answer in answers])
    further_claims = {
        "variational": any(answer.get("variational") and _shares_multipliers(answer) for answer in answers),
        "complete": stored.get("complete") and stored.get("equilibria"),
        "is_optimal": isinstance(result, BestResult) and result.is_optimal,
    }
    unchecked = {name: "it rests on the solver alone" for name, is_made in further_claims.items() if is_made}
    return replace(found, unchecked=found.unchecked | unchecked)


def _with_comparable_tolerances(answer: dict[str, Any]) -> dict[str, Any]:
    """Drop the tolerances of an answer from before the key `defined`, since they left rounding error out."""
    if "defined" in answer or answer.get("x") is None:
        return answer
    return answer | {"players": {name: player | {"tolerance": None} for name, player in answer["players"].items()}}


def _shares_multipliers(answer: dict[str, Any]) -> bool:
    """Test whether some constraint has a multiplier for several players. Otherwise "variational" says nothing."""
    names = [name for player in answer["players"].values() for name in player.get("multipliers") or {}]
    return len(set(names)) < len(names)


def _check_game(game: StandaloneGame, answer: dict[str, Any], tol: float, deadline: float) -> Verification:
    """Check a game of arrays or payoff tables as its Pyomo model, whose players and variables have other names."""
    model = game.to_pyomo()
    if answer.get("x") is None:
        return check(model, answer, tol, deadline)
    names = {block.name: name for block, name in zip(model.player.values(), game.labels.players)}
    sizes = {name: len(player["x"]) for name, player in answer["players"].items()}
    if sizes != dict(zip(game.labels.players, game.sizes)):
        return Verification(False, violations=["the answer does not fit the game: it has other players or sizes"])
    players = {
        block.name: answer["players"][names[block.name]] | {"variables": [v.name for v in block.x.values()]}
        for block in model.player.values()
    }
    found = check(model, answer | {"players": players}, tol, deadline)
    return replace(
        found,
        players=ByName(replace(player, name=names[player.name]) for player in found.players),
        unchecked={names.get(name, name): reason for name, reason in found.unchecked.items()},
    )


def _combine(found: list[Verification]) -> Verification:
    """Return one verification for a list of equilibria: the first that failed, or each player's largest bound."""
    for position, verification in enumerate(found):
        if not verification and len(found) > 1:
            note = {f"equilibria[{position}]": "this is the first of the list that was not verified"}
            return replace(verification, unchecked=note | verification.unchecked)
    by_player = zip(*(verification.players for verification in found))
    return replace(found[0], players=ByName(max(each, key=lambda player: player.regret_bound) for each in by_player))
