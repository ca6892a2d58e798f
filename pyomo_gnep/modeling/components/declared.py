"""Declare players with `add_player`, for a flat model: one that does not give each player a Block of its own.

The declarations are only checked and stored on the model here. They take effect when the model is read as a game.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.objective import ObjectiveData

from pyomo_gnep.errors import ModelError

# The declarations are stored in a plain attribute of this name, so that they are cloned and pickled with the model.
_DECLARATIONS_ATTRIBUTE = "_gnep_players"

# A Pyomo component, such as m.q, or one member of it, such as m.q["a"].
Part: TypeAlias = Component | ComponentData
# One of those, or a collection of them, which may be nested.
Parts: TypeAlias = Part | Iterable[object]


@dataclass(frozen=True, eq=False)
class Declaration:
    """One player, as it was given to `add_player`."""

    name: str
    objective: ObjectiveData
    variables: list[Part]
    constraints: list[Part]


def add_player(model: BlockData, name: str, objective: Part, variables: Parts, constraints: Parts | None = ()) -> None:
    """Make a player from components of a flat model, without moving them.

    Parameters
    ----------
    model : ConcreteModel or Block
        The model that stores the declaration, and keeps it when cloned or pickled.
    name : str
        The player's name in results.
    objective : Objective
        One objective, to be minimised or maximised.
    variables : Var, member, slice or list of these
        The player's decision variables. A slice is written as `m.q["a", :]`.
    constraints : Constraint, Complementarity, member, slice or list of these, optional
        The constraints that apply to this player alone. A Constraint that no player lists is shared. A Complementarity
        that no player lists is a market: a price, paired with the condition that it must bring about.

    Raises
    ------
    ModelError
        If the name is taken, or a component is of the wrong kind or is not on the model.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.q = pyo.Var(["a", "b"], bounds=(0, None))
    >>> price = 9 - m.q["a"] - m.q["b"]
    >>> m.profit = pyo.Objective(["a", "b"], rule=lambda m, firm: price * m.q[firm], sense=pyo.maximize)
    >>> for firm in ["a", "b"]:
    ...     pyomo_gnep.add_player(m, firm, m.profit[firm], m.q[firm])
    >>> round(pyomo_gnep.solve(m).players["a"].payoff, 6)
    9.0
    """
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise ModelError("add_player needs a ConcreteModel. For an AbstractModel, call create_instance() first.")
    name = str(name)
    if any(player.name == name for player in declarations(model)):
        raise ModelError(f"There is already a player named {name!r}. Choose another name.")
    objectives = list(members(_checked_components(model, name, "objective", objective, pyo.Objective)))
    if len(objectives) != 1:
        raise ModelError(f"Player {name!r} is given {len(objectives)} objectives. Give it exactly one.")
    player = Declaration(
        name,
        objectives[0],
        _checked_components(model, name, "variables", variables, pyo.Var),
        _checked_components(model, name, "constraints", () if constraints is None else constraints, pyo.Constraint),
    )
    setattr(model, _DECLARATIONS_ATTRIBUTE, [*declarations(model), player])


def declarations(block: BlockData) -> list[Declaration]:
    """Return the players that were declared on this block itself."""
    return getattr(block, _DECLARATIONS_ATTRIBUTE, [])


def members(components: Iterable[Part]) -> Iterator[ComponentData]:
    """Yield the current members of each indexed component, and each other component itself."""
    for component in components:
        yield from component.values() if component.is_indexed() else [component]


def _checked_components(
    model: BlockData, player: str, argument: str, given: Part, ctype: type[Component]
) -> list[Part]:
    """Flatten one argument of `add_player` into a list of components, each of type `ctype` and on the model.

    The names of the player and of the argument are for error messages. A Complementarity counts as a Constraint.
    """
    is_component = hasattr(type(given), "parent_block")
    if not is_component and isinstance(given, Iterable) and not isinstance(given, str):
        items = given.values() if isinstance(given, dict) else given
        return [component for item in items for component in _checked_components(model, player, argument, item, ctype)]
    is_complementarity = (
        ctype is pyo.Constraint and is_component and hasattr(given.parent_component(), "_complementarity_rule")
    )
    if not is_complementarity and (not is_component or not issubclass(given.ctype, ctype)):
        raise ModelError(
            f"Player {player!r} is given {given} in `{argument}`. Give {ctype.__name__} components of the model."
        )
    if given.model() is not model.model():
        raise ModelError(f"{given.name}, given to player {player!r}, is not on this model. Attach it first.")
    return [given]
