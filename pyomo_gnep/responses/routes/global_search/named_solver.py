"""Route: the user's own Pyomo solver, in place of HiGHS and SCIP. Its bound counts within the same range as theirs."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from pyomo_gnep.games.as_pyomo import Term, apply, new_variables, products, relations
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.subsolvers.numerical_range import tighten_big_m
from pyomo_gnep.subsolvers.pyomo_solvers import solve_globally
from pyomo_gnep.subsolvers.scip import GlobalProgram
from pyomo_gnep.subsolvers.solution import GlobalOutcome

from .global_solver import MAGNIFICATION, GlobalSolverRoute, cost_unit, linear_costs
from .scip import global_program, is_rough

QUICK_SECONDS = 5.0  # for a response that need not be proved; solvers share no other limit on their effort


class NamedSolver(GlobalSolverRoute[Player]):
    solver = "the global solver"
    proof = "its dual bound"

    @staticmethod
    def takes(player: Player) -> bool:
        return True

    def should_run(self, problem: Problem, best: Response | None) -> bool:
        return bool(problem.solver) and (bool(problem.seconds) or is_rough(self.player, best))

    def outcome(self, problem: Problem, best: Response | None) -> GlobalOutcome:
        player, unit = self.player, cost_unit(self.player, problem) / MAGNIFICATION
        checked = global_program(player, problem, unit * MAGNIFICATION, tight_tolerance=False)[0]
        model = self._model(problem, checked, unit)
        if model is None:
            return GlobalOutcome(None, -np.inf)
        player.clock.work += 50_000 + 200 * len(player.lb)
        seconds = min(problem.seconds or QUICK_SECONDS, player.clock.remaining)
        outcome = solve_globally(problem.solver, model, list(model.y.values()), seconds).scaled(unit)
        return (
            replace(outcome, bound=-np.inf, reason_unproved=checked.range_violation)
            if checked.range_violation
            else outcome
        )

    def _model(self, problem: Problem, checked: GlobalProgram, unit: float) -> pyo.ConcreteModel | None:
        """Its objective is the change of cost. That is zero at an equilibrium, so no relative gap can end the solve."""
        player, linear, model = self.player, self.player.linear_count, pyo.ConcreteModel()
        model.y = new_variables(checked.lb, checked.ub)
        y = list(model.y.values())
        for variable, value, is_whole in zip(y, player.clip(problem.y).tolist(), player.integer.tolist()):
            variable.domain = pyo.Integers if is_whole else pyo.Reals
            variable.set_value(value, skip_validation=True)
        A, lower, upper = tighten_big_m(
            player.A, problem.lower[:linear], problem.upper[:linear], checked.lb, checked.ub, player.integer
        )
        change, curved = self._change(problem, y)
        limits = np.r_[lower, problem.lower[linear:]], np.r_[upper, problem.upper[linear:]]
        rows = relations(products(A, y) + curved, *limits)
        if any(row is pyo.Constraint.Infeasible for row in rows):
            return None
        model.rows = pyo.Constraint(range(len(rows)), rule=lambda _, r: rows[r])
        model.change = pyo.Objective(expr=change / unit)
        return model

    def _change(self, problem: Problem, y: list[Term]) -> tuple[Term, list[Term]]:
        """And the curved rows."""
        player = self.player
        if isinstance(player, QuadraticPlayer):
            c, now = linear_costs(player, problem)
            squares = (v * row for v, row in zip(y, products(player.Q / 2, y)) if not isinstance(row, float))
            return products(c[None], y)[0] + sum(squares) - now, []
        assert isinstance(player, NonlinearPlayer)
        terms, curved = player.formulas.tape.run([y, problem.rivals.value.tolist()], apply)
        now = float(player.formulas.terms_at(problem.y, problem.rivals.value).sum())
        return sum(terms) - (now if np.isfinite(now) else 0.0), curved
