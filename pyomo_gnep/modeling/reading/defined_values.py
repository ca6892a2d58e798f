"""Recover the values of the defined variables from a point of the game.

A defined variable has no owner, and is determined by equalities, as a price is by an inverse demand curve. It is
substituted out when the model is read, so the game does not contain it. Its definition is a function of z = (x, Wx).
Each row of W is an *aggregate*: a long linear sum that is kept as one extra variable.
"""

from functools import cached_property

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import ALWAYS_DENSE_VARIABLES, Array, Matrix, assemble, dense
from pyomo_gnep.expressions.form_reader import FormReader
from pyomo_gnep.expressions.forms import flatten
from pyomo_gnep.expressions.functions import Functions
from pyomo_gnep.thresholds import ROUNDING_ERROR

from .coefficients import compiled


class DefinedVariables:
    """The defined variables as functions of x.

    Here x holds every variable that the `FormReader`, the parser of the model's expressions, knows. They are in the
    user's units, and include any parameters that are read as variables.
    """

    def __init__(self, variables: list[VarData], reader: FormReader) -> None:
        self.variables, self._reader = variables, reader
        # A form is a definition's constant, its linear and quadratic coefficients, and its nonlinear terms.
        self._forms = [reader.definitions[id(variable)] for variable in variables]

    def values(self, x: Array) -> Array:
        if self._functions is not None:
            return self._functions.values(x)
        c, A, W = self._affine_part
        return np.asarray(c + A @ np.concatenate([x, W @ x]))

    def directional_derivative(self, x: Array, dx: Array) -> Array:
        """Return the directional derivative of each defined variable at x along dx."""
        if self._functions is not None:
            return self._functions.directional_derivative(x, dx)
        _, A, W = self._affine_part
        return np.asarray(A @ np.r_[dx, W @ dx])

    def rounding_errors(self, x: Array) -> Array:
        """Estimate the rounding error in each value from the sizes of its affine terms, as ε·(|c| + |A|·|z|).

        The terms can far exceed the value, as where the stock of one period is a long sum of inflows and outflows.
        """
        c, A, W = self._affine_part
        return ROUNDING_ERROR * (np.abs(c) + abs(A) @ np.r_[np.abs(x), abs(W) @ np.abs(x)])

    @cached_property
    def _affine_part(self) -> tuple[Array, Matrix, Matrix]:
        """The arrays (c, A, W), for which the affine terms of the definitions are c + Az."""
        W = self._reader.aggregate_matrix()
        shape = len(self._forms), sum(W.shape)
        is_small = max(shape) <= 2 * ALWAYS_DENSE_VARIABLES
        A = assemble(*flatten([form.linear for form in self._forms]), shape, as_dense=is_small)
        return np.array([form.constant for form in self._forms]), A, dense(W) if is_small else W

    @cached_property
    def _functions(self) -> Functions | None:
        """The definitions in compiled form, or None if they are all affine."""
        if all(form.is_affine for form in self._forms):
            return None
        return compiled(self._forms, [form.constant for form in self._forms], self._reader)
