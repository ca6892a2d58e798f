"""The Ipopt that ships in the CasADi wheel."""

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Graph, Numeric, ca
from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .solution import Limits, Solution

SLOWDOWN = 10.0  # a solve may take this many times the longest so far
OVERRUN = 0.5  # seconds
OPTIONS = {
    "tol": FEASIBILITY_TOL / 10,  # so that an answer passes the test of its rows
    "bound_relax_factor": 0.0,  # the default leaves the bounds, where costs may be undefined
    "max_iter": 300,  # a solve that needs more seldom converges
    "mu_strategy": "adaptive",
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # an ipopt.opt in the working directory is meant for the user's own solves
}


class NonlinearProgram:
    """min f(x, p) subject to limits on x and g(x, p), built once and re-solved for each p."""

    def __init__(self, x: Graph, p: Graph, f: Graph, g: Graph, clock: Clock, hessian: "Numeric | None" = None) -> None:
        """Giving the Hessian of f, where it is constant, saves CasADi a long analysis."""
        options: dict[str, object] = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
        options |= {"calc_lam_p": False, "no_nlp_grad": True}
        if hessian is not None:
            weight, prices = ca.MX.sym("weight"), ca.MX.sym("prices", g.shape[0])
            curvature = ca.triu(weight * hessian + ca.hessian(ca.dot(prices, g), x)[0])
            options["hess_lag"] = ca.Function("hess_lag", [x, p, weight, prices], [curvature])
        self._problem, self._options = {"x": x, "p": p, "f": ca.densify(f), "g": ca.densify(g)}, options
        self._clock, self._longest = clock, 0.0
        self._build()
        self.last = np.zeros(0)  # where Ipopt stopped, converged or not

    def _build(self) -> None:
        """The time limit cannot be changed afterwards."""
        self._limit = self._clock.remaining
        options = self._options | {"ipopt": OPTIONS | {"max_wall_time": self._limit}}
        self._solver = ca.nlpsol("ipopt", "ipopt", self._problem, options)

    def minimise(self, start: Array, p: Array, limits: Limits) -> Solution | None:
        """A local minimum, or None if Ipopt did not converge."""
        lower, upper, lb, ub = limits
        if min(self._limit, SLOWDOWN * self._longest) > self._clock.remaining + OVERRUN:
            self._build()
        started = self._clock.elapsed
        answer = self._solver(x0=start, p=p, lbx=lb, ubx=ub, lbg=lower, ubg=upper)
        self._longest = max(self._longest, self._clock.elapsed - started)
        statistics = self._solver.stats()
        self._clock.work += 1000 + statistics.get("iter_count", 0) * (400 + 10 * len(start))
        self.last = np.clip(answer["x"].full().ravel(), lb, ub)
        converged = statistics["return_status"] in ("Solve_Succeeded", "Solved_To_Acceptable_Level")
        if not converged or not np.isfinite(self.last).all():
            return None
        return Solution(self.last, answer["lam_g"].full().ravel())
