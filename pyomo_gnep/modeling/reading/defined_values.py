"""The values of the variables that were replaced by their definitions."""

from functools import cached_property

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.lazy_casadi import ca
from pyomo_gnep.algebra.matrices import ALWAYS_DENSE_VARIABLES, Array, Matrix, assemble, dense
from pyomo_gnep.expressions.evaluator import Evaluator
from pyomo_gnep.expressions.forms import FormReader, flatten
from pyomo_gnep.expressions.symbolic import Translator, column
from pyomo_gnep.thresholds import ROUNDING_ERROR


class DefinedVariables:
    """Each method takes the values of the reader's columns."""

    def __init__(self, variables: list[VarData], reader: FormReader) -> None:
        self.variables, self._reader = variables, reader
        self._forms = [reader.definitions[id(variable)] for variable in variables]

    def values(self, x: Array) -> Array:
        if self._formulas is not None:
            evaluate, aggregates = self._formulas
            return evaluate(np.concatenate([x, aggregates @ x]))
        constants, slopes, aggregates = self._affine_parts
        return np.asarray(constants + slopes @ np.concatenate([x, aggregates @ x]))

    def change(self, x: Array, dx: Array) -> Array:
        """The derivative along dx."""
        _, slopes, aggregates = self._affine_parts
        if self._formulas is not None:
            evaluate, aggregates = self._formulas
            z, dz = (ca.SX.sym(name, sum(aggregates.shape)) for name in ("z", "dz"))
            along = Evaluator([z, dz], ca.densify(ca.jtimes(evaluate.function(z), z, dz)))
            return along(np.r_[x, aggregates @ x], np.r_[dx, aggregates @ dx])
        return np.asarray(slopes @ np.r_[dx, aggregates @ dx])

    def errors(self, x: Array) -> Array:
        """From the rounding of x and of the linear terms. A state that is put in has terms far above its value."""
        constants, slopes, aggregates = self._affine_parts
        return ROUNDING_ERROR * (np.abs(constants) + abs(slopes) @ np.r_[np.abs(x), abs(aggregates) @ np.abs(x)])

    @cached_property
    def _affine_parts(self) -> tuple[Array, Matrix, Matrix]:
        aggregates = self._reader.aggregate_matrix()
        shape = len(self._forms), sum(aggregates.shape)
        is_small = max(shape) <= 2 * ALWAYS_DENSE_VARIABLES
        slopes = assemble(*flatten([form.linear for form in self._forms]), shape, as_dense=is_small)
        return np.array([form.constant for form in self._forms]), slopes, dense(aggregates) if is_small else aggregates

    @cached_property
    def _formulas(self) -> tuple[Evaluator, Matrix] | None:
        if all(form.is_affine for form in self._forms):
            return None
        translator = Translator(self._reader)
        expressions = column([translator.expression(form) for form in self._forms])
        return Evaluator([translator.lifted()], expressions), self._reader.aggregate_matrix()
