"""The exact partial derivatives of the KKT conditions in the parameters, at a fixed point and fixed multipliers.

The model is read once more, with the parameters p as the variables of an extra player. In that *lifted* game, ∂L/∂p and
∂g/∂p are columns of the Jacobians of the stationarity conditions L and of the constraints g. Bounds and limits are not
part of a game's functions, so their own Pyomo expressions are differentiated.
"""

from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, dense, rescale
from pyomo_gnep.clock import Clock
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.parameters.kinks import Kinks
from pyomo_gnep.modeling.parameters.parametric import read_with_parameters
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.complex_step import slopes
from pyomo_gnep.modeling.values.evaluation import Evaluation
from pyomo_gnep.thresholds import SENSITIVITY_KINK_DISTANCE

from .primal_dual import kkt_system_of


class Partials(NamedTuple):
    """The derivatives in one parameter. All but `defined` refer to the rescaled game."""

    conditions: Array  # Those of L, and then those of g.
    lower: Array  # Those of the lower bounds, and then those of the lower limits.
    upper: Array
    defined: Array  # Those of the defined variables.


class ExactPartials:
    """The partial derivatives at a point of `game`, which is the game of `reading` after rescaling."""

    def __init__(self, reading: Reading, lifted: Reading, rows: Array, game: Game, x: Array) -> None:
        """`rows` has the lifted game's index of each constraint, and x is in the user's units."""
        self._reading, self._lifted, self._rows, self._game = reading, lifted, rows, game
        self._is_parameter = lifted.game.is_decision
        self._point = np.zeros(lifted.game.n)
        self._point[~self._is_parameter] = x
        self._point[self._is_parameter] = [parameter.value for parameter in lifted.layout.players[-1].variables]

    @classmethod
    def at(
        cls, reading: Reading, game: Game, x: Array, multipliers: Matrix, weights: Array | None, parameters: list[Node]
    ) -> "ExactPartials | None":
        """Return the derivatives, or None if the parameters cannot be read as variables of the same game.

        `multipliers` are by player and constraint. `weights` are Rosen's at a variational equilibrium, or else None.
        """
        lifted = read_with_parameters(reading.model, reading.layout, list({id(p): p for p in parameters}.values()))
        if lifted is None or lifted.game.n - lifted.game.is_decision.sum() != game.n:
            return None
        keys, lifted_keys = ([(id(c.component), c.owner) for c in r.constraint_forms] for r in (reading, lifted))
        position = {key: row for row, key in enumerate(lifted_keys)}
        if len(position) != len(lifted_keys) or sorted(keys) != sorted(lifted_keys):
            return None
        partials = cls(reading, lifted, np.array([position[key] for key in keys], int), game, x)
        return partials if partials._linearise(multipliers, weights) else None

    def _linearise(self, multipliers: Matrix, weights: Array | None) -> bool:
        """Store the lifted game's Jacobians. Return False if some player's multiplier there is not determined."""
        game, lifted, leader = self._game, self._lifted.game, self._game.optimising_players
        in_user_units = rescale(multipliers, game.units.costs, 1 / game.units.constraints)
        if weights is not None:
            # A coefficient that leaves zero can make a constraint shared. Its players keep their multipliers.
            weights = np.insert(1 / weights, leader, 1.0)
            total_weight = np.where(
                lifted.is_shared[self._rows], np.delete(weights, leader) @ game.incidence, game.incidence.sum(axis=0)
            )
            common = np.zeros(len(self._rows))
            common[self._rows] = in_user_units.sum(axis=0) / np.where(total_weight > 0, total_weight, np.inf)
        else:
            if lifted.incidence.sum() != game.incidence.sum():
                return False
            players, rows = lifted.player_constraint_pairs
            common, has_player = np.zeros(len(rows)), players < leader
            if has_player.any():
                common[has_player] = dense(in_user_units[players[has_player], np.argsort(self._rows)[rows[has_player]]])
        self._J = kkt_system_of(lifted, weights, Clock()).jacobian(self._point, common)
        self._G = lifted.constraints.jacobian(self._point)
        return True

    def of(self, parameter: Node, is_active: tuple[Array, Array], kinks: Kinks) -> Partials | None:
        """Return the derivatives in one parameter, or None at a kink or where one is not finite.

        `is_active` marks the lower and the upper bounds and limits that matter. The others get zero.
        """
        game, units, lifted = self._game, self._game.units, self._lifted
        direction = np.zeros(len(self._point))
        direction[lifted.reader.columns[id(parameter)]] = 1.0
        step = SENSITIVITY_KINK_DISTANCE * (abs(parameter.value) or 1.0) * direction
        if kinks.lie_between(*(Evaluation.at(lifted, self._point + s * step) for s in (-1, 1))):
            return None
        stationarity = (self._J @ direction)[~self._is_parameter] * units.variables / units.costs[game.owner]
        values = (self._G @ direction)[self._rows] / units.constraints
        lower, upper = (
            self._limit_slopes(parameter, side, mask) / np.r_[units.variables, units.constraints]
            for side, mask in zip(("lower", "upper"), is_active)
        )
        defined = lifted.defined.directional_derivative(self._point, direction)
        partials = Partials(np.r_[stationarity, values], lower, upper, defined)
        return partials if np.isfinite(np.concatenate(partials)).all() else None

    def _limit_slopes(self, parameter: Node, side: str, is_active: Array) -> Array:
        """Differentiate the active bounds and limits on one side, in the user's units."""
        reading, indices = self._reading, np.flatnonzero(is_active).tolist()
        components = reading.variables + [constraint.component for constraint in reading.constraint_forms]
        limits = [getattr(components[j], side, None) for j in indices]
        found = np.zeros(len(components))
        found[indices] = slopes(
            [0.0 if limit is None else limit for limit in limits], {id(parameter): parameter.value}, {id(parameter): 1}
        )
        # A market's limit on its price may be tighter than the bound, and an equality may have given a sign condition.
        is_derived = [not c.is_explicit and not c.component.is_variable_type() for c in reading.constraint_forms]
        return np.where(np.r_[reading.game.is_price, np.array(is_derived, bool)] & (found != 0), np.nan, found)
