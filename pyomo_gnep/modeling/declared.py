"""Players declared on a flat model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_gnep.errors import ModelError

_ATTRIBUTE = "_gnep_players"  # a plain attribute, so that it is cloned and pickled with the model


@dataclass(frozen=True, eq=False)
class Declaration:
    name: str
    objective: Any
    variables: list[Any]
    constraints: list[Any]


def add_player(model: Any, name: str, objective: Any, variables: Any, constraints: Any = ()) -> None:
    """Make a player from components of a flat model, without moving them.

    `objective` is an Objective. `variables` and `constraints` are components, members of them, slices such as
    `m.q["a", :]`, or lists of these. A listed constraint binds this player alone; the unlisted ones are shared.
    """
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise ModelError("add_player needs a ConcreteModel. For an AbstractModel, call create_instance() first.")
    name = str(name)
    if any(player.name == name for player in declarations(model)):
        raise ModelError(f"There is already a player named {name!r}. Choose another name.")
    objectives = list(members(_components(model, name, "objective", objective, pyo.Objective)))
    if len(objectives) != 1:
        raise ModelError(f"Player {name!r} is given {len(objectives)} objectives. Give it exactly one.")
    player = Declaration(
        name,
        objectives[0],
        _components(model, name, "variables", variables, pyo.Var),
        _components(model, name, "constraints", () if constraints is None else constraints, pyo.Constraint),
    )
    setattr(model, _ATTRIBUTE, [*declarations(model), player])


def declarations(block: Any) -> list[Declaration]:
    return getattr(block, _ATTRIBUTE, [])


def members(components: Iterable[Any]) -> Iterator[Any]:
    """The present members of each component."""
    for component in components:
        yield from component.values() if component.is_indexed() else [component]


def _components(model: Any, player: str, argument: str, given: Any, ctype: Any) -> list[Any]:
    is_component = hasattr(type(given), "parent_block")
    if not is_component and isinstance(given, Iterable) and not isinstance(given, str):
        items = given.values() if isinstance(given, dict) else given
        return [component for item in items for component in _components(model, player, argument, item, ctype)]
    if not is_component or not issubclass(given.ctype, ctype):
        raise ModelError(
            f"Player {player!r} is given {given} in `{argument}`. Give {ctype.__name__} components of the model."
        )
    if given.model() is not model.model():
        raise ModelError(f"{given.name}, given to player {player!r}, is not on this model. Attach it first.")
    return [given]
