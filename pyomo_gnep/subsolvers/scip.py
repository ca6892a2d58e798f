"""Global solves on SCIP. It gives points for any program, and bounds only within the range of scip_range.py."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, entries
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import OutOfTime, Unsupported
from pyomo_gnep.expressions.tape import Tape
from pyomo_gnep.thresholds import FEASIBILITY_TOL, MIP_FEASIBILITY_TOL, SCIP_CONFIRMATION_TOL

from . import numerical_range
from .numerical_range import Monomials, level_set_reach
from .scip_isolation import optimise
from .solution import GlobalOutcome

Term: TypeAlias = Any  # a float or one of PySCIPOpt's expressions, whose operators are not annotated

QUICK_NODES = 200  # enough to find a good point, if not to prove it
HOPELESS_NODES = 3000  # with no finite bound by now, an unbounded domain will never give one
LARGEST_NUMBER = 1e15  # SCIP takes 1e20 for infinity, and fails well before


class GlobalProgram:
    """A mixed-integer nonlinear program in the variables `x`."""

    def __init__(self, lb: Array, ub: Array, integer: Array, tight_tolerance: bool = False) -> None:
        """`is_fine` asks for tighter tolerances, which only a linear program bears."""
        import pyscipopt

        self.scip = pyscipopt
        self.model = pyscipopt.Model()
        self.model.hideOutput()
        self.model.setParams(
            {"numerics/feastol": FEASIBILITY_TOL if tight_tolerance else MIP_FEASIBILITY_TOL, "timing/clocktype": 2}
        )
        # These cost far more than they give on the small programs that are solved here.
        self.model.setParams({f"heuristics/{name}/freq": -1 for name in ("multistart", "mpec", "alns", "rens")})
        self.model.setParams({"separating/aggregation/freq": -1, "presolving/maxrestarts": 0})
        # Symmetry detection can crash SCIP 10, and tightening the LP tolerance makes SoPlex write to standard error.
        self.model.setParams({"misc/usesymmetry": 0, "constraints/nonlinear/tightenlpfeastol": False})
        self.lb, self.ub = np.where(lb > -LARGEST_NUMBER, lb, -np.inf), np.where(ub < LARGEST_NUMBER, ub, np.inf)
        self._integer = integer
        self.x = [
            self.model.addVar(lb=_finite(low), ub=_finite(high), vtype="I" if whole else "C")
            for low, high, whole in zip(self.lb.tolist(), self.ub.tolist(), integer.tolist())
        ]
        self._positions = {variable.ptr(): i for i, variable in enumerate(self.x)}
        self._expressions: list[Term] = []  # these two wait for the check of their range
        self._replays: list[tuple[Tape, Sequence[Sequence[Term]]]] = []
        self.nodes, self.is_presolve_disabled = 0, False
        self._contradiction, self._range_violation = False, ""

    def products(self, matrix: Matrix, x: Sequence[Term]) -> list[Term]:
        """matrix @ x, where x may mix numbers and expressions."""
        terms: list[list[Term]] = [[] for _ in range(matrix.shape[0])]
        for row, column, value in zip(*(part.tolist() for part in entries(matrix))):
            terms[row].append(value * x[column])
        return [sum(row, 0.0) if all(isinstance(t, float) for t in row) else self.scip.quicksum(row) for row in terms]

    def replay(self, tape: Tape, inputs: Sequence[Sequence[Term]]) -> list[list[Term]]:
        """The tape's outputs as expressions. Its inputs are numbers, or affine in `x`."""
        self._replays.append((tape, inputs))
        return tape.run(inputs, self._apply, self._power)

    def _power(self, base: Term, exponent: Term) -> Term:
        """This loses the points where the base is not positive, so such a program is outside the trusted range."""
        if isinstance(base, float) and base <= 0:
            raise Unsupported
        return self.scip.exp(exponent * (math.log(base) if isinstance(base, float) else self.scip.log(base)))

    def _apply(self, name: str, term: Term) -> Term:
        scip = self.scip
        if name in ("exp", "log", "sqrt", "sin", "cos"):
            return getattr(scip, name)(term)
        rewritten = {
            "abs": lambda: abs(term),
            "hinge": lambda: (term + abs(term)) / 2,
            "tan": lambda: scip.sin(term) / scip.cos(term),
            "sinh": lambda: (scip.exp(term) - scip.exp(-term)) / 2,
            "cosh": lambda: (scip.exp(term) + scip.exp(-term)) / 2,
            "tanh": lambda: 1 - 2 / (scip.exp(2 * term) + 1),
        }
        if name not in rewritten:
            raise Unsupported
        return rewritten[name]()

    def require(self, bodies: Sequence[Term], lower: Iterable[float], upper: Iterable[float]) -> None:
        for body, low, high in zip(bodies, map(float, lower), map(float, upper)):
            if isinstance(body, float):
                self._contradiction |= not low - FEASIBILITY_TOL <= body <= high + FEASIBILITY_TOL
            elif low == high:
                self._add(body == high)
            else:
                if high < math.inf:
                    self._add(body <= high)
                if low > -math.inf:
                    self._add(body >= low)

    def require_linear(self, A: Matrix, lower: Array, upper: Array) -> None:
        A, lower, upper = numerical_range.tighten_big_m(A, lower, upper, self.lb, self.ub, self._integer)
        self.require(self.products(A, self.x), lower, upper)

    def require_any(self, expressions: list[Term]) -> None:
        """At least one of the expressions is at most zero."""
        if len(expressions) <= 1:
            self.require(expressions or [1.0], [-np.inf], [0.0])
            return
        # In SCIP 10 these can fail on a copy of an indicator constraint, and end the whole solve.
        self.model.setParams({f"heuristics/{name}/freq": -1 for name in ("gins", "rins", "crossover")})
        switches = [self.model.addVar(vtype="B") for _ in expressions]
        for switch, expression in zip(switches, expressions):
            is_linear = isinstance(expression, self.scip.Expr) and expression.degree() <= 1
            body = self._noted(expression) if is_linear else self.epigraph_variable(expression)
            self.model.addConsIndicator(body <= 0, switch)
        self.model.addCons(self.scip.quicksum(switches) >= 1)

    def epigraph_variable(self, expression: Term) -> Term:
        """A new variable that is at least the expression: SCIP's objectives and indicators must be linear."""
        bound = self.model.addVar(lb=None)
        self._add(bound >= expression)
        return bound

    def _add(self, relation: Term) -> None:
        self._noted(relation.expr)
        self.model.addCons(relation)

    def _noted(self, expression: Term) -> Term:
        if not all(abs(value) < LARGEST_NUMBER for value in _coefficients(expression)):
            raise Unsupported
        self._expressions.append(expression)
        return expression

    def bound_by_level_set(self, polynomial: Term) -> None:
        """Bound the variables that have no bounds, given that only points with `polynomial <= 0` matter."""
        if isinstance(polynomial, self.scip.Expr):
            for i, reach in level_set_reach(self._monomials(polynomial), self.lb, self.ub).items():
                self.lb[i], self.ub[i] = max(self.lb[i], -reach), min(self.ub[i], reach)
                self.model.chgVarLb(self.x[i], self.lb[i])
                self.model.chgVarUb(self.x[i], self.ub[i])

    @property
    def range_violation(self) -> str:
        """Why SCIP's bound on the program so far would prove nothing; empty if it lies in the trusted range."""
        while self._expressions and not self._range_violation:
            expression = self._expressions.pop()
            if isinstance(expression, self.scip.Expr):
                self._range_violation = numerical_range.check_polynomial(
                    self._monomials(expression), self.lb, self.ub, self._integer
                )
            else:
                self._range_violation = numerical_range.check_coefficients(_coefficients(expression))
        while self._replays and not self._range_violation:
            tape, inputs = self._replays.pop()
            self._range_violation = numerical_range.check_tape(
                tape, [[self._range(term) for term in terms] for terms in inputs]
            )
        return self._range_violation

    def _monomials(self, polynomial: Term) -> Monomials:
        """Each by the positions of its variables in `x`, where -1 stands for any other."""
        terms = polynomial.terms.items()
        return [(tuple(self._positions.get(v.ptr(), -1) for v in term), value) for term, value in terms if value]

    def _range(self, affine: Term) -> Term:
        return affine if isinstance(affine, float) else numerical_range.hull(self._monomials(affine), self.lb, self.ub)

    def minimise(self, objective: Term, clock: Clock, seconds: float = math.inf, **limits: float) -> GlobalOutcome:
        """`limits` are SCIP's own, such as absgap and totalnodes. A program that stopped early can be resumed."""
        if self._contradiction:
            return GlobalOutcome(None, math.inf)
        model = self.model
        if objective is not None:
            model.setObjective(self._noted(objective))
        model.setParams({f"limits/{name}": value for name, value in limits.items()})
        try:
            optimise(model, clock, seconds, int(limits.get("totalnodes", -1)))
        except Exception as error:  # PySCIPOpt reports numerical failures as a bare Exception
            if not str(error).startswith("SCIP") and not isinstance(error, OutOfTime):
                raise
            return GlobalOutcome(None, -math.inf)
        status, nodes = model.getStatus(), model.getNTotalNodes()
        clock.work += self._work(max(nodes - self.nodes, 0))
        self.nodes = nodes
        if status == "userinterrupt":
            clock.interrupt()
        if status == "infeasible":
            return GlobalOutcome(None, -math.inf if self.range_violation else math.inf)
        x = np.array([model.getSolVal(model.getBestSol(), v) for v in self.x]) if model.getNSols() else None
        bound = model.getDualbound()
        proved = (
            status not in ("unbounded", "inforunbd", "unknown")
            and abs(bound) < model.infinity()
            and not self.range_violation
        )
        bound = bound if proved else -math.inf
        return (
            GlobalOutcome(x, bound, model.getObjVal())
            if x is not None and np.isfinite(x).all()
            else GlobalOutcome(None, bound)
        )

    def _work(self, nodes: int) -> float:
        return 20_000 + 1000 * nodes

    def reopen(self) -> None:
        """Drop the search so far, so that constraints can be added."""
        self.model.setParam("misc/transsolsorig", False)
        self.model.freeTransform()
        self.nodes = 0

    def disable_presolve(self) -> None:
        """From now on, solve without presolve and with a looser tolerance."""
        self.model.setPresolve(self.scip.SCIP_PARAMSETTING.OFF)
        self.model.setParam("numerics/feastol", SCIP_CONFIRMATION_TOL)
        self.is_presolve_disabled = True

    @property
    def can_resume(self) -> bool:
        return bool(self.model.getStatus() in ("totalnodelimit", "timelimit"))

    def best_response(self, objective: Term, gap: float, seconds: float, clock: Clock) -> GlobalOutcome:
        """Minimise to within the gap or, given no time for a proof, look at the first few nodes only."""
        if not seconds:
            return replace(
                self.minimise(objective, clock, clock.remaining / 2, absgap=gap, totalnodes=QUICK_NODES),
                reason_unproved=self.range_violation,
            )
        with clock.at_most(seconds):
            outcome = self.minimise(objective, clock, absgap=gap, totalnodes=HOPELESS_NODES)
            if outcome.bound > -math.inf and self.can_resume and not clock.expired:
                outcome = self.minimise(None, clock, totalnodes=-1)
        return replace(outcome, reason_unproved=self.range_violation)


def _coefficients(expression: Term) -> Iterator[float]:
    """Of a polynomial, or of one of PySCIPOpt's expression trees."""
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if hasattr(node, "terms"):
            yield from (value for term, value in node.terms.items() if len(term))
        elif (kind := type(node).__name__) not in ("VarExpr", "Constant"):
            waiting += getattr(node, "children", ())
            # A sum has coefficients of its own in older versions only.
            yield from [node.constant] if kind == "ProdExpr" else getattr(node, "coefs", ())


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
