"""The best response of any player, by the Pyomo solver named in `global_solver`, in place of HiGHS and SCIP.

The player's problem is written as a Pyomo model. The solver's bound counts only within the same numerical range as
theirs (subsolvers/numerical_range.py). To check that range, the problem is also written for SCIP, but not solved there.
"""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from pyomo_gnep.games.as_pyomo import Term, apply_function, limit_relations, linear_expressions, new_variables
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.subsolvers.numerical_range import tighten_big_m
from pyomo_gnep.subsolvers.pyomo_solvers import solve_globally
from pyomo_gnep.subsolvers.scip import GlobalProgram
from pyomo_gnep.subsolvers.solution import GlobalOutcome
from pyomo_gnep.thresholds import SOLVER_COST_MAGNIFICATION

from .global_solver import GlobalSolverRoute, linear_costs, objective_scale
from .scip import global_program, needs_global_search

# A response that need not be proved gets this many seconds, since time is the only limit that all solvers share.
QUICK_NAMED_SOLVER_SECONDS = 5.0


class NamedSolver(GlobalSolverRoute[Player]):
    """The global solver that the user has named, for any player."""

    solver = "the global solver"
    proof = "its dual bound"

    @staticmethod
    def takes(player: Player) -> bool:
        return True

    def should_run(self, problem: Problem, best: Response | None) -> bool:
        return bool(problem.solver) and (bool(problem.seconds) or needs_global_search(self.player, best))

    def outcome(self, problem: Problem, best: Response | None) -> GlobalOutcome:
        player, scale = self.player, objective_scale(self.player, problem) / SOLVER_COST_MAGNIFICATION
        scip_program = global_program(player, problem, scale * SOLVER_COST_MAGNIFICATION, tight_tolerance=False)[0]
        model = self._model(problem, scip_program, scale)
        if model is None:
            return GlobalOutcome(None, -np.inf)
        player.clock.work += 50_000 + 200 * len(player.lb)
        seconds = min(problem.seconds or QUICK_NAMED_SOLVER_SECONDS, player.clock.remaining)
        outcome = solve_globally(problem.solver, model, list(model.y.values()), seconds).scaled(scale)
        if scip_program.range_violation:
            return replace(outcome, bound=-np.inf, reason_unproved=scip_program.range_violation)
        return outcome

    def _model(self, problem: Problem, scip_program: GlobalProgram, scale: float) -> pyo.ConcreteModel | None:
        """Return the problem as a Pyomo model with the bounds of `scip_program`, or None if a constraint cannot hold.

        The objective is the change in cost. That is zero at an equilibrium, so no relative gap can end the solve early.
        """
        player, linear, model = self.player, self.player.linear_count, pyo.ConcreteModel()
        model.y = new_variables(scip_program.lb, scip_program.ub)
        y = list(model.y.values())
        for variable, value, is_integer in zip(y, player.clip(problem.y).tolist(), player.integer.tolist()):
            variable.domain = pyo.Integers if is_integer else pyo.Reals
            variable.set_value(value, skip_validation=True)
        A, lower, upper = tighten_big_m(
            player.A, problem.lower[:linear], problem.upper[:linear], scip_program.lb, scip_program.ub, player.integer
        )
        change, nonlinear_bodies = self._expressions(problem, y)
        limits = np.r_[lower, problem.lower[linear:]], np.r_[upper, problem.upper[linear:]]
        constraints = limit_relations(linear_expressions(A, y) + nonlinear_bodies, *limits)
        if any(constraint is pyo.Constraint.Infeasible for constraint in constraints):
            return None
        model.constraints = pyo.Constraint(range(len(constraints)), rule=lambda _, r: constraints[r])
        model.change = pyo.Objective(expr=change / scale)
        return model

    def _expressions(self, problem: Problem, y: list[Term]) -> tuple[Term, list[Term]]:
        """Return the change in cost and the bodies of the nonlinear constraints, as Pyomo expressions in y."""
        player = self.player
        if isinstance(player, QuadraticPlayer):
            c, constant = linear_costs(player, problem)
            # A zero row of Q gives a float, and is left out.
            quadratic_terms = (
                v * row for v, row in zip(y, linear_expressions(player.Q / 2, y)) if not isinstance(row, float)
            )
            return linear_expressions(c[None], y)[0] + sum(quadratic_terms) - constant, []
        assert isinstance(player, NonlinearPlayer)
        terms, nonlinear_bodies = player.formulas.tape.run([y, problem.rivals.value.tolist()], apply_function)
        current_cost = float(player.formulas.terms_at(problem.y, problem.rivals.value).sum())
        return sum(terms) - (current_cost if np.isfinite(current_cost) else 0.0), nonlinear_bodies
