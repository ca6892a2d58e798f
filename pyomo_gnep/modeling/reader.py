"""Reads a Pyomo model as a game. The model is not changed."""

import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain, takewhile

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import SMALL, Array
from pyomo_gnep.algebra.precision import FEASIBILITY
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Form, FormReader, Node
from pyomo_gnep.games.curved_rows import CurvedRows
from pyomo_gnep.games.game import Game, Labels
from pyomo_gnep.games.markets import Markets
from pyomo_gnep.games.rows import SHARED, Rows
from pyomo_gnep.games.scaling import implied_bounds

from .coefficients import as_costs, linear_matrix, quadratic_costs, smooth_parts
from .conditions import is_data, number
from .definitions import blaming, define_outsiders
from .layout import Layout, find_layout, names
from .markets import Market
from .ordered_sets import Bounded

RECURSION_LIMIT = 15_000  # a state that is carried through the periods as an expression nests deeply
PROPAGATIONS = 3  # rounds in which rows pass bounds on
DENSE_SHARE = 0.1  # a game with at least this share of all possible quadratic terms is faster stored dense


@dataclass(frozen=True, eq=False)
class Reading:
    """A game, and the components that its variables and rows came from."""

    game: Game
    variables: list[VarData]  # by column
    constraints: list[ConstraintData | None]  # by row; None for the bounds or the domain of a defined variable
    objectives: list[ObjectiveData]  # by player
    defined: list[tuple[VarData, Form]]
    definitions: list[ConstraintData]  # the equalities that define those variables
    reader: FormReader
    layout: Layout


@dataclass(frozen=True, eq=False)
class _Row:
    component: ComponentData
    form: Form
    lower: float
    upper: float
    owner: int
    is_written: bool = True  # as a constraint of the model


def read(game_or_model: Game | BlockData) -> tuple[Game, Reading | None]:
    """The game and, if it came from a model, the reading of that."""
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
def read_model(model: BlockData) -> Reading:
    with PauseGC():  # reading makes no cycles, and each collection would walk the whole model
        return _read_model(model)


def _read_model(model: BlockData) -> Reading:
    layout = find_layout(model)
    variables = [variable for player in layout.players for variable in player.variables]
    variables += [market.price for market in layout.markets]
    reader = FormReader({id(variable): column for column, variable in enumerate(variables)}, _stranger)
    made = define_outsiders(layout, reader)
    objectives = []
    for player in layout.players:
        objectives.append(_form(player.objective, player.objective.expr, reader))
        if objectives[-1].curved:
            break  # they are all read again below, as they are written
    defined = [(variable, reader.definitions[id(variable)]) for variable in layout.outsiders]
    rows = [_row(c, owner, reader) for c, owner in layout.constraints if id(c) not in made.used]
    rows += _bounds_of_defined(layout, reader)
    rows += [_Row(c, _form(c, root, reader), 0.0, math.inf, SHARED, is_written=False) for c, root in made.conditions]
    rows = [row for row in rows if row.lower > -math.inf or row.upper < math.inf]
    lb, ub, integer, start = _domains(variables)
    markets = _limit_prices(layout.markets, lb, ub)
    n, sizes = len(variables), [len(player.variables) for player in layout.players] + [1] * len(markets)
    rows += [
        row for own in layout.alternatives for row in _added_rows(own.component, own.owner, own.plain_rows, reader)
    ]
    if layout.ordered_sets or layout.alternatives:
        rows += _switched_rows(layout, [row for row in rows if row.form.is_affine], reader, sizes, lb, ub)
    linear = [row for row in rows if row.form.is_affine]
    curved = [row for row in rows if not row.form.is_affine]
    rows = linear + curved

    signs = np.array([float(player.objective.sense) for player in layout.players] + [m.sign for m in layout.markets])
    conditions = list(takewhile(lambda form: form.is_affine, (_condition(m, reader) for m in layout.markets)))
    if any(form.curved for form in objectives) or len(conditions) < len(markets):
        reader.keep_products()
        objectives = [_form(player.objective, player.objective.expr, reader) for player in layout.players]
        conditions += [_condition(market, reader) for market in layout.markets[len(conditions) :]]
    terms = sum(len(form.quadratic) for form in objectives) + sum(len(form.linear) for form in conditions)
    as_dense = n <= SMALL or terms >= DENSE_SHARE * n * n
    smooth_costs, curved_rows = smooth_parts(
        [(player.objective, form) for player, form in zip(layout.players, objectives)],
        [(market.component, form) for market, form in zip(layout.markets, conditions)],
        [(row.component, row.form) for row in curved],
        reader,
        sizes,
        signs,
        as_dense,
    )
    constraints = _constraints(rows, reader, as_dense, curved_rows)
    costs = smooth_costs or quadratic_costs(
        objectives + as_costs(conditions, reader), reader.aggregate_matrix(), sizes, signs, as_dense
    )
    labels = _labels(layout, variables, rows, signs, reader)
    game = Game(sizes, costs, lb, ub, integer, constraints, labels, start, markets=markets)
    return Reading(
        game,
        variables,
        [row.component if row.is_written else None for row in rows],
        [player.objective for player in layout.players],
        defined,
        [c for c, _ in layout.constraints if id(c) in made.used],
        reader,
        layout,
    )


def _constraints(rows: list[_Row], reader: FormReader, as_dense: bool, curved: CurvedRows | None = None) -> Rows:
    constants = np.array([row.form.constant for row in rows])
    return Rows(
        linear_matrix([row.form.linear for row in rows if row.form.is_affine], reader, as_dense),
        _less(np.array([row.lower for row in rows]), constants),
        _less(np.array([row.upper for row in rows]), constants),
        np.array([row.owner for row in rows], int),
        curved,
        np.array([row.form.from_fixed for row in rows]),
    )


def _bounds_of_defined(layout: Layout, reader: FormReader) -> list[_Row]:
    """They bind the players. So one that only repeats a market's condition, as that of a surplus does, is left out."""
    rows = {id(variable): replace(_row(variable, SHARED, reader), is_written=False) for variable in layout.outsiders}
    for market in layout.markets if rows else ():
        (first, second), (low, high) = market.imbalance, market.limits
        # The imbalance can be below zero only at an upper limit, and above it only at a lower one.
        can_fall, can_rise = (high < math.inf, low > -math.inf)[:: int(market.sign)]
        for variable, limit, is_above, is_below in (
            (first, second, not can_fall, not can_rise),
            (second, first, not can_rise, not can_fall),
        ):
            if id(variable) in rows and is_data(limit):
                row, value = rows[id(variable)], number(limit, 0.0, market.component)
                lower = -math.inf if is_above and row.lower <= value else row.lower
                rows[id(variable)] = replace(
                    row, lower=lower, upper=math.inf if is_below and row.upper >= value else row.upper
                )
    return list(rows.values())


def _limit_prices(markets: list[Market], lb: Array, ub: Array) -> Markets:
    """Narrows the bounds of the prices, which are the last variables, in place."""
    low, high, least, most = np.array([market.limits + market.bounds for market in markets]).reshape(-1, 4).T
    prices = slice(len(lb) - len(markets), len(lb))
    lb[prices], ub[prices] = np.max([lb[prices], low, least], axis=0), np.min([ub[prices], high, most], axis=0)
    return Markets(np.isfinite(low) & (lb[prices] == low), np.isfinite(high) & (ub[prices] == high))


def _condition(market: Market, reader: FormReader) -> Form:
    form = _form(market.component, market.imbalance[0], reader)
    form.add(_form(market.component, market.imbalance[1], reader), -1.0)
    return form


def _added_rows(component: ComponentData, owner: int, rows: Iterable[Bounded], reader: FormReader) -> list[_Row]:
    return [_Row(component, _form(component, body, reader), low, high, owner, False) for body, low, high in rows]


def _switched_rows(
    layout: Layout, linear: list[_Row], reader: FormReader, sizes: list[int], lb: Array, ub: Array
) -> list[_Row]:
    """A switch needs the range of what it switches, which the linear rows often imply, as those of a Piecewise do."""
    owner, constraints = np.repeat(np.arange(len(sizes)), sizes), _constraints(linear, reader, as_dense=False)
    for _ in range(PROPAGATIONS):
        lb, ub = implied_bounds(constraints, owner, lb, ub)
    bounds = {key: (float(lb[column]), float(ub[column])) for key, column in reader.columns.items()}

    def largest(quantity: Node) -> float:
        form = reader.read(quantity)
        ends = (value * (ub if value > 0 else lb)[i] for i, value in reader.expanded(form.linear).items() if value)
        return float(form.constant + sum(ends)) if form.is_affine else math.inf

    rows = []
    for chosen in layout.ordered_sets:
        rows += _added_rows(chosen.component, chosen.owner, chosen.rows(bounds), reader)
    # Big-M rows suit HiGHS, and products suit the cases into which any other player is split.
    objectives = {own.owner: layout.players[own.owner].objective for own in layout.alternatives}
    costs = {k: _form(objective, objective.expr, reader) for k, objective in objectives.items()}
    is_simple = {k: not cost.curved and all(i == j for i, j in cost.quadratic) for k, cost in costs.items()}
    for own in layout.alternatives:
        switched = own.switched_rows(largest if is_simple[own.owner] else lambda _: math.inf)
        rows += _added_rows(own.component, own.owner, switched, reader)
    return rows


def _stranger(variable: VarData) -> ModelError:
    return ModelError(f"the variable {variable.name} has no owner in this model. Attach it to a player, or fix it")


def _form(component: ComponentData, expression: Node, reader: FormReader) -> Form:
    with blaming(component):
        form = reader.read(expression)
        if not form.is_finite:
            raise ModelError("it has a NaN or infinite coefficient. Replace that with a finite number")
    return form


def _row(component: ConstraintData | VarData, owner: int, reader: FormReader) -> _Row:
    body, lower, upper = _bounded(component)
    return _Row(component, _form(component, body, reader), lower, upper, owner)


def _bounded(component: ConstraintData | VarData) -> tuple[Node, float, float]:
    """A variable, or the body of a constraint, with its bounds."""
    try:
        if component.is_variable_type():
            body, (lower, upper) = component, component.bounds
        else:
            lower, body, upper = component.to_bounded_expression(evaluate_bounds=True)
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (ValueError, TypeError, ArithmeticError) as error:
        cause = " ".join(str(error).split())
        raise ModelError(f"A bound of {component.name} has no usable value. Give it one. ({cause})") from None
    if not (lower < math.inf and upper > -math.inf):
        raise ModelError(f"{component.name} has the bounds ({lower}, {upper}). Give finite numbers, or None.")
    return body, lower, upper


def _less(limits: Array, constants: Array) -> Array:
    """The difference of the decimals as they were written: 1000.3 − 1000.2 is 0.1, where floats give less."""
    differences = limits - constants
    for i in np.flatnonzero(np.abs(differences) < np.abs(constants) / 2).tolist():
        differences[i] = Decimal(repr(float(limits[i]))) - Decimal(repr(float(constants[i])))
    return differences


def _domains(variables: list[VarData]) -> tuple[Array, Array, Array, Array]:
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
    lb, ub = np.fromiter(chain.from_iterable(_bounded(variable)[1:] for variable in variables), float).reshape(-1, 2).T
    # An integer's bound that misses a whole number by rounding error still admits it.
    lb = np.where(integer, np.ceil(lb - FEASIBILITY), lb)
    ub = np.where(integer, np.floor(ub + FEASIBILITY), ub)
    start = np.array([variable.value for variable in variables], float)
    return lb + 0.0, ub + 0.0, integer, np.where(np.isfinite(start), start, np.nan)  # adding zero turns -0.0 into 0.0


def _labels(layout: Layout, variables: list[VarData], rows: list[_Row], signs: Array, reader: FormReader) -> Labels:
    return Labels(
        players=[player.name for player in layout.players] + names([market.component for market in layout.markets]),
        variables=names(variables),
        rows=names([row.component for row in rows]),
        signs=signs,
        order=np.array([reader.columns[id(variable)] for variable in layout.variables], int),
    )
