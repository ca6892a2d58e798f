"""Update a game for new values of its parameters and bounds, without reading the Pyomo model again.

The model has been read once with the parameters p as extra variables, owned by an extra player with zero cost, the
*leader*. Call that the *lifted* game. Where it is linear-quadratic, its constraints and its pseudo-gradient (the stack
of each player's gradient in its own variables) are

    lower ≤ Ax + Bp + c ≤ upper,        F(x, p) = Mx + Np + d.

Fixing p leaves A and M unchanged. It only subtracts Bp + c from the limits, and makes F(0, p) the constant term of F.
compiled_update.py covers its other costs and constraints.

The bounds, and any limits that are not plain numbers, are looked up in the model at each update.

A *defined variable* is one that no player owns and that equalities determine. Its bounds are a constraint of the game.
"""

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
from pyomo_gnep.modeling.reading.constraints import body_and_limits, decimal_difference
from pyomo_gnep.modeling.reading.reader import Reading, apply_price_limits, variable_domains

from .compiled_update import CompiledConstraints, CompiledCosts
from .recording import Recording


def has_constraints_built_from_bounds(layout: Layout) -> bool:
    """Test whether the form of some constraint depends on bounds or limits, so that an update cannot follow them.

    That is so for the reformulations of special ordered sets and of the players' complementarity conditions, for a
    market that was split in two, and for a defined variable's bound that may have been dropped as implied by a market.
    """
    bounded_ids = {id(variable) for variable in layout.unowned if variable.has_lb() or variable.has_ub()}
    may_drop_bound = any(id(side) in bounded_ids for market in layout.markets for side in market.imbalance)
    has_split_market = any(market.is_auxiliary for market in layout.markets)
    return bool(layout.sos_constraints or layout.disjunctions) or has_split_market or may_drop_bound


def _is_unbounded_variable(component: ComponentData) -> bool:
    """Test for a real variable with no bounds, as most defined variables are. Pyomo's `bounds` is ten times slower."""
    return getattr(component, "_domain", None) is pyo.Reals and component._lb is None and component._ub is None


def _in_order(lifted: Reading, order: Array) -> Reading:
    """Return the reading with its nonlinear constraints' names, owners and forms in this order. Their bodies stay."""
    game, count = lifted.game, lifted.game.constraints.A.shape[0]
    rows = np.r_[np.arange(count), count + order].tolist()
    fixed_term_size = np.broadcast_to(game.constraints.fixed_term_size, len(rows))[rows]
    constraints = replace(game.constraints, owner=game.constraints.owner[rows], fixed_term_size=fixed_term_size)
    labels = replace(game.labels, constraints=[game.labels.constraints[r] for r in rows])
    return replace(
        lifted,
        game=replace(game, constraints=constraints, labels=labels),
        constraints=[lifted.constraints[r] for r in rows],
        constraint_forms=[lifted.constraint_forms[r] for r in rows],
    )


class Update:
    """The game of a model, as a function of the parameters' values and of the model's current bounds and limits."""

    def __init__(self, lifted: Reading) -> None:
        game = lifted.game
        self._compiled_constraints = None
        if game.has_leader and game.constraints.nonlinear is not None:
            self._compiled_constraints = CompiledConstraints(game)
            lifted = _in_order(lifted, self._compiled_constraints.order)
        self._lifted, game = lifted, lifted.game
        # The leader's variables, which the game calls decisions, are the parameters.
        self._x_columns, self._p_columns = np.flatnonzero(~game.is_decision), np.flatnonzero(game.is_decision)
        self._variables = [lifted.variables[i] for i in self._x_columns]
        # These are all players but the leader.
        self._players = [k for k in range(game.players) if not (game.has_leader and k == game.optimising_players - 1)]
        self._A, self._B = game.constraints.A[:, self._x_columns], game.constraints.A[:, self._p_columns]
        # A constraint's tolerance grows with its terms in fixed continuous variables. This matrix times |p| sums them.
        is_continuous_var = [lifted.variables[i].is_variable_type() and not game.integer[i] for i in self._p_columns]
        self._fixed_term_weights = abs(self._B) @ sparse.diags_array(np.array(is_continuous_var, float))
        labels, position_in_x = game.labels, np.cumsum(~game.is_decision) - 1
        self._labels = replace(
            labels,
            players=[labels.players[k] for k in self._players],
            variables=[labels.variables[i] for i in self._x_columns.tolist()],
            signs=labels.signs[self._players],
            order=position_in_x[labels.order],
            internal=tuple(position_in_x[list(labels.internal)].tolist()),
        )
        self._limits = np.array([(c.lower, c.upper) for c in lifted.constraint_forms]).reshape(-1, 2)
        self._constants = np.array([c.form.constant for c in lifted.constraint_forms])
        self._find_mutable_limits()
        self._recording = Recording(lifted, self._variables)
        self._compiled_costs = (
            None if game.costs.is_quadratic or not game.has_leader else CompiledCosts(game, self._players)
        )
        if game.has_leader and game.costs.is_quadratic:
            self._M, self._terms = self._costs_without_leader()

    def _find_mutable_limits(self) -> None:
        """List the components whose limits can change: defined variables, and constraints limited by expressions."""
        layout = self._lifted.layout
        self._mutable_components = list(layout.unowned)
        for constraint, _ in layout.constraints:
            limits = constraint.to_bounded_expression()[::2]
            if any(limit is not None and type(limit) not in native_numeric_types for limit in limits):
                self._mutable_components.append(constraint)
        # Pair the index of each of the game's constraints that has such limits with its component's index in that list.
        position = {id(component): j for j, component in enumerate(self._mutable_components)}
        pairs = [
            (index, position[id(c.component)])
            for index, c in enumerate(self._lifted.constraint_forms)
            if id(c.component) in position and (c.is_explicit or c.component.is_variable_type())
        ]
        self._constraint_indices, self._component_indices = np.array(pairs, int).reshape(-1, 2).T
        self._was_finite = np.isfinite(self._current_limits())

    def _current_limits(self) -> Array:
        """Return the current (lower, upper) of each component whose limits can change."""
        limits = [
            (-np.inf, np.inf) if _is_unbounded_variable(component) else body_and_limits(component)[1:]
            for component in self._mutable_components
        ]
        return np.array(limits).reshape(-1, 2)

    def _costs_without_leader(self) -> tuple[Jacobian, Terms]:
        """Return M, and the terms of all costs but the leader's as functions of x alone.

        A term is coefficient·z[first]·z[second], with z = (x, Wx + shifts, 1). Each row of W is an *aggregate*: a long
        linear sum that is kept as one extra variable. Each parameter becomes a zero row of W, whose shift is its value.
        """
        game, x_columns, p_columns = self._lifted.game, self._x_columns, self._p_columns
        M, terms = game.quadratic.M, game.quadratic.terms
        assert isinstance(terms, Terms)
        # M is stored as direct + left·right.
        direct = M.direct[x_columns][:, x_columns]
        M = Jacobian(direct) if M.left is None else Jacobian(direct, M.left[x_columns], M.right[:, x_columns])
        # The parameters move behind the other variables in z. The aggregates and the 1 keep their indices.
        unchanged = np.arange(game.n, game.n + terms.aggregates.shape[0] + 1)
        new_index = np.r_[np.argsort(np.r_[x_columns, p_columns]), unchanged]
        W = stack([sparse.csr_array((len(p_columns), len(x_columns))), terms.aggregates[:, x_columns]])
        player, is_kept = np.searchsorted(self._players, terms.player), np.isin(terms.player, self._players)
        first, second, coefficient = new_index[terms.first], new_index[terms.second], terms.coefficient
        player, first, second, coefficient = (array[is_kept] for array in (player, first, second, coefficient))
        W = dense(W) if game.is_dense else W
        return M, Terms(player, first, second, coefficient, W, terms.offsets[self._players])

    def at(self, p: Array) -> Reading | None:
        """Return the game at these values of the parameters, as a `Reading` that links it to the model.

        Return None if a limit has changed between finite and infinite, since that can change the list of constraints.
        It is also None if a term in the parameters alone has no value. A fresh reading then names that term.
        """
        lifted, game, current_limits = self._lifted, self._lifted.game, self._current_limits()
        if (np.isfinite(current_limits) != self._was_finite).any():
            return None
        if not all(part.is_defined_at(p) for part in (self._compiled_costs, self._compiled_constraints) if part):
            return None
        limits, constants = self._limits.copy(), self._constants.copy()
        limits[self._constraint_indices] = current_limits[self._component_indices]
        costs, A, nonlinear = game.costs, self._A, game.constraints.nonlinear
        fixed_term_size = np.zeros(len(constants)) + game.constraints.fixed_term_size
        if game.has_leader:
            constants[: A.shape[0]] += self._B @ p
            fixed_term_size[: A.shape[0]] += self._fixed_term_weights @ np.abs(p)
            costs = self._costs_at(p) if self._compiled_costs is None else self._compiled_costs.at(p)
        if self._compiled_constraints is not None:
            more, more_constants = self._compiled_constraints.linear_at(p)
            constants[A.shape[0] : A.shape[0] + len(more_constants)] += more_constants
            A, nonlinear = stack([A, more]), self._compiled_constraints.nonlinear_at(p)
        lower, upper = with_infinite_limits(*(decimal_difference(limit, constants) for limit in limits.T))
        constraints = Constraints(A, lower, upper, game.constraints.owner, nonlinear, fixed_term_size)
        lb, ub, integer, start = variable_domains(self._variables)
        markets = apply_price_limits(lifted.layout.markets, lb, ub)
        updated = Game(costs.sizes, costs, lb, ub, integer, constraints, self._labels, start, markets=markets)
        objectives = lifted.objectives[: updated.optimising_players]
        return replace(
            lifted,
            game=updated,
            variables=self._variables,
            objectives=objectives,
            parameter_values=p,
            recording=self._recording,
        )

    def _costs_at(self, p: Array) -> QuadraticCosts:
        """Return the costs at these values of the parameters, whose pseudo-gradient is Mx + F(0, p)."""
        game, point = self._lifted.game, np.zeros(self._lifted.game.n)
        point[self._p_columns] = p
        assert isinstance(game.quadratic.terms, Terms)
        terms = replace(self._terms, shifts=np.concatenate([p, game.quadratic.terms.aggregates @ point]))
        sizes = [game.sizes[k] for k in self._players]
        return QuadraticCosts(self._M, game.costs.gradient(point)[self._x_columns], sizes, terms)
