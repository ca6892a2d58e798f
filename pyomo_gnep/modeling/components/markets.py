"""Pairs each condition outside the players with a variable that no player owns: its price."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_gnep.errors import ModelError

from .complementarity import Condition, Difference, Side, is_data, number

EVERYWHERE = (-math.inf, math.inf)
# How readily a variable is taken for the price, where both sides of a condition have one.
IN_NO_EQUALITY, FIXED, IN_AN_EQUALITY, DEFINED = range(4)


@dataclass(frozen=True, eq=False, slots=True)
class Market:
    """F = sign·imbalance may be positive where the price is at the first limit, and negative at the second."""

    component: ComponentData
    price: VarData
    imbalance: Difference  # as it is written
    sign: float = 1.0
    limits: tuple[float, float] = EVERYWHERE
    bounds: tuple[float, float] = EVERYWHERE  # that the price must meet, besides its own and those limits
    is_level: bool = False  # the price is ours, and stands for the value of the next market's expression
    price_side: Side | None = None  # whose parameters have gone into the limits as numbers


@dataclass(frozen=True, eq=False, slots=True)
class _Choice:
    """A side whose body, less its limit if that is the only one, is slope·variable + constant."""

    side: Side
    other: Side
    variable: VarData
    slope: float
    constant: float

    def where(self, value: float) -> float:
        return (value - self.constant) / self.slope + 0.0


def pair_conditions(
    conditions: list[Condition], outsiders: list[VarData], equalities: list[ConstraintData], has_players: bool
) -> list[Market]:
    """Where either side would do, the other's variable is left to the equalities. Only to players does that matter."""
    free = {id(variable) for variable in outsiders}
    choices = [_choices(condition, free) for condition in conditions]
    for condition, options in zip(conditions, choices):
        if not options:
            raise _unpaired(condition)
    markets: list[Market] = []
    for condition, choice in zip(conditions, _chosen(conditions, choices, equalities, has_players)):
        if not choice.variable.fixed and not choice.variable.is_continuous():
            raise ModelError(
                f"{choice.variable.name}, the price of {condition.component.name}, is not continuous. "
                "Give it a real domain, or fix it."
            )
        markets += [replace(market, price_side=choice.side) for market in _markets(condition, choice)]
    return markets


def can_pair(condition: Condition, outsiders: set[int]) -> bool:
    return any(not choice.variable.fixed for choice in _choices(condition, outsiders))


def pair_equalities(equalities: list[ConstraintData], unknowns: list[VarData]) -> list[Market]:
    """With no players, plain equalities settle the variables that are left. Any that are spare must hold too."""
    position = {id(variable): j for j, variable in enumerate(unknowns) if variable.is_continuous()}
    mentions = [[position[id(v)] for v in identify_variables(c.expr) if id(v) in position] for c in equalities]
    rows = np.repeat(np.arange(len(equalities)), [len(columns) for columns in mentions])
    columns = np.array([j for columns in mentions for j in columns], int)
    places = rows.astype(np.int32), columns.astype(np.int32)  # older SciPy matches on no wider ones
    graph = sparse.csr_array((np.ones(len(rows)), places), shape=(len(equalities), len(unknowns)))
    matched = csgraph.maximum_bipartite_matching(graph, perm_type="row").tolist() if len(rows) else [-1] * len(unknowns)
    # An equality need not mention its variable: a sum of shares that must be one settles their common price.
    spare = iter(sorted(set(range(len(equalities))) - set(matched)))
    chosen = [
        r if r >= 0 or not variable.is_continuous() else next(spare, -1) for r, variable in zip(matched, unknowns)
    ]
    return [
        Market(equalities[r], variable, (equalities[r].body, equalities[r].upper))
        for r, variable in zip(chosen, unknowns)
        if r >= 0
    ]


def _choices(condition: Condition, free: set[int]) -> list[_Choice]:
    """A side that is plainly a variable is taken before any other is looked into."""
    first, second = condition.first, condition.second
    sides = [(second, first)] if first.is_equality else [(first, second), (second, first)]
    kept: list[_Choice] = []
    for read in (_plain, _affine):
        found = [choice for side, other in sides if (choice := read(side, other, condition)) is not None]
        kept += [choice for choice in found if choice.variable.fixed or id(choice.variable) in free]
        if any(not choice.variable.fixed for choice in kept):
            break
    return kept


def _plain(side: Side, other: Side, _: Condition) -> _Choice | None:
    is_variable = not is_data(side.body) and side.body.is_variable_type()
    has_plain_limits = all(limit is None or is_data(limit) for limit in (side.lower, side.upper))
    return _Choice(side, other, side.body, 1.0, 0.0) if is_variable and has_plain_limits else None


def _affine(side: Side, other: Side, condition: Condition) -> _Choice | None:
    if side.limits == 1:
        side = Side(side.slack[0] - side.slack[1], 0.0)
    if is_data(side.body) or len(list(islice(identify_variables(side.body, include_fixed=False), 2))) > 1:
        return None
    if side.body.is_fixed():
        held = _hidden(str(side.body), number(side.body, 0.0, condition.component))
        held.fix()
        return _Choice(side, other, held, 1.0, 0.0)
    try:
        form = generate_standard_repn(side.body, quadratic=False)
    except (ValueError, TypeError, ArithmeticError):
        raise ModelError(f"{condition.component.name} holds a Param or a fixed Var with no usable value.") from None
    if not form.is_linear() or len(form.linear_vars) != 1:
        return None
    return _Choice(side, other, form.linear_vars[0], float(form.linear_coefs[0]), float(form.constant))


def _chosen(
    conditions: list[Condition], choices: list[list[_Choice]], equalities: list[ConstraintData], has_players: bool
) -> list[_Choice]:
    """One for each condition, with no variable twice."""
    ranks: dict[int, int] = {}
    if any(len(options) > 1 for options in choices):
        ranks = {id(variable): IN_AN_EQUALITY for c in equalities for variable in identify_variables(c.expr)}
        ranks |= {id(side): DEFINED for c in equalities for side in c.expr.args if isinstance(side, VarData)}

    def rank(choice: _Choice) -> int:
        return FIXED if choice.variable.fixed else ranks.get(id(choice.variable), IN_NO_EQUALITY)

    choices = [sorted(options, key=rank) if len(options) > 1 else options for options in choices]
    taken: dict[int, int] = {}
    chosen = [options[0] for options in choices]

    def place(index: int, tried: set[int]) -> bool:
        for choice in choices[index]:
            key = id(choice.variable)
            if key in tried:
                continue
            tried.add(key)
            if choice.variable.fixed or key not in taken or place(taken[key], tried):
                taken[key], chosen[index] = index, choice
                return True
        return False

    for index in sorted(range(len(choices)), key=lambda index: len(choices[index])):
        variable = chosen[index].variable
        if not place(index, set()):
            first, second = (conditions[i].component.name for i in sorted([taken[id(variable)], index]))
            raise ModelError(f"{variable.name} is paired twice, by {first} and {second}. Give each its own variable.")
    for condition, options, choice in zip(conditions, choices, chosen) if ranks and has_players else ():
        for other in options:
            if id(other.variable) not in taken and rank(other) == rank(choice) > FIXED:
                raise ModelError(
                    f"Either {choice.variable.name} or {other.variable.name} could be the price of "
                    f"{condition.component.name}, and the players would anticipate the other. Write the equality "
                    "that defines that one with it alone on one side, or put its expression into the condition."
                )
    return chosen


def _markets(condition: Condition, choice: _Choice) -> Iterator[Market]:
    component, side, other, price = condition.component, choice.side, choice.other, choice.variable
    ends = number(side.lower, -math.inf, component), number(side.upper, math.inf, component)
    low, high = (choice.where(end) for end in (ends if choice.slope > 0 else ends[::-1]))
    limits, bounds = (low, high), EVERYWHERE
    if price.fixed:
        # Its condition must still hold, as that of a numeraire does by Walras's law.
        bounds = (number(price, 0.0, component),) * 2
        price = _hidden(price.name, bounds[0])
    if other.is_equality:
        yield Market(component, price, other.slack, bounds=(max(low, bounds[0]), min(high, bounds[1])))
    elif other.limits == 2:
        # low ≤ g ≤ high ⊥ p becomes two markets: low ≤ v ≤ high ⊥ p, and g = v ⊥ p.
        band = number(other.lower, -math.inf, component), number(other.upper, math.inf, component)
        level = _hidden(f"{component.name}.level", None)
        yield Market(component, level, (side.body, 0.0), limits=band, is_level=True)
        yield Market(component, price, (other.body, level), math.copysign(1.0, choice.slope), bounds=bounds)
    elif other.limits == 1:
        yield Market(component, price, other.slack, 1.0 if low > -math.inf else -1.0, limits, bounds)
    else:
        yield Market(component, price, (other.body, 0.0), math.copysign(1.0, choice.slope), limits, bounds)


class _Hidden(ScalarVar):
    """A variable of ours, on no model. Pyomo would quote a name with an index in it."""

    def getname(self, *_: object, **__: object) -> str:
        return str(self._name)


def _hidden(name: str, value: float | None) -> VarData:
    variable = _Hidden(name=name, initialize=value)
    variable.construct()
    return variable


def _unpaired(condition: Condition) -> ModelError:
    return ModelError(
        f"{condition.component.name} has no variable to pair. Outside the players, one side of a Complementarity must "
        "be a single variable that no player owns, as in complements(m.price >= 0, supply >= demand). "
        "To make it a player's constraint, put it in that player's Block or list it in add_player."
    )
