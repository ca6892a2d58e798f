"""Builds mixed-integer nonlinear programs, and solves them globally with SCIP.

They are one player's best-response problem, or the master problem of a search for equilibria. SCIP may find points
for any program, but its dual bound and its "infeasible" are unreliable on a badly scaled one. So every expression is
recorded as it is added, and a bound is reported only if all of them pass the checks in numerical_range.py.

A nonlinear function arrives as a *tape*, the list of a CasADi function's operations, which is run on SCIP's
expressions. An operation or a coefficient that SCIP cannot take raises `Unsupported`.
"""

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
from .numerical_range import Monomials, level_set_radii
from .scip_isolation import optimise
from .solution import GlobalOutcome

# A term is a float or one of PySCIPOpt's expressions, whose operators have no type annotations.
Term: TypeAlias = Any

# A quick solve gets this many nodes, which is enough to find a good point, if not to prove it optimal.
MAX_QUICK_SCIP_NODES = 200
# If there is no finite dual bound after this many nodes, branching on an unbounded domain will never give one.
MAX_SCIP_NODES_WITHOUT_BOUND = 3000
# SCIP takes 1e20 for infinity, and fails well before that. A larger bound is dropped, and a larger coefficient refused.
MAX_SCIP_NUMBER = 1e15
# SCIP is given no function that has more nodes than this only because it repeats its subexpressions.
MAX_SCIP_TREE_SIZE = 100_000
# Nor is it given a product of a degree above 2 that has more terms than this when it is multiplied out.
MAX_SCIP_PRODUCT_TERMS = 500


class GlobalProgram:
    """A mixed-integer nonlinear program in the SCIP variables `x`, to which constraints are added one by one.

    `tight_tolerance` asks for a smaller feasibility tolerance, which SCIP can meet only in a linear program.
    """

    def __init__(self, lb: Array, ub: Array, integer: Array, tight_tolerance: bool = False) -> None:
        import pyscipopt

        self.scip = pyscipopt
        self.model = pyscipopt.Model()
        self.model.hideOutput()
        tolerance = FEASIBILITY_TOL if tight_tolerance else MIP_FEASIBILITY_TOL
        self.model.setParams({"numerics/feastol": tolerance, "timing/clocktype": 2})  # Type 2 is the wall clock.
        # These features cost far more than they give on the small programs that are solved here.
        self.model.setParams({f"heuristics/{name}/freq": -1 for name in ("multistart", "mpec", "alns", "rens")})
        self.model.setParams({"separating/aggregation/freq": -1, "presolving/maxrestarts": 0})
        # Symmetry detection can crash SCIP 10, and tightening the LP tolerance makes SoPlex write to standard error.
        self.model.setParams({"misc/usesymmetry": 0, "constraints/nonlinear/tightenlpfeastol": False})
        self.lb, self.ub = np.where(lb > -MAX_SCIP_NUMBER, lb, -np.inf), np.where(ub < MAX_SCIP_NUMBER, ub, np.inf)
        self._integer = integer
        self.x = [
            self.model.addVar(lb=_scip_bound(low), ub=_scip_bound(high), vtype="I" if is_integer else "C")
            for low, high, is_integer in zip(self.lb.tolist(), self.ub.tolist(), integer.tolist())
        ]
        self._positions = {variable.ptr(): i for i, variable in enumerate(self.x)}
        # The numerical range is checked only when it is asked for, since the bounds may be tightened until then.
        self._unchecked_expressions: list[Term] = []
        self._unchecked_tapes: list[tuple[Tape, Sequence[Sequence[Term]]]] = []
        self._range_violation = ""
        self.nodes = 0  # The number of nodes that the current search has processed.
        self.is_presolve_disabled = False
        self._has_violated_constant = False  # A constraint without variables is violated, so no point is feasible.

    def linear_expressions(self, matrix: Matrix, x: Sequence[Term]) -> list[Term]:
        """Return `matrix @ x`, where x may mix numbers and expressions. A row of numbers alone gives a float."""
        terms: list[list[Term]] = [[] for _ in range(matrix.shape[0])]
        for row, column, value in zip(*(part.tolist() for part in entries(matrix))):
            terms[row].append(value * x[column])
        return [sum(row, 0.0) if all(isinstance(t, float) for t in row) else self.scip.quicksum(row) for row in terms]

    def tape_expressions(self, tape: Tape, inputs: Sequence[Sequence[Term]]) -> list[list[Term]]:
        """Return the tape's outputs as SCIP expressions. Each input must be a number, or affine in `x`.

        PySCIPOpt shares no subexpression and multiplies polynomials out, so a recursion grows exponentially in it.
        `Unsupported` is raised before that takes long.
        """
        if tape.tree_size > max(MAX_SCIP_TREE_SIZE, tape.instruction_count):
            raise Unsupported
        self._unchecked_tapes.append((tape, inputs))
        return tape.run(inputs, self._apply_function, self._power, self._require_short_product)

    def _require_short_product(self, name: str, _: list[Term], result: Term) -> None:
        is_product = name in ("mul", "sq", "pow") and isinstance(result, self.scip.Expr)
        if is_product and len(result.terms) > MAX_SCIP_PRODUCT_TERMS and result.degree() > 2:
            raise Unsupported

    def _power(self, base: Term, exponent: Term) -> Term:
        """Write a power with a variable exponent as exp(exponent·log(base)).

        This loses the points where the base is not positive. A program that may have such points fails the check of
        its numerical range, and so gives no bound.
        """
        if isinstance(base, float) and base <= 0:
            raise Unsupported
        return self.scip.exp(exponent * (math.log(base) if isinstance(base, float) else self.scip.log(base)))

    def _apply_function(self, name: str, term: Term) -> Term:
        """Apply the function of this name, written in those that SCIP has. "hinge" is max(term, 0)."""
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

    def add_constraints(self, bodies: Sequence[Term], lower: Iterable[float], upper: Iterable[float]) -> None:
        """Add the constraints `lower <= bodies <= upper`. A body that is a number is tested at once."""
        for body, low, high in zip(bodies, map(float, lower), map(float, upper)):
            if isinstance(body, float):
                self._has_violated_constant |= not low - FEASIBILITY_TOL <= body <= high + FEASIBILITY_TOL
            elif low == high:
                self._add_relation(body == high)
            else:
                if high < math.inf:
                    self._add_relation(body <= high)
                if low > -math.inf:
                    self._add_relation(body >= low)

    def add_linear_constraints(self, A: Matrix, lower: Array, upper: Array) -> None:
        """Add the constraints `lower <= Ax <= upper`, with big-M coefficients reduced to what the bounds need."""
        A, lower, upper = numerical_range.tighten_big_m(A, lower, upper, self.lb, self.ub, self._integer)
        self.add_constraints(self.linear_expressions(A, self.x), lower, upper)

    def add_disjunction(self, expressions: list[Term]) -> None:
        """Add the disjunction that at least one expression is at most zero. An empty one is infeasible."""
        if len(expressions) <= 1:
            self.add_constraints(expressions or [1.0], [-np.inf], [0.0])
            return
        # In SCIP 10 these heuristics can fail on a copy of an indicator constraint, which ends the solve.
        self.model.setParams({f"heuristics/{name}/freq": -1 for name in ("gins", "rins", "crossover")})
        indicators = [self.model.addVar(vtype="B") for _ in expressions]
        for indicator, expression in zip(indicators, expressions):
            is_linear = isinstance(expression, self.scip.Expr) and expression.degree() <= 1
            body = self._record(expression) if is_linear else self.epigraph_variable(expression)
            self.model.addConsIndicator(body <= 0, indicator)
        self.model.addCons(self.scip.quicksum(indicators) >= 1)

    def epigraph_variable(self, expression: Term) -> Term:
        """Return a new variable t >= expression. SCIP's objectives and indicator constraints must be linear."""
        t = self.model.addVar(lb=None)
        self._add_relation(t >= expression)
        return t

    def _add_relation(self, relation: Term) -> None:
        self._record(relation.expr)
        self.model.addCons(relation)

    def _record(self, expression: Term) -> Term:
        """Keep an expression for the check of its numerical range, and return it. A huge coefficient is refused."""
        if not all(abs(value) < MAX_SCIP_NUMBER for value in _coefficients(expression)):
            raise Unsupported
        self._unchecked_expressions.append(expression)
        return expression

    def bound_by_level_set(self, polynomial: Term) -> None:
        """Try to bound the unbounded variables, given that only the points with `polynomial <= 0` matter."""
        if isinstance(polynomial, self.scip.Expr):
            for i, radius in level_set_radii(self._monomials(polynomial), self.lb, self.ub).items():
                self.lb[i], self.ub[i] = max(self.lb[i], -radius), min(self.ub[i], radius)
                self.model.chgVarLb(self.x[i], self.lb[i])
                self.model.chgVarUb(self.x[i], self.ub[i])

    @property
    def range_violation(self) -> str:
        """The reason why SCIP's bound on the program so far would prove nothing, or "" if it passes every check."""
        while self._unchecked_expressions and not self._range_violation:
            expression = self._unchecked_expressions.pop()
            # PySCIPOpt's class Expr holds polynomials. Any other expression is a tree.
            if isinstance(expression, self.scip.Expr):
                monomials = self._monomials(expression)
                self._range_violation = numerical_range.check_polynomial(monomials, self.lb, self.ub, self._integer)
            else:
                self._range_violation = numerical_range.check_coefficients(_coefficients(expression))
        while self._unchecked_tapes and not self._range_violation:
            tape, inputs = self._unchecked_tapes.pop()
            input_ranges = [[self._affine_range(term) for term in terms] for terms in inputs]
            self._range_violation = numerical_range.check_tape(tape, input_ranges)
        return self._range_violation

    def _monomials(self, polynomial: Term) -> Monomials:
        """Return the nonzero terms, with each variable as its position in `x`, or as -1 if it is an auxiliary one."""
        terms = polynomial.terms.items()
        return [(tuple(self._positions.get(v.ptr(), -1) for v in term), value) for term, value in terms if value]

    def _affine_range(self, affine: Term) -> Term:
        """Return the interval that an affine expression covers within the bounds. A number is returned as it is."""
        if isinstance(affine, float):
            return affine
        return numerical_range.affine_range(self._monomials(affine), self.lb, self.ub)

    def minimise(self, objective: Term, clock: Clock, seconds: float = math.inf, **limits: float) -> GlobalOutcome:
        """Minimise a linear objective, and return the best point and the dual bound, if that counts as a proof.

        `limits` are SCIP's own, such as absgap and totalnodes. With None as the objective, the last one is kept, and
        a search that stopped at a limit is resumed. A numerical failure in SCIP gives no point and no bound.
        """
        if self._has_violated_constant:
            return GlobalOutcome(None, math.inf)
        model = self.model
        if objective is not None:
            model.setObjective(self._record(objective))
        model.setParams({f"limits/{name}": value for name, value in limits.items()})
        try:
            optimise(model, clock, seconds, int(limits.get("totalnodes", -1)))
        except Exception as error:  # PySCIPOpt reports numerical failures as a bare Exception.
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
        has_bound = status not in ("unbounded", "inforunbd", "unknown") and abs(bound) < model.infinity()
        if not has_bound or self.range_violation:
            bound = -math.inf
        if x is None or not np.isfinite(x).all():
            return GlobalOutcome(None, bound)
        return GlobalOutcome(x, bound, model.getObjVal())

    def _work(self, nodes: int) -> float:
        """Return a deterministic estimate of the effort of a solve with this many nodes, in nominal microseconds."""
        return 20_000 + 1000 * nodes

    def reopen(self) -> None:
        """Discard the search so far, with its solutions, so that constraints can be added."""
        self.model.setParam("misc/transsolsorig", False)
        self.model.freeTransform()
        self.nodes = 0

    def disable_presolve(self) -> None:
        """Turn presolve off and loosen the feasibility tolerance, so that the next solve can confirm "infeasible"."""
        self.model.setPresolve(self.scip.SCIP_PARAMSETTING.OFF)
        self.model.setParam("numerics/feastol", SCIP_CONFIRMATION_TOL)
        self.is_presolve_disabled = True

    @property
    def can_resume(self) -> bool:
        """True if the last solve stopped at its limit on nodes or on time."""
        return bool(self.model.getStatus() in ("totalnodelimit", "timelimit"))

    def best_response(self, objective: Term, gap: float, seconds: float, clock: Clock) -> GlobalOutcome:
        """Minimise a player's cost to within an absolute gap, in at most this many seconds.

        Zero seconds asks for a good point rather than a proof, and only the first few nodes are searched.
        """
        if not seconds:
            outcome = self.minimise(objective, clock, clock.remaining / 2, absgap=gap, totalnodes=MAX_QUICK_SCIP_NODES)
        else:
            with clock.at_most(seconds):
                outcome = self.minimise(objective, clock, absgap=gap, totalnodes=MAX_SCIP_NODES_WITHOUT_BOUND)
                if outcome.bound > -math.inf and self.can_resume and not clock.expired:
                    outcome = self.minimise(None, clock, totalnodes=-1)
        return replace(outcome, reason_unproved=self.range_violation)


def _coefficients(expression: Term) -> Iterator[float]:
    """Yield the coefficients of a PySCIPOpt polynomial or expression tree, without its additive constants."""
    stack = [expression]
    while stack:
        node = stack.pop()
        if hasattr(node, "terms"):
            yield from (value for term, value in node.terms.items() if len(term))
        elif (kind := type(node).__name__) not in ("VarExpr", "Constant"):
            stack += getattr(node, "children", ())
            # A sum has coefficients of its own only in older versions of PySCIPOpt.
            yield from [node.constant] if kind == "ProdExpr" else getattr(node, "coefs", ())


def _scip_bound(bound: float) -> float | None:
    """Return a bound as PySCIPOpt takes it, which is None if it is infinite."""
    return bound if math.isfinite(bound) else None
