"""Reads a Pyomo model as a game. The model is not changed."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, takewhile

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import ALWAYS_DENSE_VARIABLES, Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Form, FormReader, Node
from pyomo_gnep.games.arrays import QuadraticGame, require_unchanged
from pyomo_gnep.games.constraints import SHARED
from pyomo_gnep.games.costs import Costs
from pyomo_gnep.games.game import Game, Labels
from pyomo_gnep.games.markets import Markets
from pyomo_gnep.modeling.components.layout import Layout, Player, find_layout, names
from pyomo_gnep.modeling.components.markets import Market
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .coefficients import as_costs, quadratic_costs, smooth_parts
from .constraints import Row, added_rows, assembled, bounds_of_defined, read_form, read_row, switched_rows, with_bounds
from .defined_values import DefinedVariables
from .definitions import define_unowned

RECURSION_LIMIT = 15_000  # a state that is carried through the periods as an expression nests deeply
DENSE_SHARE = 0.1  # a game with at least this share of all possible quadratic terms is faster stored dense

_FREE = pyo.Var()
_FREE.construct()


@dataclass(frozen=True, eq=False)
class Reading:
    """A game, and the components that its variables and rows came from."""

    model: BlockData
    game: Game
    variables: list[VarData]  # by column
    constraints: list[ConstraintData | None]  # by row; None for the bounds or the domain of a defined variable
    objectives: list[ObjectiveData]  # by player
    defined: DefinedVariables
    definitions: list[ConstraintData]  # the equalities that define those variables
    reader: FormReader
    layout: Layout
    constraint_forms: list[Row]
    parameter_values: Array = field(
        default_factory=lambda: np.zeros(0)
    )  # parameters that the reader has and the game has not
    recording: Callable[[Array], Array | None] | None = None  # a quick way to evaluate the model; see recording.py

    def with_parameters(self, x: Array) -> Array:
        """The value of each of the reader's own columns."""
        return np.concatenate([x[: self.game.prices.start], self.parameter_values, x[self.game.prices]])


def read(game_or_model: Game | BlockData) -> tuple[Game, Reading | None]:
    """The game and, if it came from a model, the reading of that."""
    if isinstance(game_or_model, QuadraticGame):
        require_unchanged(game_or_model)
    if isinstance(game_or_model, Game):
        return game_or_model, None
    reading = read_model(game_or_model)
    return reading.game, reading


@contextmanager
def deep_recursion() -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, RECURSION_LIMIT))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


@deep_recursion()
def read_model(model: BlockData, parameters: Sequence[Node] = (), keeps_products: bool = False) -> Reading:
    """The parameters, which are mutable Params or fixed Vars, become the variables of a last player with no cost."""
    with PauseGC():  # reading makes no cycles, and each collection would walk the whole model
        return _read_model(model, parameters, keeps_products)


def unexpanded_costs(reading: Reading) -> Costs:
    """The same costs, with no product multiplied out."""
    parameters = reading.layout.players[-1].variables if reading.game.has_leader else ()
    return read_model(reading.model, parameters, keeps_products=True).game.costs


def _read_model(model: BlockData, parameters: Sequence[Node], keeps_products: bool) -> Reading:
    layout = find_layout(model)
    if parameters:
        (indifferent := pyo.Objective(expr=0.0)).construct()
        layout.players.append(Player("the parameters", indifferent, list(parameters)))
    variables = [variable for player in layout.players for variable in player.variables]
    variables += [market.price for market in layout.markets]
    reader = FormReader({id(variable): column for column, variable in enumerate(variables)}, _stranger)
    reader.parameters = set(map(id, parameters))
    made = define_unowned(layout, reader)
    objectives = []
    for player in layout.players:
        objectives.append(read_form(player.objective, player.objective.expr, reader))
        if objectives[-1].nonlinear:
            break  # they are all read again below, as they are written
    defined = DefinedVariables(layout.unowned, reader)
    rows = [read_row(c, owner, reader) for c, owner in layout.constraints if id(c) not in made.used]
    rows += bounds_of_defined(layout, reader)
    rows += [Row(c, read_form(c, root, reader), 0.0, math.inf, SHARED, is_written=False) for c, root in made.conditions]
    rows = [row for row in rows if row.lower > -math.inf or row.upper < math.inf]
    lb, ub, integer, start = domains(variables)
    markets = limit_prices(layout.markets, lb, ub)
    n, sizes = len(variables), [len(player.variables) for player in layout.players] + [1] * len(markets)
    rows += [row for own in layout.disjunctions for row in added_rows(own.component, own.owner, own.plain_rows, reader)]
    if layout.sos_constraints or layout.disjunctions:
        rows += switched_rows(layout, [row for row in rows if row.form.is_affine], reader, sizes, lb, ub)
    linear = [row for row in rows if row.form.is_affine]
    curved = [row for row in rows if not row.form.is_affine]
    rows = linear + curved

    signs = np.array([float(player.objective.sense) for player in layout.players] + [m.sign for m in layout.markets])
    conditions = list(takewhile(lambda form: form.is_affine, (_condition(m, reader) for m in layout.markets)))
    if keeps_products or any(form.nonlinear for form in objectives) or len(conditions) < len(markets):
        reader.keep_products()
        objectives = [read_form(player.objective, player.objective.expr, reader) for player in layout.players]
        conditions += [_condition(market, reader) for market in layout.markets[len(conditions) :]]
    terms = sum(len(form.quadratic) for form in objectives) + sum(len(form.linear) for form in conditions)
    as_dense = n <= ALWAYS_DENSE_VARIABLES or terms >= DENSE_SHARE * n * n
    smooth_costs, curved_rows = smooth_parts(
        [(player.objective, form) for player, form in zip(layout.players, objectives)],
        [(market.component, form) for market, form in zip(layout.markets, conditions)],
        [(row.component, row.form) for row in curved],
        reader,
        sizes,
        signs,
        as_dense,
    )
    constraints = assembled(rows, reader, as_dense, curved_rows)
    costs = smooth_costs or quadratic_costs(
        objectives + as_costs(conditions, reader), reader.aggregate_matrix(), sizes, signs, as_dense
    )
    labels = _labels(layout, variables, rows, signs, reader)
    game = Game(sizes, costs, lb, ub, integer, constraints, labels, start, markets=markets, has_leader=bool(parameters))
    return Reading(
        model,
        game,
        variables,
        [row.component if row.is_written else None for row in rows],
        [player.objective for player in layout.players],
        defined,
        [c for c, _ in layout.constraints if id(c) in made.used],
        reader,
        layout,
        rows,
    )


def limit_prices(markets: list[Market], lb: Array, ub: Array) -> Markets:
    """Narrows the bounds of the prices, which are the last variables, in place."""
    low, high, least, most = np.array([market.limits + market.bounds for market in markets]).reshape(-1, 4).T
    prices = slice(len(lb) - len(markets), len(lb))
    lb[prices], ub[prices] = np.max([lb[prices], low, least], axis=0), np.min([ub[prices], high, most], axis=0)
    return Markets(np.isfinite(low) & (lb[prices] == low), np.isfinite(high) & (ub[prices] == high))


def _condition(market: Market, reader: FormReader) -> Form:
    form = read_form(market.component, market.imbalance[0], reader)
    form.add(read_form(market.component, market.imbalance[1], reader), -1.0)
    return form


def _stranger(variable: VarData) -> ModelError:
    return ModelError(f"the variable {variable.name} has no owner in this model. Attach it to a player, or fix it")


def domains(variables: list[VarData]) -> tuple[Array, Array, Array, Array]:
    """The bounds, which are integers, and the values. A Param is taken for a variable with no bounds."""
    variables = [variable if variable.ctype is pyo.Var else _FREE for variable in variables]
    kinds: dict[int, bool] = {}
    for variable in variables:
        if id(variable.domain) not in kinds:
            kinds[id(variable.domain)] = variable.is_integer()
            if not variable.is_integer() and not variable.is_continuous():
                raise ModelError(
                    f"The domain of {variable.name} is neither an interval nor a range of integers. "
                    "Choose among its values with binary variables."
                )
    integer = np.array([kinds[id(variable.domain)] for variable in variables], bool)
    lb, ub = (
        np.fromiter(chain.from_iterable(with_bounds(variable)[1:] for variable in variables), float).reshape(-1, 2).T
    )
    # An integer's bound that misses a whole number by rounding error still admits it.
    lb = np.where(integer, np.ceil(lb - FEASIBILITY_TOL), lb)
    ub = np.where(integer, np.floor(ub + FEASIBILITY_TOL), ub)
    start = np.array([variable.value for variable in variables], float)
    return lb + 0.0, ub + 0.0, integer, np.where(np.isfinite(start), start, np.nan)  # adding zero turns -0.0 into 0.0


def _labels(layout: Layout, variables: list[VarData], rows: list[Row], signs: Array, reader: FormReader) -> Labels:
    return Labels(
        players=[player.name for player in layout.players] + names([market.component for market in layout.markets]),
        variables=names(variables),
        constraints=names([row.component for row in rows]),
        signs=signs,
        order=np.array([reader.columns[id(variable)] for variable in layout.variables], int),
    )
