"""The partial derivatives of the KKT conditions by finite differences, where a parameter cannot become a variable.

The model is read at nearby values of the parameter, and its conditions are evaluated at a fixed point and multipliers.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.differences import Kink, derivative
from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.multipliers import multiplier_weights
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import in_units_of
from pyomo_gnep.modeling.parameters.kinks import Kinks
from pyomo_gnep.modeling.parameters.parametric import ParametricModel, temporary_values
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.evaluation import Evaluation
from pyomo_gnep.modeling.values.loading import defined_values
from pyomo_gnep.thresholds import ROUNDING_ERROR

from .partials import Partials
from .primal_dual import bounds_and_limits, kkt_system_of


class PrimalDual(NamedTuple):
    """A KKT point of a rescaled game. The weights are Rosen's at a variational equilibrium, and otherwise None."""

    game: Game
    x: Array
    multipliers: Array
    rosen_weights: Array | None


class DifferencedPartials:
    """Differentiates the KKT data: (L, g), the lower bounds and limits, and the upper ones, as one vector.

    `is_used` marks the entries that are needed, and `term_sizes` gives the size of the terms that each adds up.
    """

    def __init__(self, parametric: ParametricModel, point: PrimalDual, is_used: Array, term_sizes: Array) -> None:
        self._parametric, self._point, self._is_used, self._term_sizes = parametric, point, is_used, term_sizes

    def of(self, parameter: Node, kinks: Kinks) -> Partials:
        """Return the derivatives in one parameter, or raise `ModelError` if they do not exist."""
        reading, value = self._parametric.base_reading, float(parameter.value)
        x = self._point.x * self._point.game.units.variables
        sides = kinks.active_pieces(Evaluation.at(reading, x))

        @cache
        def values_after(step: float) -> tuple[Array, Array]:
            """Return the KKT data and the defined variables at x, with the parameter moved by this step."""
            with temporary_values([parameter], [value + step]):
                moved = self._parametric.reading()
                if not np.array_equal(kinks.active_pieces(Evaluation.at(moved, x)), sides):
                    raise Kink
                return self._kkt_data(moved), np.array(defined_values(moved, x))

        try:
            partials = derivative(lambda step: values_after(step)[0], abs(value), self._term_sizes)
            defined_term_sizes = reading.defined.rounding_errors(x) / ROUNDING_ERROR
            d_defined = derivative(lambda step: values_after(step)[1], abs(value), defined_term_sizes)
        except Kink:
            cause = "or is undefined on one side of it, or its effect is lost in rounding error"
            raise ModelError(f"The model has a kink or a jump in {parameter.name} at {value:g}, {cause}.") from None
        d_conditions, d_lower, d_upper = np.split(partials, 3)
        return Partials(d_conditions, d_lower, d_upper, d_defined)

    def _kkt_data(self, reading: Reading) -> Array:
        """Return the KKT data of this reading, or raise `Kink` if its game has other variables or constraints."""
        game, x, multipliers, weights = self._point
        if reading.game.labels.constraints != game.labels.constraints or reading.game.n != game.n:
            raise Kink
        moved = in_units_of(reading.game, game)
        if weights is not None:
            # A coefficient that leaves zero can make a constraint shared, and its one player must keep its multiplier.
            weights = multiplier_weights(moved, weights)
            is_newly_shared = moved.is_shared & ~game.is_shared & (game.incidence.sum(axis=0) > 0)
            multipliers = multipliers / np.where(is_newly_shared, weights @ game.incidence, 1.0)
        elif not np.array_equal(moved.player_constraint_pairs, game.player_constraint_pairs):
            raise Kink
        kkt = kkt_system_of(moved, weights, Clock())
        residuals, limits = kkt.at(x, multipliers), np.ravel(bounds_and_limits(kkt.game))
        return np.where(self._is_used, np.r_[residuals.stationarity, residuals.values, limits], 0.0)
