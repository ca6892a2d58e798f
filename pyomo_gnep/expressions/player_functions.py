"""An expression as one player sees it: a function of its own variables, and of parameters that the rivals set."""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import Matrix, assemble

from .symbolic import column, columns_in


@dataclass(frozen=True, eq=False)
class PlayerFunction:
    """An expression as one player sees it: `function(own variables, rivals @ x)`."""

    function: Compiled
    rivals: Matrix


def player_function(expression: Symbolic, z: list[Symbolic], aggregates: Matrix, own: slice) -> PlayerFunction:
    """Separate the player's variables from everything else in an expression of z = (x, aggregates @ x)."""
    n = aggregates.shape[1]
    others = [index for index in columns_in(expression) if not own.start <= index < own.stop]
    y, p = column(z[own]), ca.SX.sym("p", len(others))
    replacements = []
    rows, columns, values = [], [], []
    for row, index in enumerate(others):
        variables, weights = np.array([index]), np.ones(1)
        if index >= n:
            stored = slice(*aggregates.indptr[index - n : index - n + 2])
            variables, weights = aggregates.indices[stored], aggregates.data[stored]
        mine = (own.start <= variables) & (variables < own.stop)
        replacements.append(sum((float(w) * z[i] for i, w in zip(variables[mine], weights[mine])), p[row]))
        rows.append(np.full((~mine).sum(), row))
        columns.append(variables[~mine])
        values.append(weights[~mine])
    if not others:
        return PlayerFunction(ca.Function("own", [y, p], [expression]), np.zeros((0, n)))
    expression = ca.substitute(expression, column([z[index] for index in others]), column(replacements))
    shape = len(others), n
    rivals = assemble(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), shape, as_dense=False)
    return PlayerFunction(ca.Function("own", [y, p], [ca.densify(expression)]), rivals)
