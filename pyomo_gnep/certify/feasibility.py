"""Finds a point that meets all the constraints of a game, or proves that there is none.

A linear program over the linear constraints comes first. If it is infeasible, its checked Farkas certificate names the
constraints and bounds in conflict. With integers or nonlinear constraints, the question is then posed as the best
response of a single player who owns every variable and has no cost, so that the usual global searches apply.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Jacobian, dense, entries
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.constraints import SHARED
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.markets import Markets
from pyomo_gnep.games.quadratic_costs import QuadraticCosts
from pyomo_gnep.games.scaling import starting_point
from pyomo_gnep.options import Options
from pyomo_gnep.responses.problem import Response
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import FEASIBILITY_TOL, FIXED_TERM_TOL

from .certifier import Certifier
from .cross_check import cross_checked

# An infeasible set of up to this many constraints is reduced to an irreducible one, at the cost of a solve for each.
MAX_DELETION_FILTER_CONSTRAINTS = 40


class Infeasible(Exception):
    """The game is proved to have no feasible point. `conflict` names constraints and bounds that cannot all hold."""

    def __init__(self, conflict: list[str]) -> None:
        super().__init__(conflict)
        self.conflict = list(dict.fromkeys(conflict))


def feasible_point(game: Game, clock: Clock) -> Array | None:
    """Return a point that meets the constraints, or None if none was found. Raise `Infeasible` only with a proof."""
    if (crossed := np.flatnonzero(game.lb > game.ub)).size:
        raise Infeasible([f"the bounds of {game.labels.variables[crossed[0]]}"])
    if np.any(game.constraints.fixed_term_size):
        # The error in the values of fixed variables must not be what makes the game infeasible.
        slack = FIXED_TERM_TOL * game.constraints.fixed_term_size
        lower, upper = game.constraints.lower - slack, game.constraints.upper + slack
        game = replace(game, constraints=replace(game.constraints, lower=lower, upper=upper, fixed_term_size=0.0))

    constraints, linear_count = game.constraints, game.constraints.A.shape[0]
    linear_limits = constraints.lower[:linear_count], constraints.upper[:linear_count]
    program = LinearProgram(constraints.A, *linear_limits, game.lb, game.ub, clock)
    solution = program.minimise()
    if (weights := program.farkas_certificate) is not None:
        # A variable's bounds are part of the conflict if it does not cancel in the weighted sum of the constraints.
        _, columns, _ = entries((np.abs(weights @ constraints.A) > FEASIBILITY_TOL)[None])
        names = [game.labels.constraints[r] for r in np.flatnonzero(weights).tolist()]
        raise Infeasible(names + [f"the bounds of {game.labels.variables[i]}" for i in columns])
    if constraints.nonlinear is None and not game.integer.any():
        return None if solution is None else solution.x

    is_kept = np.ones(len(constraints), bool)
    response = _solve_feasibility_problem(game, is_kept, clock, clock.remaining / 2)
    if response is None or not response.is_infeasible:
        return None if response is None else response.y
    # This is the deletion filter: a constraint is dropped if the others are proved infeasible without it.
    for r in range(len(is_kept) if len(is_kept) <= MAX_DELETION_FILTER_CONSTRAINTS else 0):
        is_kept[r] = False
        without = None if clock.expired else _solve_feasibility_problem(game, is_kept, clock, clock.remaining / 8)
        is_kept[r] = without is None or not without.is_infeasible
    raise Infeasible([game.labels.constraints[r] for r in np.flatnonzero(is_kept).tolist()])


def _solve_feasibility_problem(game: Game, is_kept: Array, clock: Clock, seconds: float) -> Response | None:
    """Return the best response of one player who owns every variable, has no cost, and must meet the kept constraints.

    The response is either a feasible point or a proof that there is none. None means that neither was found.
    """
    game = game.restrict(np.flatnonzero(is_kept), owners=np.full(is_kept.sum(), SHARED))
    zero = sparse.csr_array((game.n, game.n))
    costs = QuadraticCosts(Jacobian(dense(zero) if game.is_dense else zero), np.zeros(game.n), [game.n])
    one_player_game = replace(game, sizes=[game.n], costs=costs, rescaling=None, markets=Markets(), has_leader=False)
    certifier = Certifier(one_player_game, Options(), clock)
    x, oracle = starting_point(game), certifier.oracles[0]
    problem = certifier.problem(0, x, costs.d, game.constraints.values(x), certifier.tolerances.at(x, costs.d))
    # The starting point itself is tried first, then the quick methods, and only then the global searches.
    response = oracle.player.deviation(problem, x) or oracle.respond(problem)
    if response is None:
        response = oracle.respond(replace(problem, seconds=seconds))
    if response is not None and response.is_infeasible and response.is_unverified:
        response = cross_checked(oracle, problem, response)
    return response
