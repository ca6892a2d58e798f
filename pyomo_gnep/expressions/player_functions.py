"""An expression as one player sees it: a function of its own variables y, and of parameters p that its rivals set.

This is the form in which a game hands a cost or a constraint to the code that finds best responses. The game's
expressions are written in z = (x, aggregates @ x), where x holds all players' variables and an *aggregate* is a long
linear sum, such as a market's total output. Each entry of z that occurs, other than the player's own variables, gets
one parameter. An aggregate becomes the player's own terms plus one parameter for the rest, so p stays short however
many rivals there are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble

from .functions import Symbols
from .rounded import Rounded
from .symbolic import column, columns_in

Offsets = Callable[[Array], Rounded]


@dataclass(frozen=True, eq=False)
class PlayerFunction:
    """An expression whose value at the point x is `function(y, rivals @ x)`, where y is the player's part of x.

    If it has `offsets`, some parameters are nonlinear in the rivals' variables, and `offsets(x)` is added to them.
    """

    function: Compiled
    rivals: Matrix
    offsets: Offsets | None = None


def player_function(
    expression: Symbolic, z: "list[Symbolic] | Symbols", aggregates: Matrix, own: slice, others: list[int] | None = None
) -> PlayerFunction:
    """Rewrite an expression in the symbols z as a function of the variables x[own] and of parameters.

    The symbols with the indices `others`, which lie beyond z, become the first parameters, with rows of zeros.
    """
    n, size = aggregates.shape[1], sum(aggregates.shape)
    other_columns = [index for index in columns_in(expression) if not own.start <= index < own.stop and index < size]
    other_columns = (others or []) + other_columns
    y, p = column(z[own]), ca.SX.sym("p", len(other_columns))
    replacements = []
    rows, columns, values = [], [], []
    for row, index in enumerate(other_columns):
        variables, weights = np.array([index]), np.ones(1)
        if index >= size:
            variables, weights = variables[:0], weights[:0]
        elif index >= n:
            # This entry of z is an aggregate, so its variables and weights are a row of the CSR matrix.
            stored = slice(*aggregates.indptr[index - n : index - n + 2])
            variables, weights = aggregates.indices[stored], aggregates.data[stored]
        is_own = (own.start <= variables) & (variables < own.stop)
        own_terms = (float(weight) * z[i] for i, weight in zip(variables[is_own], weights[is_own]))
        replacements.append(sum(own_terms, p[row]))
        rows.append(np.full((~is_own).sum(), row))
        columns.append(variables[~is_own])
        values.append(weights[~is_own])
    if not other_columns:
        return PlayerFunction(ca.Function("own", [y, p], [expression]), np.zeros((0, n)))
    expression = ca.substitute(expression, column([z[index] for index in other_columns]), column(replacements))
    shape = len(other_columns), n
    rivals = assemble(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), shape, as_dense=False)
    return PlayerFunction(ca.Function("own", [y, p], [ca.densify(expression)]), rivals)
