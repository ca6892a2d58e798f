"""A feasible point, or the proof that there is none."""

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

REDUCED_CONFLICT = 40  # a conflict of up to this many rows is cut down until every row is needed


class Infeasible(Exception):
    """Carries the names of constraints and bounds that cannot hold together."""

    def __init__(self, conflict: list[str]) -> None:
        super().__init__(conflict)
        self.conflict = list(dict.fromkeys(conflict))


def feasible_point(game: Game, clock: Clock) -> Array | None:
    """A point that meets the constraints, or None if none was found. Raises `Infeasible` only with a proof."""
    if (crossed := np.flatnonzero(game.lb > game.ub)).size:
        raise Infeasible([f"the bounds of {game.labels.variables[crossed[0]]}"])
    if np.any(game.constraints.fixed_term_size):
        room = FIXED_TERM_TOL * game.constraints.fixed_term_size
        lower, upper = game.constraints.lower - room, game.constraints.upper + room
        game = replace(game, constraints=replace(game.constraints, lower=lower, upper=upper, fixed_term_size=0.0))
    linear = game.constraints.A.shape[0]
    program = LinearProgram(
        game.constraints.A, game.constraints.lower[:linear], game.constraints.upper[:linear], game.lb, game.ub, clock
    )
    solution = program.minimise()
    if (weights := program.farkas_certificate) is not None:
        _, columns, _ = entries((np.abs(weights @ game.constraints.A) > FEASIBILITY_TOL)[None])
        rows = [game.labels.constraints[r] for r in np.flatnonzero(weights).tolist()]
        raise Infeasible(rows + [f"the bounds of {game.labels.variables[i]}" for i in columns])
    if game.constraints.nonlinear is None and not game.integer.any():
        return None if solution is None else solution.x
    kept = np.ones(len(game.constraints), bool)
    answer = _search(game, kept, clock, clock.remaining / 2)
    if answer is None or not answer.is_infeasible:
        return None if answer is None else answer.y
    for row in range(len(kept) if len(kept) <= REDUCED_CONFLICT else 0):
        kept[row] = False
        without = None if clock.expired else _search(game, kept, clock, clock.remaining / 8)
        kept[row] = without is None or not without.is_infeasible
    raise Infeasible([game.labels.constraints[r] for r in np.flatnonzero(kept).tolist()])


def _search(game: Game, kept: Array, clock: Clock, seconds: float) -> Response | None:
    """The best response of one player who owns every variable, has no cost, and is bound by the kept rows."""
    game = game.restrict(np.flatnonzero(kept), owners=np.full(kept.sum(), SHARED))
    zero = sparse.csr_array((game.n, game.n))
    costs = QuadraticCosts(Jacobian(dense(zero) if game.is_dense else zero), np.zeros(game.n), [game.n])
    alone = replace(game, sizes=[game.n], costs=costs, rescaling=None, markets=Markets(), has_leader=False)
    judge = Certifier(alone, Options(), clock)
    x, responder = starting_point(game), judge.oracles[0]
    problem = judge.problem(0, x, costs.d, game.constraints.values(x), judge.tolerances.at(x, costs.d))
    answer = responder.player.deviation(problem, x) or responder.respond(problem)
    if answer is None:
        answer = responder.respond(replace(problem, seconds=seconds))
    if answer is not None and answer.is_infeasible and answer.is_unverified:
        answer = cross_checked(responder, problem, answer)
    return answer
