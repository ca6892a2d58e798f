"""Players declared on a flat model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.objective import ObjectiveData

from pyomo_gnep.errors import ModelError

_ATTRIBUTE = "_gnep_players"  # a plain attribute, so that it is cloned and pickled with the model

Part: TypeAlias = Component | ComponentData  # a whole component, or one member of it
Parts: TypeAlias = Part | Iterable[object]


@dataclass(frozen=True, eq=False)
class Declaration:
    name: str
    objective: ObjectiveData
    variables: list[Part]
    constraints: list[Part]


def add_player(model: BlockData, name: str, objective: Part, variables: Parts, constraints: Parts | None = ()) -> None:
    """Make a player from components of a flat model, without moving them.

    Parameters
    ----------
    model : ConcreteModel or Block
        It keeps the declaration, also when cloned or pickled.
    name : str
        The player's name in results.
    objective : Objective
        One objective, to be minimised or maximised.
    variables : Var, member, slice or list of these
        What the player chooses. A slice is written as `m.q["a", :]`.
    constraints : Constraint, Complementarity, member, slice or list of these, optional
        These bind this player alone. A Constraint that no player lists is shared, and a Complementarity is a market.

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


def declarations(block: BlockData) -> list[Declaration]:
    return getattr(block, _ATTRIBUTE, [])


def members(components: Iterable[Part]) -> Iterator[ComponentData]:
    """The present members of each component."""
    for component in components:
        yield from component.values() if component.is_indexed() else [component]


def _components(model: BlockData, player: str, argument: str, given: Part, ctype: type[Component]) -> list[Part]:
    is_component = hasattr(type(given), "parent_block")
    if not is_component and isinstance(given, Iterable) and not isinstance(given, str):
        items = given.values() if isinstance(given, dict) else given
        return [component for item in items for component in _components(model, player, argument, item, ctype)]
    is_condition = (
        ctype is pyo.Constraint and is_component and hasattr(given.parent_component(), "_complementarity_rule")
    )
    if not is_condition and (not is_component or not issubclass(given.ctype, ctype)):
        raise ModelError(
            f"Player {player!r} is given {given} in `{argument}`. Give {ctype.__name__} components of the model."
        )
    if given.model() is not model.model():
        raise ModelError(f"{given.name}, given to player {player!r}, is not on this model. Attach it first.")
    return [given]
