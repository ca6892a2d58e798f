"""The feasible directions of the user's sets, complementarity conditions and piecewise-linear functions at a point.

The game carries these by binary variables and big-M constraints, and a `Piecewise` brings variables of its own. With
those binaries fixed, a player seems unable to pass a breakpoint, and a big-M can take the multiplier of a capacity. So
the multipliers are computed from the convex hull of the user's own tangent cone instead. That is strong stationarity
(Scheel and Scholtes, 2000), and does not depend on the reformulation:

- A member of a special ordered set is fixed at zero only if it is too far from the nonzero members to join them.
- One side of a complementarity condition is fixed at its limit only if the other side is not at its own.
- A `Piecewise` lets (x, y) move along each segment through the point, and away from the graph if it is an inequality.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.piecewise import Bound, PiecewiseData
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Matrix, dense
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.evaluation import Evaluation
from pyomo_gnep.thresholds import ACTIVE_TOL, SOLVE_ERROR

from .tolerance import Tolerances
from .verdict import Verdict


@dataclass(frozen=True, eq=False)
class TangentCone:
    """How the user's feasible directions d differ from those of the game with its integers fixed.

    Attributes:
        is_replaced: A mask of the game's constraints that do not restrict d.
        is_fixed: A mask of the variables that have no stationarity condition.
        normals: The further restrictions, normals @ d ≤ 0, each on the variables of one player.
    """

    is_replaced: Array
    is_fixed: Array
    normals: Matrix


def tangent_cone(reading: Reading | None, tolerances: Tolerances, verdict: Verdict) -> TangentCone | None:
    """Return the cone at the verdict's point, or None if the model has nothing that is reformulated."""
    game = tolerances.game
    if reading is None or not (game.integer & ~game.labels.is_essential).any():
        return None
    layout, column_of = reading.layout, {id(variable): i for i, variable in enumerate(reading.variables)}
    is_fixed, is_replaced = np.zeros(game.n, bool), np.zeros(len(game.constraints), bool)
    rows, columns = game.constraints.sparsity

    def constraints_with(variables: list[Node]) -> Array:
        return np.unique(rows[np.isin(columns, [column_of[id(variable)] for variable in variables])])

    x, size = verdict.x * game.units.variables, verdict.tolerance.size * game.units.variables
    value = Evaluation.at(reading, x).value
    for sos in layout.sos_constraints:
        is_replaced[constraints_with(sos.indicators)] = True
        members = {j: column_of[id(member)] for j, member in enumerate(sos.members) if id(member) in column_of}
        limits = [ACTIVE_TOL * size[members[j]] if j in members else 0.0 for j in range(len(sos.members))]
        nonzero = [j for j, member in enumerate(sos.members) if abs(value(member)) > limits[j]]
        for j, i in members.items() if sos.indicators and nonzero else ():
            is_fixed[i] |= max(j, nonzero[-1]) - min(j, nonzero[0]) >= sos.component.level

    indicators = [indicator for disjunctions in layout.disjunctions for indicator in disjunctions.indicators]
    if indicators:
        is_replaced[constraints_with(indicators)] = True
        is_replaced[_binding_sides(tolerances, verdict, np.array([column_of[id(s)] for s in indicators]))] = False

    normals = [sparse.csr_array((0, game.n))]
    reader_columns = np.array([reading.reader.columns[id(variable)] for variable in reading.variables])
    constraints_in = defaultdict(list)
    for r, constraint in enumerate(reading.constraints):
        constraints_in[None if constraint is None else constraint.parent_block()].append(r)
    for block, internal in layout.piecewise_variables.items():
        player = game.owner[column_of[id(internal[0])]]
        gradients = [_gradient(reading, variable, reader_columns) for variable in block.referenced_variables()]
        if gradients[0] is None or gradients[1] is None:
            continue
        is_fixed[[column_of[id(variable)] for variable in internal]] = True
        is_replaced[constraints_in[block]] = True
        for normal in _piecewise_normals(block, *map(value, block.referenced_variables())):
            row = normal @ np.array(gradients) * game.units.variables * (game.owner == player)
            normals.append(sparse.csr_array(row[None]))
    matrix = sparse.vstack(normals, format="csr")
    return TangentCone(is_replaced, is_fixed, dense(matrix) if game.is_dense else matrix)


def _binding_sides(tolerances: Tolerances, verdict: Verdict, indicators: Array) -> Array:
    """Return the constraints that keep one side of a disjunction at its limit, because the other side is not.

    That is so where flipping the indicator makes the point infeasible. Its constraint that then holds is the one.
    """
    constraints, flipped = tolerances.game.constraints, verdict.x.copy()
    flipped[indicators] = 1 - flipped[indicators]
    violated = tolerances.at(flipped, verdict.gradient).violated_constraints(constraints.values(flipped))
    rows, columns = constraints.sparsity
    needed = np.intersect1d(columns[np.isin(rows, violated)], indicators)
    return np.setdiff1d(rows[np.isin(columns, needed)], violated)


def _gradient(reading: Reading, variable: Node, reader_columns: Array) -> Array | None:
    """Return a Var's gradient in the game's variables, or None if an equality defines it as a nonlinear function."""
    form, gradient = reading.reader.read(variable), np.zeros(len(reading.reader.columns))
    linear = reading.reader.expanded(form.linear)
    gradient[list(linear)] = list(linear.values())
    return gradient[reader_columns] if form.is_affine else None


def _piecewise_normals(block: PiecewiseData, x: float, y: float) -> list[Array]:
    """Return vectors that generate the cone {v : v'r ≤ 0 for each feasible direction r} in the plane of (x, y).

    Each generator is perpendicular or opposite to one of the directions.
    """
    points = np.array([[*map(pyo.value, block._domain_pts)], [*map(pyo.value, block._range_pts)]], float).T
    extent = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    points = (points - (x, y)) / extent
    up = np.array([0.0, 1.0])
    away = {Bound.Lower: [up], Bound.Upper: [-up], Bound.Equal: []}[block._bound_type]
    directions = _directions_along(points, on_graph=True) or [*_directions_along(points, on_graph=False), up, -up]
    # Where the variable's own bound ends the graph, the multiplier is that bound's.
    variable = block.referenced_variables()[0]
    if any(bound is not None and abs(x - bound) <= ACTIVE_TOL * extent[0] for bound in variable.bounds):
        directions += [-direction for direction in directions if direction[0]]
    directions += away
    candidates = [v for r in directions for v in (-r, np.array([r[1], -r[0]]), np.array([-r[1], r[0]]))]
    return [v / extent for v in candidates if all(v @ r <= SOLVE_ERROR for r in directions)]


def _directions_along(points: Array, on_graph: bool) -> list[Array]:
    """Return the unit directions from the origin along the segments that contain it, or else that span its x."""
    directions = []
    for start, end in pairwise(points):
        step = (end - start) * (1.0, 1.0 * on_graph)
        if not (length := np.linalg.norm(step)):
            continue
        unit = step / length
        before, after, distance = -start @ unit, end @ unit, abs(start[0] * unit[1] - start[1] * unit[0])
        if min(before, after) >= -ACTIVE_TOL and (distance <= ACTIVE_TOL or not on_graph):
            directions += [unit] * int(after > ACTIVE_TOL) + [-unit] * int(before > ACTIVE_TOL)
    return directions
