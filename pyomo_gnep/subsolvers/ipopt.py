"""Finds local minima of parametric nonlinear programs, with the Ipopt that ships in the CasADi wheel.

    minimise f(x, p)  subject to  lower <= g(x, p) <= upper,  lb <= x <= ub.

Setting the solver up is slow, so it is done once, and each solve passes new parameters p and limits. Each solve adds
to `clock.work`, a deterministic count of effort in nominal microseconds.
"""

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Graph, Numeric, ca
from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .solution import Limits, Solution

# A solve is expected to take at most this many times as long as the longest so far.
MAX_IPOPT_SLOWDOWN = 10.0
# The solver is built again, with a shorter time limit, if a solve could pass the deadline by this many seconds.
MAX_IPOPT_OVERRUN_SECONDS = 0.5
# These options are passed to every solve.
IPOPT_OPTIONS = {
    "tol": FEASIBILITY_TOL / 10,  # An answer must pass the later test of its constraints.
    "bound_relax_factor": 0.0,  # By default Ipopt steps outside the bounds, where a cost may be undefined.
    "max_iter": 300,  # A solve that needs more iterations seldom converges.
    "mu_strategy": "adaptive",
    "print_level": 0,
    "sb": "yes",  # This suppresses the banner.
    "option_file_name": "",  # An ipopt.opt in the working directory is meant for the user's own solves.
}


class NonlinearProgram:
    """A program with the objective f and the constraints g, which are CasADi expressions in x and p.

    If the Hessian of f is constant, passing it as `hessian` saves CasADi a long analysis.
    """

    def __init__(self, x: Graph, p: Graph, f: Graph, g: Graph, clock: Clock, hessian: "Numeric | None" = None) -> None:
        options: dict[str, object] = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
        options |= {"calc_lam_p": False, "no_nlp_grad": True}  # Derivatives in p are not needed.
        if hessian is not None:
            # Ipopt asks for the upper triangle of the Hessian of weight·f + multipliers'g.
            weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", g.shape[0])
            lagrangian_hessian = ca.triu(weight * hessian + ca.hessian(ca.dot(multipliers, g), x)[0])
            options["hess_lag"] = ca.Function("hess_lag", [x, p, weight, multipliers], [lagrangian_hessian])
        self._problem, self._options = {"x": x, "p": p, "f": ca.densify(f), "g": ca.densify(g)}, options
        self._clock, self._longest_solve = clock, 0.0
        self._build_solver()
        self.last_iterate = np.zeros(
            0
        )  # This is the point at which Ipopt last stopped, whether or not it had converged.

    def _build_solver(self) -> None:
        """Build the solver with the remaining time as its limit, which CasADi does not allow to change afterwards."""
        self._time_limit = self._clock.remaining
        options = self._options | {"ipopt": IPOPT_OPTIONS | {"max_wall_time": self._time_limit}}
        self._solver = ca.nlpsol("ipopt", "ipopt", self._problem, options)

    def minimise(self, start: Array, p: Array, limits: Limits) -> Solution | None:
        """Return a local minimum with its multipliers, or None if Ipopt did not converge."""
        lower, upper, lb, ub = limits
        worst_case_seconds = min(self._time_limit, MAX_IPOPT_SLOWDOWN * self._longest_solve)
        if worst_case_seconds > self._clock.remaining + MAX_IPOPT_OVERRUN_SECONDS:
            self._build_solver()
        started = self._clock.elapsed
        answer = self._solver(x0=start, p=p, lbx=lb, ubx=ub, lbg=lower, ubg=upper)
        self._longest_solve = max(self._longest_solve, self._clock.elapsed - started)
        statistics = self._solver.stats()
        self._clock.work += 1000 + statistics.get("iter_count", 0) * (400 + 10 * len(start))
        self.last_iterate = np.clip(answer["x"].full().ravel(), lb, ub)
        converged = statistics["return_status"] in ("Solve_Succeeded", "Solved_To_Acceptable_Level")
        if not converged or not np.isfinite(self.last_iterate).all():
            return None
        return Solution(self.last_iterate, answer["lam_g"].full().ravel())
