"""Global solves on SCIP."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..clock import Clock
from ..errors import Unsupported
from ..matrices import Array, Matrix, entries

QUICK_NODES = 200
HOPELESS_NODES = 3000  # with no finite bound by now, an unbounded domain will never give one
LARGEST_COEFFICIENT = 1e15


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best point found, and a lower bound on the minimum: -inf if nothing is proved, +inf if there is no point."""

    x: Array | None
    bound: float


class GlobalProgram:
    """A mixed-integer nonlinear program in the variables `x`."""

    def __init__(self, lb: Array, ub: Array, integer: Array, feasibility: float) -> None:
        import pyscipopt

        self.scip = pyscipopt
        self.model = pyscipopt.Model()
        self.model.hideOutput()
        self.model.setParams({"numerics/feastol": feasibility, "timing/clocktype": 2})
        # These cost far more than they give on the small programs that are solved here.
        self.model.setParams({f"heuristics/{name}/freq": -1 for name in ("multistart", "mpec", "alns", "rens")})
        self.model.setParams({"separating/aggregation/freq": -1, "presolving/maxrestarts": 0})
        # Symmetry detection can crash SCIP 10, and tightening the LP tolerance makes SoPlex write to standard error.
        self.model.setParams({"misc/usesymmetry": 0, "constraints/nonlinear/tightenlpfeastol": False})
        self.x = [
            self.model.addVar(lb=_finite(low), ub=_finite(high), vtype="I" if whole else "C")
            for low, high, whole in zip(lb.tolist(), ub.tolist(), integer.tolist())
        ]
        self.nodes = 0
        self._contradiction = False

    def products(self, matrix: Matrix, x: Sequence[Any]) -> list[Any]:
        """matrix @ x, where x may mix numbers and expressions."""
        terms: list[list[Any]] = [[] for _ in range(matrix.shape[0])]
        for row, column, value in zip(*(part.tolist() for part in entries(matrix))):
            terms[row].append(value * x[column])
        return [sum(row, 0.0) if all(isinstance(t, float) for t in row) else self.scip.quicksum(row) for row in terms]

    def apply(self, name: str, term: Any) -> Any:
        """A function of an expression, for `Tape.run`."""
        scip = self.scip
        if name in ("exp", "log", "sqrt", "sin", "cos"):
            return getattr(scip, name)(term)
        rewritten = {
            "abs": lambda: abs(term),
            "tan": lambda: scip.sin(term) / scip.cos(term),
            "sinh": lambda: (scip.exp(term) - scip.exp(-term)) / 2,
            "cosh": lambda: (scip.exp(term) + scip.exp(-term)) / 2,
            "tanh": lambda: 1 - 2 / (scip.exp(2 * term) + 1),
        }
        if name not in rewritten:
            raise Unsupported
        return rewritten[name]()

    def require(self, bodies: Sequence[Any], lower: Any, upper: Any) -> None:
        for body, low, high in zip(bodies, map(float, lower), map(float, upper)):
            if isinstance(body, float):
                self._contradiction |= not low - 1e-9 <= body <= high + 1e-9
            elif low == high:
                self._add(body == high)
            else:
                if high < math.inf:
                    self._add(body <= high)
                if low > -math.inf:
                    self._add(body >= low)

    def bounding(self, expression: Any) -> Any:
        """A new variable that is at least the expression: SCIP's objectives and indicators must be linear."""
        bound = self.model.addVar(lb=None)
        self._add(bound >= expression)
        return bound

    def _add(self, relation: Any) -> None:
        if not all(abs(value) < LARGEST_COEFFICIENT for value in getattr(relation.expr, "terms", {}).values()):
            raise Unsupported
        self.model.addCons(relation)

    def confine(self, polynomial: Any) -> None:
        """Bound the variables that have no bounds, given that only points with `polynomial <= 0` matter.

        Let each have a leading pure power y_i^d_i, and T = max |y_i|^d_i. A term Π y_i^a_i is at most T^ρ, with
        ρ = Σ a_i/d_i, and for ρ = 1 at most a mean of the leading powers (AM-GM). If those still dominate, the
        polynomial is positive for large T. SCIP cannot branch its way to this.
        """
        reach = {v.ptr(): max(-v.getLbOriginal(), v.getUbOriginal()) for v in self.x}
        endless = {v.ptr(): v for v in self.x if reach[v.ptr()] >= self.model.infinity()}
        if not endless or not isinstance(polynomial, self.scip.Expr):
            return
        terms = {tuple(v.ptr() for v in term): value for term, value in polynomial.terms.items() if value}
        degree = {i: max((len(term) for term in terms if set(term) == {i}), default=0) for i in endless}
        if any(not d or (d % 2 and endless[i].getLbOriginal() < 0) for i, d in degree.items()):
            return
        lead, lower = {i: terms.pop((i,) * d) for i, d in degree.items()}, []
        for term, value in terms.items():
            size = abs(value) * math.prod(reach[i] for i in term if i not in endless)
            order = sum(Fraction(1, degree[i]) for i in term if i in endless)
            if order > 1:
                return
            if order < 1:
                lower.append((size, float(order)))
            for i in term if order == 1 else ():
                lead[i] = lead[i] - size / degree[i] if i in endless else 0.0
        least = min(lead[i] for i in endless)
        if least <= 0:
            return
        for top in (2.0**power for power in range(100)):
            if least * top > sum(size * top**order for size, order in lower):
                for i, variable in endless.items():
                    self.model.chgVarLb(variable, max(variable.getLbOriginal(), -(top ** (1 / degree[i]))))
                    self.model.chgVarUb(variable, min(variable.getUbOriginal(), top ** (1 / degree[i])))
                return

    def minimise(self, objective: Any, clock: Clock, seconds: float = math.inf, **limits: float) -> Outcome:
        """`limits` are SCIP's own, such as absgap and totalnodes. A program that stopped early can be resumed."""
        if self._contradiction:
            return Outcome(None, math.inf)
        model = self.model
        if objective is not None:
            model.setObjective(objective)
        spent = model.getSolvingTime() if model.getStageName() != "PROBLEM" else 0.0
        model.setParams({f"limits/{name}": value for name, value in limits.items()})
        model.setParam("limits/time", spent + min(seconds, clock.remaining))
        try:
            model.optimize()
        except Exception:  # PySCIPOpt reports numerical failures as a bare Exception
            return Outcome(None, -math.inf)
        status, nodes = model.getStatus(), model.getNTotalNodes()
        clock.work += 20_000 + 1000 * max(nodes - self.nodes, 0)
        self.nodes = nodes
        if status == "userinterrupt":
            clock.interrupt()
        if status == "infeasible":
            return Outcome(None, math.inf)
        x = np.array([model.getSolVal(model.getBestSol(), v) for v in self.x]) if model.getNSols() else None
        bound = model.getDualbound()
        proved = status not in ("unbounded", "inforunbd", "unknown") and abs(bound) < model.infinity()
        return Outcome(x if x is not None and np.isfinite(x).all() else None, bound if proved else -math.inf)

    @property
    def can_resume(self) -> bool:
        return bool(self.model.getStatus() in ("totalnodelimit", "timelimit"))

    def best_response(self, objective: Any, gap: float, seconds: float, clock: Clock) -> Outcome:
        """Minimise to within the gap or, given no time for a proof, look at the first few nodes only."""
        if not seconds:
            return self.minimise(objective, clock, absgap=gap, totalnodes=QUICK_NODES)
        with clock.at_most(seconds):
            outcome = self.minimise(objective, clock, absgap=gap, totalnodes=HOPELESS_NODES)
            if outcome.bound > -math.inf and self.can_resume and not clock.expired:
                outcome = self.minimise(None, clock, totalnodes=-1)
        return outcome


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
