"""Convert the point that a user passes to `check_equilibrium` into a vector of the game's variables.

The point may be a sequence in declaration order, a mapping from names or Vars to values, or None for the model's
current values. It may also give values for fixed variables, and for *defined variables*, which no player owns and which
equalities determine. Neither kind is a variable of the game, so those values are only checked for consistency.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias, cast

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.components.component_names import full_names
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.names import is_keyed_by_name, join_names
from pyomo_gnep.thresholds import DEFINITION_TOL

from .evaluation import with_auxiliary_values
from .loading import defined_values

GivenPoint: TypeAlias = ArrayLike | Mapping[Any, Any] | None


def given_point(game: Game, reading: Reading | None, given: GivenPoint) -> tuple[Array, list[str]]:
    """Return the point in the game's order, and a message for each inconsistent value of a defined or fixed variable.

    `reading` is None for a game that has no Pyomo model.
    """
    if given is None and reading is None:
        raise ModelError("A game holds no point. Pass one: check_equilibrium(game, x).")
    stated: dict[str, float] = {}
    if given is None and reading is not None:
        defined = reading.defined.variables
        stated = {name: v.value for name, v in zip(full_names(defined), defined) if v.value is not None}
        x = _point_from_names(game, reading, {})
    elif is_keyed_by_name(given):
        stated = dict(_named_values(given))
        x = _point_from_names(game, reading, stated)
    else:
        x = game.from_user_order(cast(ArrayLike, given))
    if reading is None:
        return x, []
    x = with_auxiliary_values(reading, x)
    return x, _inconsistencies(reading, x, stated)


def _point_from_names(game: Game, reading: Reading | None, stated: dict[str, float]) -> Array:
    """Build the point from values by name. A variable that is not named takes its current value in the model."""
    order = game.labels.order.tolist()
    free_names = [game.labels.variables[i] for i in order]
    current_values = [None if reading is None else reading.variables[i].value for i in order]
    other_names = full_names(reading.defined.variables + reading.layout.fixed_variables) if reading and stated else ()
    valid_names = set(free_names).union(other_names)
    for name in stated:
        if name not in valid_names:
            raise ModelError(f"The point names {name!r}, which is not a variable. They are {join_names(free_names)}.")
    values = list(map(stated.get, free_names, current_values))
    for name, value in zip(free_names, values):
        if value is None:
            raise ModelError(f"The variable {name} has no value. Give it one, or solve the model first.")
    return game.from_user_order(np.array(values, float))


def _named_values(given: Any) -> Iterator[tuple[str, float]]:
    """Yield (name, value) for each entry of a mapping. An indexed Var may have a sequence or a mapping by index."""
    for key, value in given.items():
        if isinstance(key, pyo.Var) and key.is_indexed():
            by_index = value if hasattr(value, "items") else dict(zip(key, value))
            yield from _named_values(pyo.ComponentMap((key[index], entry) for index, entry in by_index.items()))
            continue
        name = getattr(key, "name", key)
        try:
            yield name, float(value)
        except (TypeError, ValueError):
            raise ModelError(f"The point gives {name} the value {value!r}. Give a number.") from None


def _inconsistencies(reading: Reading, x: Array, stated: dict[str, float]) -> list[str]:
    """Describe each stated value that differs from its variable's fixed value, or from its definition at x."""
    if not stated:
        return []
    defined, fixed = reading.defined.variables, reading.layout.fixed_variables
    computed = zip(full_names(defined), defined_values(reading, x))
    expected = [(name, "its equality gives", value) for name, value in computed]
    expected += [(name, "it is fixed at", variable.value) for name, variable in zip(full_names(fixed), fixed)]
    return [
        f"{name} is {stated[name]:g}, but {reason} {value:g}"
        for name, reason, value in expected
        if name in stated and not math.isclose(stated[name], value, rel_tol=DEFINITION_TOL, abs_tol=DEFINITION_TOL)
    ]
