"""The Ipopt that ships in the CasADi wheel."""

import numpy as np

from pyomo_gnep.algebra.late_casadi import Graph, Numeric, ca
from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.precision import FEASIBILITY
from pyomo_gnep.clock import Clock

from .solution import Limits, Solution

OPTIONS = {
    "tol": FEASIBILITY / 10,  # so that an answer passes the test of its rows
    "bound_relax_factor": 0.0,  # the default leaves the bounds, where costs may be undefined
    "max_iter": 300,  # a solve that needs more seldom converges
    "mu_strategy": "adaptive",
    "print_level": 0,
    "sb": "yes",
}


class NonlinearProgram:
    """min f(x, p) subject to limits on x and g(x, p), built once and re-solved for each p."""

    def __init__(self, x: Graph, p: Graph, f: Graph, g: Graph, clock: Clock, hessian: "Numeric | None" = None) -> None:
        """Giving the Hessian of f, where it is constant, saves CasADi a long analysis."""
        options: dict[str, object] = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
        options |= {"calc_lam_p": False, "no_nlp_grad": True, "ipopt": OPTIONS | {"max_wall_time": clock.remaining}}
        if hessian is not None:
            weight, prices = ca.MX.sym("weight"), ca.MX.sym("prices", g.shape[0])
            curvature = ca.triu(weight * hessian + ca.hessian(ca.dot(prices, g), x)[0])
            options["hess_lag"] = ca.Function("hess_lag", [x, p, weight, prices], [curvature])
        self._solver = ca.nlpsol("ipopt", "ipopt", {"x": x, "p": p, "f": ca.densify(f), "g": ca.densify(g)}, options)
        self._clock = clock
        self.last = np.zeros(0)  # where Ipopt stopped, converged or not

    def minimise(self, start: Array, p: Array, limits: Limits) -> Solution | None:
        """A local minimum, or None if Ipopt did not converge."""
        lower, upper, lb, ub = limits
        answer = self._solver(x0=start, p=p, lbx=lb, ubx=ub, lbg=lower, ubg=upper)
        statistics = self._solver.stats()
        self._clock.work += 1000 + statistics.get("iter_count", 0) * (400 + 10 * len(start))
        self.last = np.clip(answer["x"].full().ravel(), lb, ub)
        converged = statistics["return_status"] in ("Solve_Succeeded", "Solved_To_Acceptable_Level")
        if not converged or not np.isfinite(self.last).all():
            return None
        return Solution(self.last, answer["lam_g"].full().ravel())
