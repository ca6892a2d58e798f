"""The point that is to be checked: a list, values by name or by Var, or the model's own values."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias, cast

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.components.layout import names
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.names import is_by_name, listing
from pyomo_gnep.thresholds import DEFINITION_TOL

from .evaluation import with_auxiliary_values
from .loading import defined_values

GivenPoint: TypeAlias = ArrayLike | Mapping[Any, Any] | None


def given_point(game: Game, reading: Reading | None, given: GivenPoint) -> tuple[Array, list[str]]:
    """In the game's order; and the values of defined or fixed variables that do not go with it."""
    if given is None and reading is None:
        raise ModelError("A game holds no point. Pass one: check_equilibrium(game, x).")
    others: dict[str, float] = {}
    if given is None and reading is not None:
        defined = reading.defined.variables
        others = {name: v.value for name, v in zip(names(defined), defined) if v.value is not None}
        x = _from_names(game, reading, {})
    elif is_by_name(given):
        others = dict(_named(given))
        x = _from_names(game, reading, others)
    else:
        x = game.from_user_order(cast(ArrayLike, given))
    if reading is None:
        return x, []
    x = with_auxiliary_values(reading, x)
    return x, _disagreements(reading, x, others)


def _from_names(game: Game, reading: Reading | None, stated: dict[str, float]) -> Array:
    order = game.labels.order.tolist()
    free = [game.labels.variables[i] for i in order]
    held = [None if reading is None else reading.variables[i].value for i in order]
    known = set(free).union(names(reading.defined.variables + reading.layout.fixed) if reading and stated else ())
    for name in (name for name in stated if name not in known):
        raise ModelError(f"The point names {name!r}, which is not a variable. They are {listing(free)}.")
    values = list(map(stated.get, free, held))
    for name in (name for name, value in zip(free, values) if value is None):
        raise ModelError(f"The variable {name} has no value. Give it one, or solve the model first.")
    return game.from_user_order(np.array(values, float))


def _named(given: Any) -> Iterator[tuple[str, float]]:
    for key, value in given.items():
        if isinstance(key, pyo.Var) and key.is_indexed():
            by_index = value if hasattr(value, "items") else dict(zip(key, value))
            yield from _named(pyo.ComponentMap((key[index], one) for index, one in by_index.items()))
            continue
        name = getattr(key, "name", key)
        try:
            yield name, float(value)
        except (TypeError, ValueError):
            raise ModelError(f"The point gives {name} the value {value!r}. Give a number.") from None


def _disagreements(reading: Reading, x: Array, stated: dict[str, float]) -> list[str]:
    if not stated:
        return []
    defined, fixed = reading.defined.variables, reading.layout.fixed
    expected = [(name, "its equality gives", value) for name, value in zip(names(defined), defined_values(reading, x))]
    expected += [(name, "it is fixed at", variable.value) for name, variable in zip(names(fixed), fixed)]
    return [
        f"{name} is {stated[name]:g}, but {cause} {value:g}"
        for name, cause, value in expected
        if name in stated and not math.isclose(stated[name], value, rel_tol=DEFINITION_TOL, abs_tol=DEFINITION_TOL)
    ]
