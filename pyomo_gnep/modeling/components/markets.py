"""Turn the complementarity conditions that no player owns into markets.

A market is a condition `lower ≤ p ≤ upper  ⊥  F`, as in a mixed complementarity problem. Its price p is a variable
that no player owns, and that every player takes as given. F is typically supply minus demand. It must be zero, except
that it may be positive where p = lower, and negative where p = upper.

Pyomo does not say which side of a `Complementarity` is the price, so that is worked out here:

1. A side is a candidate if it is an affine function of one variable, which is unowned or fixed.
2. A bipartite matching gives each condition one of its candidates, so that no free variable is used twice.
3. Each condition is rewritten in the form above.
"""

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

from .complementarity import Condition, Difference, Side, is_data, limit_value

_REAL_LINE = (-math.inf, math.inf)

# Where both sides of a condition are candidates for the price, the variable of lower rank is preferred.
# A variable that appears in no shared equality cannot be determined in any other way.
_RANK_IN_NO_EQUALITY = 0
# A fixed variable leaves the other side's variable to the equalities.
_RANK_FIXED = 1
# A variable that appears in a shared equality may be defined by it.
_RANK_IN_EQUALITY = 2
# A variable that is alone on one side of a shared equality is very likely defined by it.
_RANK_DEFINED = 3


@dataclass(frozen=True, eq=False, slots=True)
class Market:
    """The condition `limits[0] ≤ price ≤ limits[1]  ⊥  F`, with F = sign·(imbalance[0] − imbalance[1])."""

    component: ComponentData
    price: VarData
    # The two expressions whose difference must vanish, as the user wrote them.
    imbalance: Difference
    sign: float = 1.0
    limits: tuple[float, float] = _REAL_LINE
    # Further bounds on the price. Unlike the limits, they do not allow F to be nonzero.
    bounds: tuple[float, float] = _REAL_LINE
    # If true, the price is a hidden variable that stands for `imbalance[0]` of the next market; see `_to_markets`.
    is_auxiliary: bool = False
    # The side that the price came from. Its parameters were evaluated to give the limits, so they cannot vary later.
    price_side: Side | None = None


@dataclass(frozen=True, eq=False, slots=True)
class _PriceCandidate:
    """A side of a condition whose body is `coefficient·variable + constant`, so that the variable can be the price."""

    side: Side
    other_side: Side
    variable: VarData
    coefficient: float
    constant: float

    def solve_for(self, body_value: float) -> float:
        """Return the value of the variable at which the body has this value. Adding zero turns -0.0 into 0.0."""
        return (body_value - self.constant) / self.coefficient + 0.0


def pair_conditions(
    conditions: list[Condition], unowned: list[VarData], equalities: list[ConstraintData], has_players: bool
) -> list[Market]:
    """Choose a price for each condition, and return the markets.

    Where either side's variable could be the price, the other one is left to be defined by the shared `equalities`.
    """
    unowned_ids = {id(variable) for variable in unowned}
    candidates = [_price_candidates(condition, unowned_ids) for condition in conditions]
    for condition, options in zip(conditions, candidates):
        if not options:
            raise _no_price_error(condition)
    markets: list[Market] = []
    for condition, chosen in zip(conditions, _match_prices(conditions, candidates, equalities, has_players)):
        if not chosen.variable.fixed and not chosen.variable.is_continuous():
            raise ModelError(
                f"{chosen.variable.name}, the price of {condition.component.name}, is not continuous. "
                "Give it a real domain, or fix it."
            )
        markets += [replace(market, price_side=chosen.side) for market in _to_markets(condition, chosen)]
    return markets


def has_price_candidate(condition: Condition, unowned_ids: set[int]) -> bool:
    """Test whether one of these unowned, free variables could be the price of the condition."""
    return any(not candidate.variable.fixed for candidate in _price_candidates(condition, unowned_ids))


def pair_equalities(equalities: list[ConstraintData], unknowns: list[VarData]) -> list[Market]:
    """Pair equalities with continuous unknowns by a maximum bipartite matching, and return the pairs as markets.

    This is for a model with no players. Equalities that are left over remain constraints.
    """
    position = {id(variable): j for j, variable in enumerate(unknowns) if variable.is_continuous()}
    sparsity = [[position[id(v)] for v in identify_variables(c.expr) if id(v) in position] for c in equalities]
    rows = np.repeat(np.arange(len(equalities)), [len(columns) for columns in sparsity])
    columns = np.array([j for columns in sparsity for j in columns], int)
    # The matching in older versions of SciPy accepts only 32-bit indices.
    edges = rows.astype(np.int32), columns.astype(np.int32)
    graph = sparse.csr_array((np.ones(len(rows)), edges), shape=(len(equalities), len(unknowns)))
    # This is the index of each unknown's equality, or −1 if it has none.
    matched = csgraph.maximum_bipartite_matching(graph, perm_type="row").tolist() if len(rows) else [-1] * len(unknowns)
    # An unmatched unknown takes a spare equality, which need not contain it. For example, the equality that some
    # shares sum to 1 determines their common price.
    spare = iter(sorted(set(range(len(equalities))) - set(matched)))
    chosen = [
        r if r >= 0 or not variable.is_continuous() else next(spare, -1) for r, variable in zip(matched, unknowns)
    ]
    return [
        Market(equalities[r], variable, (equalities[r].body, equalities[r].upper))
        for r, variable in zip(chosen, unknowns)
        if r >= 0
    ]


def _price_candidates(condition: Condition, unowned_ids: set[int]) -> list[_PriceCandidate]:
    """Return the sides that could give the price. Affine sides are examined only if no side is a bare free variable."""
    first, second = condition.first, condition.second
    sides = [(second, first)] if first.is_equality else [(first, second), (second, first)]
    candidates: list[_PriceCandidate] = []
    for parse in (_as_bare_variable, _as_affine_function):
        found = [candidate for side, other in sides if (candidate := parse(side, other, condition)) is not None]
        candidates += [c for c in found if c.variable.fixed or id(c.variable) in unowned_ids]
        if any(not candidate.variable.fixed for candidate in candidates):
            break
    return candidates


def _as_bare_variable(side: Side, other_side: Side, _: Condition) -> _PriceCandidate | None:
    """Return the side as a candidate if its body is a variable and its limits are data, and otherwise None."""
    is_variable = not is_data(side.body) and side.body.is_variable_type()
    has_constant_limits = all(limit is None or is_data(limit) for limit in (side.lower, side.upper))
    return _PriceCandidate(side, other_side, side.body, 1.0, 0.0) if is_variable and has_constant_limits else None


def _as_affine_function(side: Side, other_side: Side, condition: Condition) -> _PriceCandidate | None:
    """Return the side as a candidate if it is affine in one variable, and otherwise None."""
    if side.limit_count == 1:
        # The limit may contain the variable, so the inequality is rewritten as slack ≥ 0.
        side = Side(side.slack[0] - side.slack[1], 0.0)
    if is_data(side.body) or len(list(islice(identify_variables(side.body, include_fixed=False), 2))) > 1:
        return None
    if side.body.is_fixed():
        fixed_price = _hidden_variable(str(side.body), limit_value(side.body, 0.0, condition.component))
        fixed_price.fix()
        return _PriceCandidate(side, other_side, fixed_price, 1.0, 0.0)
    try:
        repn = generate_standard_repn(side.body, quadratic=False)
    except (ValueError, TypeError, ArithmeticError):
        raise ModelError(f"{condition.component.name} holds a Param or a fixed Var with no usable value.") from None
    if not repn.is_linear() or len(repn.linear_vars) != 1:
        return None
    return _PriceCandidate(side, other_side, repn.linear_vars[0], float(repn.linear_coefs[0]), float(repn.constant))


def _match_prices(
    conditions: list[Condition],
    candidates: list[list[_PriceCandidate]],
    equalities: list[ConstraintData],
    has_players: bool,
) -> list[_PriceCandidate]:
    """Choose one candidate for each condition, with no free variable used twice, by augmenting paths."""
    ranks: dict[int, int] = {}
    if any(len(options) > 1 for options in candidates):
        ranks = {id(variable): _RANK_IN_EQUALITY for c in equalities for variable in identify_variables(c.expr)}
        ranks |= {id(side): _RANK_DEFINED for c in equalities for side in c.expr.args if isinstance(side, VarData)}

    def rank(candidate: _PriceCandidate) -> int:
        return _RANK_FIXED if candidate.variable.fixed else ranks.get(id(candidate.variable), _RANK_IN_NO_EQUALITY)

    candidates = [sorted(options, key=rank) if len(options) > 1 else options for options in candidates]
    condition_of: dict[int, int] = {}  # This maps the id of each matched variable to the index of its condition.
    chosen = [options[0] for options in candidates]

    def augment(index: int, visited: set[int]) -> bool:
        """Match one condition, moving others to their alternatives if need be. Return whether that succeeded."""
        for candidate in candidates[index]:
            key = id(candidate.variable)
            if key in visited:
                continue
            visited.add(key)
            if candidate.variable.fixed or key not in condition_of or augment(condition_of[key], visited):
                condition_of[key], chosen[index] = index, candidate
                return True
        return False

    for index in sorted(range(len(candidates)), key=lambda index: len(candidates[index])):
        variable = chosen[index].variable
        if not augment(index, set()):
            first, second = (conditions[i].component.name for i in sorted([condition_of[id(variable)], index]))
            raise ModelError(f"{variable.name} is paired twice, by {first} and {second}. Give each its own variable.")
    # Players take a price as given, but anticipate their effect on a defined variable. So if there are players, an
    # arbitrary choice between two variables of equal rank would change the game.
    if ranks and has_players:
        for condition, options, choice in zip(conditions, candidates, chosen):
            for other in options:
                if id(other.variable) not in condition_of and rank(other) == rank(choice) > _RANK_FIXED:
                    raise ModelError(
                        f"Either {choice.variable.name} or {other.variable.name} could be the price of "
                        f"{condition.component.name}, and the players would anticipate the other. Write the equality "
                        "that defines that one with it alone on one side, or put its expression into the condition."
                    )
    return chosen


def _to_markets(condition: Condition, chosen: _PriceCandidate) -> Iterator[Market]:
    """Rewrite a condition with its chosen price as one market, or as two if the other side has two limits."""
    component, side, other, price = condition.component, chosen.side, chosen.other_side, chosen.variable
    body_limits = limit_value(side.lower, -math.inf, component), limit_value(side.upper, math.inf, component)
    lower, upper = (chosen.solve_for(limit) for limit in (body_limits if chosen.coefficient > 0 else body_limits[::-1]))
    limits, bounds = (lower, upper), _REAL_LINE
    if price.fixed:
        # The condition of a fixed price must still hold, as that of a numeraire does by Walras's law. So the price is
        # replaced by a free variable whose bounds both equal its value.
        bounds = (limit_value(price, 0.0, component),) * 2
        price = _hidden_variable(price.name, bounds[0])
    if other.is_equality:
        yield Market(component, price, other.slack, bounds=(max(lower, bounds[0]), min(upper, bounds[1])))
    elif other.limit_count == 2:
        # With an auxiliary variable v, a ≤ g ≤ b ⊥ p becomes two markets: a ≤ v ≤ b ⊥ p, and g = v ⊥ p.
        other_limits = limit_value(other.lower, -math.inf, component), limit_value(other.upper, math.inf, component)
        auxiliary = _hidden_variable(f"{component.name}.level", None)
        yield Market(component, auxiliary, (side.body, 0.0), limits=other_limits, is_auxiliary=True)
        yield Market(component, price, (other.body, auxiliary), math.copysign(1.0, chosen.coefficient), bounds=bounds)
    elif other.limit_count == 1:
        yield Market(component, price, other.slack, 1.0 if lower > -math.inf else -1.0, limits, bounds)
    else:
        yield Market(component, price, (other.body, 0.0), math.copysign(1.0, chosen.coefficient), limits, bounds)


class _HiddenVar(ScalarVar):
    """A variable that belongs to no model. It reports its name as given, where Pyomo would quote one with an index."""

    def getname(self, *_: object, **__: object) -> str:
        return str(self._name)


def _hidden_variable(name: str, value: float | None) -> VarData:
    variable = _HiddenVar(name=name, initialize=value)
    variable.construct()
    return variable


def _no_price_error(condition: Condition) -> ModelError:
    return ModelError(
        f"{condition.component.name} has no variable to pair. Outside the players, one side of a Complementarity must "
        "be a single variable that no player owns, as in complements(m.price >= 0, supply >= demand). "
        "To make it a player's constraint, put it in that player's Block or list it in add_player."
    )
