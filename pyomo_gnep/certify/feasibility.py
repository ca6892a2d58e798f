"""A feasible point, or the proof that there is none."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Jacobian, dense, entries
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.markets import Markets
from pyomo_gnep.games.quadratic_costs import QuadraticCosts
from pyomo_gnep.games.rows import SHARED, Rows
from pyomo_gnep.games.scaling import starting_point
from pyomo_gnep.options import Options
from pyomo_gnep.responses.problem import Response
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import FEASIBILITY_TOL, FIXED_TERM_TOL

from .challenge import challenged
from .judge import Judge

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
    if np.any(game.rows.from_fixed):
        room = FIXED_TERM_TOL * game.rows.from_fixed
        game = replace(game, rows=replace(game.rows, lower=game.rows.lower - room, upper=game.rows.upper + room))
    linear = game.rows.A.shape[0]
    program = LinearProgram(game.rows.A, game.rows.lower[:linear], game.rows.upper[:linear], game.lb, game.ub, clock)
    solution = program.minimise()
    if (weights := program.conflict) is not None:
        _, columns, _ = entries((np.abs(weights @ game.rows.A) > FEASIBILITY_TOL)[None])
        rows = [game.labels.rows[r] for r in np.flatnonzero(weights).tolist()]
        raise Infeasible(rows + [f"the bounds of {game.labels.variables[i]}" for i in columns])
    if game.rows.curved is None and not game.integer.any():
        return None if solution is None else solution.x
    kept = np.ones(len(game.rows), bool)
    answer = _search(game, kept, clock, clock.remaining / 2)
    if answer is None or not answer.is_empty:
        return None if answer is None else answer.y
    for row in range(len(kept) if len(kept) <= REDUCED_CONFLICT else 0):
        kept[row] = False
        without = None if clock.expired else _search(game, kept, clock, clock.remaining / 8)
        kept[row] = without is None or not without.is_empty
    raise Infeasible([game.labels.rows[r] for r in np.flatnonzero(kept).tolist()])


def _search(game: Game, kept: Array, clock: Clock, seconds: float) -> Response | None:
    """The best response of one player who owns every variable, has no cost, and is bound by the kept rows."""
    linear, curved = game.rows.A.shape[0], game.rows.curved
    rows = Rows(
        game.rows.A[kept[:linear]],
        game.rows.lower[kept],
        game.rows.upper[kept],
        np.full(kept.sum(), SHARED),
        curved.selected(np.flatnonzero(kept[linear:])) if curved and kept[linear:].any() else None,
    )
    zero = sparse.csr_array((game.n, game.n))
    costs = QuadraticCosts(Jacobian(dense(zero) if game.is_dense else zero), np.zeros(game.n), [game.n])
    alone = replace(game, sizes=[game.n], costs=costs, rows=rows, rescaling=None, markets=Markets(), has_leader=False)
    judge = Judge(alone, Options(), clock)
    x, responder = starting_point(game), judge.responders[0]
    problem = judge.problem(0, x, costs.d, rows.values(x), judge.gauge.at(x, costs.d))
    answer = responder.player.deviation(problem, x) or responder.respond(problem)
    if answer is None:
        answer = responder.respond(replace(problem, seconds=seconds))
    if answer is not None and answer.is_empty and answer.is_trusted:
        answer = challenged(responder, problem, answer)
    return answer
