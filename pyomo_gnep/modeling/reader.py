"""Reads a Pyomo model as a game. The model is not changed."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain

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
from pyomo_gnep.games.rows import SHARED, Rows
from pyomo_gnep.games.scaling import implied_bounds

from .coefficients import linear_matrix, quadratic_costs, smooth_parts
from .definitions import blaming, define_outsiders
from .layout import Layout, find_layout, names
from .ordered_sets import OrderedSet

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
    ordered_sets: list[OrderedSet]

    def completed(self, x: Array) -> Array:
        """The point, with the switches of the ordered sets put to suit their members."""
        x, columns = x.copy(), self.reader.columns
        for chosen in (chosen for chosen in self.ordered_sets if chosen.switches):
            values = np.array([x[columns[id(v)]] if id(v) in columns else v.value for v in chosen.members], float)
            x[[columns[id(switch)] for switch in chosen.switches]] = chosen.switch_values(values)
        return x


@dataclass(frozen=True, eq=False)
class _Row:
    component: ConstraintData | VarData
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
    reader = FormReader({id(variable): column for column, variable in enumerate(variables)}, _stranger)
    made = define_outsiders(layout, reader)
    objectives = []
    for player in layout.players:
        objectives.append(_form(player.objective, player.objective.expr, reader))
        if objectives[-1].curved:
            break  # they are all read again below, as they are written
    defined = [(variable, reader.definitions[id(variable)]) for variable in layout.outsiders]
    rows = [_row(c, owner, reader) for c, owner in layout.constraints if id(c) not in made.used]
    rows += [replace(_row(variable, SHARED, reader), is_written=False) for variable in layout.outsiders]
    rows += [_Row(c, _form(c, root, reader), 0.0, math.inf, SHARED, is_written=False) for c, root in made.conditions]
    rows = [row for row in rows if row.lower > -math.inf or row.upper < math.inf]
    lb, ub, integer, start = _domains(variables)
    n, sizes = len(variables), [len(player.variables) for player in layout.players]
    if layout.ordered_sets:
        rows += _rows_of_sets(layout, [row for row in rows if row.form.is_affine], reader, lb, ub)
    linear = [row for row in rows if row.form.is_affine]
    curved = [row for row in rows if not row.form.is_affine]
    rows = linear + curved

    signs = np.array([float(player.objective.sense) for player in layout.players])
    if objectives[-1].curved:
        reader.keep_products()
        objectives = [_form(player.objective, player.objective.expr, reader) for player in layout.players]
    as_dense = n <= SMALL or sum(len(form.quadratic) for form in objectives) >= DENSE_SHARE * n * n
    smooth_costs, curved_rows = smooth_parts(
        [(player.objective, form) for player, form in zip(layout.players, objectives)],
        [(row.component, row.form) for row in curved],
        reader,
        sizes,
        signs,
        as_dense,
    )
    constraints = _constraints(rows, reader, as_dense, curved_rows)
    costs = smooth_costs or quadratic_costs(objectives, reader.aggregate_matrix(), sizes, signs, as_dense)
    game = Game(sizes, costs, lb, ub, integer, constraints, _labels(layout, variables, rows, signs, reader), start)
    return Reading(
        game,
        variables,
        [row.component if row.is_written else None for row in rows],
        [player.objective for player in layout.players],
        defined,
        [c for c, _ in layout.constraints if id(c) in made.used],
        reader,
        layout.ordered_sets,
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


def _rows_of_sets(layout: Layout, linear: list[_Row], reader: FormReader, lb: Array, ub: Array) -> list[_Row]:
    """A switch needs its member's bounds, which the linear rows often imply, as those of a Piecewise do."""
    owner = np.repeat(np.arange(len(layout.players)), [len(player.variables) for player in layout.players])
    constraints = _constraints(linear, reader, as_dense=False)
    for _ in range(PROPAGATIONS):
        lb, ub = implied_bounds(constraints, owner, lb, ub)
    bounds = {key: (float(lb[column]), float(ub[column])) for key, column in reader.columns.items()}
    return [
        _Row(chosen.component, _form(chosen.component, body, reader), lower, upper, chosen.owner, is_written=False)
        for chosen in layout.ordered_sets
        for body, lower, upper in chosen.rows(bounds)
    ]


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
        players=[player.name for player in layout.players],
        variables=names(variables),
        rows=names([row.component for row in rows]),
        signs=signs,
        order=np.array([reader.columns[id(variable)] for variable in layout.variables], int),
    )
