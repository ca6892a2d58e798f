"""Read a Pyomo model as a `Game`, without changing the model.

1. Find the players, and the *markets*: complementarity conditions that no player owns, each paired with a price. In the
   game, each market is one more player, who owns its price.
2. Number the variables player by player, with the prices last.
3. Substitute out the *defined variables*, which have no owner and are determined by shared equalities.
4. Parse each objective, constraint and condition into a `Form`: a constant, linear and quadratic coefficients, and a
   list of nonlinear terms.
5. Assemble the forms into matrices if they are linear or quadratic, and compile them into a graph otherwise.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import ALWAYS_DENSE_VARIABLES, Array
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.form_reader import FormReader
from pyomo_gnep.expressions.forms import Form, Node
from pyomo_gnep.games.arrays import QuadraticGame, require_unchanged
from pyomo_gnep.games.constraints import SHARED, with_infinite_limits
from pyomo_gnep.games.costs import Costs
from pyomo_gnep.games.game import Game, Labels
from pyomo_gnep.games.markets import Markets
from pyomo_gnep.modeling.components.component_names import full_names
from pyomo_gnep.modeling.components.layout import Layout, Player, find_layout
from pyomo_gnep.modeling.components.markets import Market
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .coefficients import market_costs, nonlinear_constraints, nonlinear_costs, quadratic_costs
from .constraints import (
    ConstraintForm,
    assemble_constraints,
    body_and_limits,
    defined_variable_bounds,
    derived_constraints,
    indicator_constraints,
    read_constraint,
    read_form,
)
from .defined_values import DefinedVariables
from .definitions import Definitions, SharedEqualities, define_unowned
from .states import States

# A game with at least this share of all possible quadratic terms is stored in dense matrices, which is then faster.
MIN_DENSE_TERM_SHARE = 0.1

_PLAIN_BOUND_TYPES = {type(None), int, float, np.float64}

# This variable, which has no bounds and no value, supplies the domain of a Param that is read as a variable.
_UNBOUNDED_VARIABLE = pyo.Var()
_UNBOUNDED_VARIABLE.construct()


@dataclass(frozen=True, eq=False)
class Reading:
    """The result of reading a model: the game, and the Pyomo components that its parts came from."""

    model: BlockData
    game: Game
    # The component of each of the game's variables.
    variables: list[VarData]
    # The `Constraint` of each of the game's constraints, or None for a derived one, such as a defined variable's bound.
    constraints: list[ConstraintData | None]
    # The objective of each player that is not a market.
    objectives: list[ObjectiveData]
    # The defined variables, and the equalities that define them.
    defined: DefinedVariables
    definitions: list[ConstraintData]
    # The parser, which can read further expressions in the same variables.
    reader: FormReader
    layout: Layout
    # Each of the game's constraints, as it was parsed.
    constraint_forms: list[ConstraintForm]
    # The defined variables, if they are kept as variables. Their equalities are then not among the `definitions`.
    states: States | None = None
    # The values of any parameters that are variables to the parser, but constants in the game.
    parameter_values: Array = field(default_factory=lambda: np.zeros(0))
    # A compiled function for the model's slacks and objectives, if the model is solved repeatedly; see recording.py.
    recording: Callable[[Array], Array | None] | None = None

    def with_parameters(self, x: Array) -> Array:
        """Extend a point of the game to all the parser's variables, by inserting the parameters before the prices."""
        return np.concatenate([x[: self.game.prices.start], self.parameter_values, x[self.game.prices]])


def read(
    game_or_model: Game | BlockData, keeps_states: bool = False, clock: Clock | None = None
) -> tuple[Game, Reading | None]:
    """Return the game and its `Reading`, which is None if the argument is already a game. See `read_model`."""
    if isinstance(game_or_model, QuadraticGame):
        require_unchanged(game_or_model)
    if isinstance(game_or_model, Game):
        return game_or_model, None
    reading = read_model(game_or_model, keeps_states=keeps_states, clock=clock)
    return reading.game, reading


def read_model(
    model: BlockData,
    parameters: Sequence[Node] = (),
    keeps_products: bool = False,
    keeps_states: bool = False,
    clock: Clock | None = None,
) -> Reading:
    """Read a model as a game. Raise `OutOfTime` if the clock expires.

    The `parameters`, which are mutable Params or fixed Vars, become the variables of an extra player with zero cost,
    called the leader. With `keeps_products`, products of sums in the objectives are not expanded. With `keeps_states`,
    a long recursion is not substituted; see states.py.
    """
    # Reading creates no reference cycles, and each garbage collection would traverse the entire model.
    with PauseGC():
        reading = _read_model(model, parameters, keeps_products, keeps_states, clock or Clock())
    reading.reader.clock = Clock()
    return reading


def unexpanded_costs(reading: Reading) -> Costs:
    """Read the costs again without expanding products. Expanded, a term such as (x − y)² suffers cancellation."""
    parameters = reading.layout.players[-1].variables if reading.game.has_leader else ()
    return read_model(reading.model, parameters, True, reading.states is not None).game.costs


def _read_model(
    model: BlockData, parameters: Sequence[Node], keeps_products: bool, keeps_states: bool, clock: Clock
) -> Reading:
    """Carry out the steps that the module's docstring lists."""
    layout = find_layout(model)
    equalities = SharedEqualities(layout)
    market_count = len(layout.markets)
    states = States.added_to(layout, equalities) if keeps_states else None
    if parameters:
        zero_objective = pyo.Objective(expr=0.0)
        zero_objective.construct()
        layout.players.append(Player("the parameters", zero_objective, list(parameters)))
    variables = [variable for player in layout.players for variable in player.variables]
    variables += [market.price for market in layout.markets]
    reader = FormReader({id(variable): column for column, variable in enumerate(variables)}, _foreign_variable_error)
    reader.parameters, reader.clock = set(map(id, parameters)), clock
    on_copies: list[ConstraintForm] = []
    state_conditions: list[Form] = []
    if states is None:
        definitions = define_unowned(layout, equalities, reader)
    else:
        states.define(reader)
        definitions = Definitions({id(step.equality) for step in states.steps})
        on_copies, state_conditions = states.read(reader)
    objectives = []
    for player in layout.players:
        objectives.append(read_form(player.objective, player.objective.expr, reader))
        if objectives[-1].nonlinear:
            break  # All objectives are read again below, with their products unexpanded.
    defined = DefinedVariables(layout.unowned, reader)

    forms = _read_constraints(layout, definitions, reader) + on_copies
    lb, ub, integer, start = variable_domains(variables)
    markets = replace(apply_price_limits(layout.markets, lb, ub), state_count=len(state_conditions))
    n, sizes = len(variables), [len(player.variables) for player in layout.players] + [1] * len(markets)
    for owned in layout.disjunctions:
        forms += derived_constraints(owned.component, owned.owner, owned.ordinary_constraints, reader)
    if layout.sos_constraints or layout.disjunctions:
        forms += indicator_constraints(layout, [c for c in forms if c.form.is_affine], reader, sizes, lb, ub)
    linear = [c for c in forms if c.form.is_affine]
    nonlinear = [c for c in forms if not c.form.is_affine]
    forms = linear + nonlinear

    signs = np.array([float(player.objective.sense) for player in layout.players] + [m.sign for m in layout.markets])
    declared = layout.markets[:market_count]
    imbalances = list(takewhile(lambda form: form.is_affine, (_read_imbalance(m, reader) for m in declared)))
    is_affine = len(imbalances) == market_count and all(form.is_affine for form in state_conditions)
    if keeps_products or any(form.nonlinear for form in objectives) or not is_affine:
        # Only quadratic costs need expanded products. Nonlinear costs are more accurate as they were written.
        reader.keep_products()
        objectives = [read_form(player.objective, player.objective.expr, reader) for player in layout.players]
        imbalances += [_read_imbalance(market, reader) for market in declared[len(imbalances) :]]
    imbalances += state_conditions
    term_count = sum(len(form.quadratic) for form in objectives) + sum(len(form.linear) for form in imbalances)
    as_dense = n <= ALWAYS_DENSE_VARIABLES or term_count >= MIN_DENSE_TERM_SHARE * n * n
    bodies = nonlinear_constraints([c.form for c in nonlinear], reader, as_dense)
    constraints = assemble_constraints(forms, reader, as_dense, bodies)
    costs = nonlinear_costs(objectives, imbalances, reader, sizes, signs, as_dense) or quadratic_costs(
        objectives + market_costs(imbalances, reader), reader.aggregate_matrix(), sizes, signs, as_dense
    )
    labels = _labels(layout, variables, forms, signs, reader)
    game = Game(sizes, costs, lb, ub, integer, constraints, labels, start, markets=markets, has_leader=bool(parameters))
    return Reading(
        model,
        game,
        variables,
        constraints=[c.component if c.is_explicit else None for c in forms],
        objectives=[player.objective for player in layout.players],
        defined=defined,
        definitions=[c for c, _ in layout.constraints if id(c) in definitions.equality_ids and states is None],
        reader=reader,
        layout=layout,
        constraint_forms=forms,
        states=states,
    )


def _read_constraints(layout: Layout, definitions: Definitions, reader: FormReader) -> list[ConstraintForm]:
    """Read the model's constraints and those that the defined variables imply, omitting any with no finite limit."""
    forms = [
        read_constraint(c, owner, reader) for c, owner in layout.constraints if id(c) not in definitions.equality_ids
    ]
    forms += defined_variable_bounds(layout, reader)
    for equality, expression in definitions.sign_conditions:
        forms += derived_constraints(equality, SHARED, [(expression, 0.0, math.inf)], reader)
    return [c for c in forms if c.lower > -math.inf or c.upper < math.inf]


def apply_price_limits(markets: list[Market], lb: Array, ub: Array) -> Markets:
    """Tighten the bounds of the prices, which are the last variables, in place.

    The result records which of those bounds are limits of the complementarity conditions. Only at such a bound may a
    market have a nonzero imbalance.
    """
    lower, upper, extra_lb, extra_ub = np.array([market.limits + market.bounds for market in markets]).reshape(-1, 4).T
    prices = slice(len(lb) - len(markets), len(lb))
    lb[prices] = np.max([lb[prices], lower, extra_lb], axis=0)
    ub[prices] = np.min([ub[prices], upper, extra_ub], axis=0)
    return Markets(np.isfinite(lower) & (lb[prices] == lower), np.isfinite(upper) & (ub[prices] == upper))


def _read_imbalance(market: Market, reader: FormReader) -> Form:
    """Read the difference between the two sides of a market's condition, such as supply minus demand."""
    form = read_form(market.component, market.imbalance[0], reader)
    form.add(read_form(market.component, market.imbalance[1], reader), -1.0)
    return form


def _foreign_variable_error(variable: VarData) -> ModelError:
    return ModelError(f"the variable {variable.name} has no owner in this model. Attach it to a player, or fix it")


def variable_domains(variables: list[VarData]) -> tuple[Array, Array, Array, Array]:
    """Return the lower bounds, the upper bounds, a mask of the integer variables, and the current values.

    A value that is missing or infinite is NaN. A Param counts as a continuous variable with no bounds and no value.
    """
    variables = [variable if isinstance(variable, VarData) else _UNBOUNDED_VARIABLE for variable in variables]
    domain_ids = [id(variable.domain) for variable in variables]
    by_domain: dict[int, tuple[bool, float | None, float | None]] = {}
    for key, variable in dict(zip(domain_ids, variables)).items():
        if not variable.is_integer() and not variable.is_continuous():
            raise ModelError(
                f"The domain of {variable.name} is neither an interval nor a range of integers. "
                "Choose among its values with binary variables."
            )
        by_domain[key] = variable.is_integer(), *variable.domain.bounds()
    domains = np.array(list(by_domain.values()), float).reshape(-1, 3)
    position = {key: j for j, key in enumerate(by_domain)}
    is_integer, domain_lb, domain_ub = domains[np.fromiter(map(position.__getitem__, domain_ids), int)].T
    integer, (lb, ub) = is_integer > 0, _declared_bounds(variables)
    lb, ub = with_infinite_limits(np.fmax(lb, domain_lb), np.fmin(ub, domain_ub))
    # A bound that misses an integer only by rounding error still admits that integer.
    lb = np.where(integer, np.ceil(lb - FEASIBILITY_TOL), lb)
    ub = np.where(integer, np.floor(ub + FEASIBILITY_TOL), ub)
    start = np.array([variable.value for variable in variables], float)
    # Adding zero turns -0.0 into 0.0.
    return lb + 0.0, ub + 0.0, integer, np.where(np.isfinite(start), start, np.nan)


def _declared_bounds(variables: list[VarData]) -> tuple[Array, Array]:
    """Return the bounds that were set on the variables. Plain numbers are read directly, which is far faster."""
    pairs = [
        (v._lb, v._ub)
        if v._lb.__class__ in _PLAIN_BOUND_TYPES and v._ub.__class__ in _PLAIN_BOUND_TYPES
        else body_and_limits(v)[1:]
        for v in variables
    ]
    lb, ub = np.array(pairs, float).reshape(-1, 2).T
    # Pyomo's own checks name a variable whose bound is NaN, or is infinite on the wrong side.
    for j in np.flatnonzero((lb == np.inf) | (ub == -np.inf)).tolist():
        body_and_limits(variables[j])
    for bound, values in enumerate((lb, ub)):
        for j in np.flatnonzero(np.isnan(values)).tolist():
            if pairs[j][bound] is not None:
                body_and_limits(variables[j])
    return np.where(np.isnan(lb), -np.inf, lb), np.where(np.isnan(ub), np.inf, ub)


def _labels(
    layout: Layout, variables: list[VarData], constraints: list[ConstraintForm], signs: Array, reader: FormReader
) -> Labels:
    """Collect the user's names, the objectives' senses, and the order in which the variables were declared."""
    return Labels(
        players=[player.name for player in layout.players] + full_names([m.component for m in layout.markets]),
        variables=full_names(variables),
        constraints=full_names([constraint.component for constraint in constraints]),
        signs=signs,
        order=np.array([reader.columns[id(variable)] for variable in layout.variables], int),
        internal=tuple(reader.columns[id(v)] for group in layout.piecewise_variables.values() for v in group),
    )
