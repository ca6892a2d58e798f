"""From a reading that has parameters as variables, to the reading at any values of them and the present bounds."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.component import ComponentData
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Jacobian, dense, stack
from pyomo_gnep.games.constraints import Constraints, with_infinite_limits
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.quadratic_costs import QuadraticCosts, Terms
from pyomo_gnep.modeling.components.layout import Layout
from pyomo_gnep.modeling.reading.constraints import less, with_bounds
from pyomo_gnep.modeling.reading.reader import Reading, domains, limit_prices

from .recording import Recording

_ENDLESS = -np.inf, np.inf


def has_derived_rows(layout: Layout) -> bool:
    """Whether some rows were made from the bounds and the limits, and so cannot be kept when those change."""
    bounded = {id(variable) for variable in layout.unowned if variable.has_lb() or variable.has_ub()}
    repeats_bound = any(id(side) in bounded for market in layout.markets for side in market.imbalance)
    has_levels = any(market.is_level for market in layout.markets)
    return bool(layout.sos_constraints or layout.disjunctions) or has_levels or repeats_bound


def _is_free(component: ComponentData) -> bool:
    """As most defined variables are. Pyomo's `bounds` takes ten times as long to say so."""
    return getattr(component, "_domain", None) is pyo.Reals and component._lb is None and component._ub is None


class AffineUpdate:
    """The reading must be linear-quadratic, unless it has no parameters."""

    def __init__(self, lifted: Reading) -> None:
        self._lifted, game = lifted, lifted.game
        self._kept, self._held = np.flatnonzero(~game.is_decision), np.flatnonzero(game.is_decision)
        self._variables = [lifted.variables[i] for i in self._kept]
        self._players = [k for k in range(game.players) if not (game.has_leader and k == game.optimising_players - 1)]
        self._A, self._by_parameters = game.constraints.A[:, self._kept], game.constraints.A[:, self._held]
        is_fixed_variable = [lifted.variables[i].is_variable_type() and not game.integer[i] for i in self._held]
        self._by_fixed = abs(self._by_parameters) @ sparse.diags_array(np.array(is_fixed_variable, float))
        labels, position = game.labels, np.cumsum(~game.is_decision) - 1
        self._labels = replace(
            labels,
            players=[labels.players[k] for k in self._players],
            variables=[labels.variables[i] for i in self._kept.tolist()],
            signs=labels.signs[self._players],
            order=position[labels.order],
        )
        self._limits = np.array([(row.lower, row.upper) for row in lifted.constraint_forms]).reshape(-1, 2)
        self._constants = np.array([row.form.constant for row in lifted.constraint_forms])
        self._watch_limits()
        self._recording = Recording(lifted, self._variables)
        if game.has_leader:
            self._M, self._terms = self._without_parameters()

    def _watch_limits(self) -> None:
        """Those of a constraint that are expressions, and the bounds of each defined variable."""
        layout = self._lifted.layout
        self._watched = list(layout.unowned)
        for constraint, _ in layout.constraints:
            if any(
                limit is not None and type(limit) not in native_numeric_types
                for limit in constraint.to_bounded_expression()[::2]
            ):
                self._watched.append(constraint)
        position = {id(component): j for j, component in enumerate(self._watched)}
        rows = [
            (r, position[id(row.component)])
            for r, row in enumerate(self._lifted.constraint_forms)
            if id(row.component) in position and (row.is_written or row.component.is_variable_type())
        ]
        self._rows, self._sources = np.array(rows, int).reshape(-1, 2).T
        self._is_limited = np.isfinite(self._watched_limits())

    def _watched_limits(self) -> Array:
        return np.array([_ENDLESS if _is_free(one) else with_bounds(one)[1:] for one in self._watched]).reshape(-1, 2)

    def _without_parameters(self) -> tuple[Jacobian, Terms]:
        """In the terms, each parameter becomes an aggregate of no variables, which its value shifts."""
        game, kept, held = self._lifted.game, self._kept, self._held
        M, terms = game.quadratic.M, game.quadratic.terms
        assert terms is not None
        direct = M.direct[kept][:, kept]
        M = Jacobian(direct) if M.left is None else Jacobian(direct, M.left[kept], M.right[:, kept])
        place = np.r_[np.argsort(np.r_[kept, held]), np.arange(game.n, game.n + terms.aggregates.shape[0] + 1)]
        aggregates = stack([sparse.csr_array((len(held), len(kept))), terms.aggregates[:, kept]])
        player, is_real = np.searchsorted(self._players, terms.player), np.isin(terms.player, self._players)
        first, second, coefficient = place[terms.first], place[terms.second], terms.coefficient
        player, first, second, coefficient = (part[is_real] for part in (player, first, second, coefficient))
        aggregates = dense(aggregates) if game.is_dense else aggregates
        return M, Terms(player, first, second, coefficient, aggregates, terms.offsets[self._players])

    def at(self, values: Array) -> Reading | None:
        """None if a limit has come or gone, which changes the list of rows."""
        lifted, game, watched = self._lifted, self._lifted.game, self._watched_limits()
        if (np.isfinite(watched) != self._is_limited).any():
            return None
        limits, constants = self._limits.copy(), self._constants.copy()
        limits[self._rows] = watched[self._sources]
        costs, from_fixed = game.costs, game.constraints.fixed_term_size
        if game.has_leader:
            constants += self._by_parameters @ values
            from_fixed = from_fixed + self._by_fixed @ np.abs(values)
            costs = self._costs_at(values)
        lower, upper = with_infinite_limits(*(less(limit, constants) for limit in limits.T))
        rows = Constraints(self._A, lower, upper, game.constraints.owner, game.constraints.nonlinear, from_fixed)
        lb, ub, integer, start = domains(self._variables)
        markets = limit_prices(lifted.layout.markets, lb, ub)
        shifted = Game(costs.sizes, costs, lb, ub, integer, rows, self._labels, start, markets=markets)
        objectives = lifted.objectives[: shifted.optimising_players]
        return replace(
            lifted,
            game=shifted,
            variables=self._variables,
            objectives=objectives,
            parameter_values=values,
            recording=self._recording,
        )

    def _costs_at(self, values: Array) -> QuadraticCosts:
        game, x = self._lifted.game, np.zeros(self._lifted.game.n)
        x[self._held] = values
        assert game.quadratic.terms is not None
        terms = replace(self._terms, shifts=np.concatenate([values, game.quadratic.terms.aggregates @ x]))
        sizes = [game.sizes[k] for k in self._players]
        return QuadraticCosts(self._M, game.costs.gradient(x)[self._kept], sizes, terms)
