"""One player's cost and nonlinear constraints, in every form that the search for its best response needs.

They are CasADi expressions in the player's own variables y and in parameters p, which the rivals' variables determine.
From them come values and exact derivatives for local solvers, rounding errors for measuring a gain, interval enclosures
for branch and bound, and the forms that prove convexity. All but the first are obtained by replaying the *tape*, the
expressions' list of elementary operations, on another number type.

The cost is kept as a list of additive terms. Two strategies can then be compared term by term, so that a large term
which does not change adds no rounding error to the difference. The linear constraints and all limits are kept by the
caller.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Symbolic, ca
from pyomo_gnep.algebra.matrices import LONG_DOUBLE, MAX_DENSE_ENTRIES, Array, Matrix, assemble, dense, stack
from pyomo_gnep.errors import Unsupported

from .curvature import CurvatureForm
from .enclosures import Enclosure
from .evaluator import Evaluator
from .player_functions import PlayerFunction
from .rounded import Rounded, stacked
from .symbolic import additive_terms, casadi_matrix, column
from .tape import Tape

# These operations, |z| and max(z, 0), are not differentiable where z = 0.
KINK_OPERATIONS = {"abs", "hinge"}
# An indicator constraint may have at most this many binary variables, since each doubles the number of its cases.
MAX_INDICATOR_BINARIES = 2


class IndicatorConstraint(NamedTuple):
    """A nonlinear constraint that becomes affine once a few binary variables are fixed, such as b·(x − 3) ≤ 0."""

    constraint: int  # Its index among the nonlinear constraints.
    binaries: list[int]  # The indices of those variables.
    assignments: list[tuple[float, ...]]  # Every combination of their values.
    tape: Tape  # It maps (y, p) to the constraint's body under each assignment.


class Formulas:
    """A player's cost f(y, p) and the bodies c(y, p) of its nonlinear constraints. Derivatives are built on demand."""

    def __init__(self, y: Symbolic, p: Symbolic, cost: Symbolic, constraints: Symbolic) -> None:
        cost, constraints = ca.cse([ca.densify(cost), ca.densify(constraints)])
        self._y, self._p, self._cost, self._constraints = y, p, cost, constraints
        self._terms = column(additive_terms(cost))
        self.constraint_count = constraints.shape[0]
        self.tape = Tape(ca.Function("player", [y, p], [self._terms, constraints]))

    @classmethod
    def from_player_functions(
        cls, cost: PlayerFunction, constraints: PlayerFunction | None
    ) -> tuple["Formulas", Matrix]:
        """Return the formulas for a cost and constraints, and the matrix R with p = R @ x at the game's point x."""
        functions = [cost] if constraints is None else [cost, constraints]
        y = ca.SX.sym("y", cost.function.nnz_in(0))
        parameters = [ca.SX.sym("p", each.rivals.shape[0]) for each in functions]
        objective, *bodies = (each.function(y, p) for each, p in zip(functions, parameters))
        formulas = cls(y, ca.vertcat(*parameters), objective, ca.vertcat(ca.SX(0, 1), *bodies))
        return formulas, stack([each.rivals for each in functions])

    @classmethod
    def from_quadratic(cls, Q: Matrix) -> "Formulas":
        """Return the formulas for the cost g'δ + δ'Qδ/2, where δ = y − origin and the parameters are (origin, g)."""
        y, origin, gradient = (ca.SX.sym(name, Q.shape[0]) for name in ("y", "origin", "gradient"))
        step = y - origin
        # δ'Qδ/2 = δ'Uδ, where U is the upper triangle of Q with its diagonal halved.
        U = np.triu(dense(Q)) - np.diag(Q.diagonal()) / 2
        return cls(y, ca.vertcat(origin, gradient), ca.dot(step, gradient + casadi_matrix(U) @ step), ca.SX(0, 1))

    @cached_property
    def second_derivative_steps(self) -> int:
        """Estimate the effort of writing out the Hessian: a sweep of the tape for each variable in its fullest row."""
        if self.tape.instruction_count * self._y.numel() <= MAX_DENSE_ENTRIES:
            return int(self.tape.instruction_count * self._y.numel())
        gradient = ca.gradient(
            self._cost + ca.dot(ca.SX.sym("weights", self.constraint_count), self._constraints), self._y
        )
        rows = np.array(ca.jacobian_sparsity(gradient, self._y).row(), int)
        return int(self.tape.instruction_count * np.bincount(rows, minlength=1).max())

    @property
    def has_kinks(self) -> bool:
        return bool(self.tape.operations & KINK_OPERATIONS)

    def has_kink_near(self, y: Array, radius: Array, p: Array) -> bool:
        """Test whether moving each y_i by up to radius_i can, to first order, reach a kink of |z| or max(z, 0).

        The answer is also True if the formulas cannot be evaluated.
        """
        kink_arguments: list[Rounded | float] = []

        def inspect(name: str, operands: list[Rounded | float], _: object) -> None:
            kink_arguments.extend(operands if name in KINK_OPERATIONS else ())

        # With the radius as the error of y, each argument's error bounds how far that argument can move.
        uncertain_y = [Rounded(np.float64(value), r) if r else value for value, r in zip(y.tolist(), radius)]
        try:
            if self.has_kinks:
                self.tape.run([uncertain_y, p.tolist()], inspect=inspect)
        except Unsupported:
            return True
        return any(isinstance(z, Rounded) and not abs(z.value) > z.error for z in kink_arguments)

    @cached_property
    def terms_at(self) -> Evaluator:
        """The function from (y, p) to the cost's additive terms."""
        return Evaluator([self._y, self._p], self._terms)

    @cached_property
    def gradient(self) -> Evaluator:
        """The function from (y, p) to the gradient of the cost in y."""
        return Evaluator([self._y, self._p], ca.densify(ca.gradient(self._cost, self._y)))

    @cached_property
    def _jacobian(self) -> Evaluator:
        return Evaluator([self._y, self._p], ca.jacobian(self._constraints, self._y))

    @cached_property
    def constraints_at(self) -> Evaluator:
        """The function from (y, p) to the bodies of the nonlinear constraints."""
        return Evaluator([self._y, self._p], self._constraints)

    @cached_property
    def _hessian(self) -> Evaluator:
        return Evaluator([self._y, self._p], ca.hessian(self._cost, self._y)[0])

    def hessian(self, y: Array, p: Array) -> Array:
        """Return the dense Hessian of the cost in y, with zero for a derivative that does not exist."""
        return self._hessian.matrix(y, p, as_dense=True)

    @cached_property
    def _lagrangian_hessian(self) -> Evaluator:
        multipliers = ca.SX.sym("multipliers", self.constraint_count)
        lagrangian = self._cost + ca.dot(multipliers, self._constraints)
        return Evaluator([self._y, self._p, multipliers], ca.hessian(lagrangian, self._y)[0])

    def lagrangian_hessian(self, y: Array, p: Array, multipliers: Array) -> Matrix:
        """Return the sparse Hessian of f + multipliers'c in y. A derivative that does not exist is not finite."""
        hessian = self._lagrangian_hessian
        return assemble(hessian.rows, hessian.columns, hessian(y, p, multipliers), hessian.shape, as_dense=False)

    @property
    def constraint_sparsity(self) -> tuple[Array, Array]:
        """The constraint and the variable of each structural nonzero in the constraints' Jacobian."""
        return self._jacobian.rows, self._jacobian.columns

    def constraint_jacobian(self, y: Array, p: Array) -> Matrix:
        """Return the Jacobian of the nonlinear constraints in y. A derivative that does not exist is not finite."""
        if not self.constraint_count:
            return np.zeros((0, len(y)))
        jacobian = self._jacobian
        as_dense = self.constraint_count * len(y) <= MAX_DENSE_ENTRIES
        return assemble(jacobian.rows, jacobian.columns, jacobian(y, p), jacobian.shape, as_dense)

    def linear_coefficients(self, is_two_valued: Array) -> Evaluator | None:
        """Return a function from (low, p, high) to the cost's coefficients, or None if it is not shown to be linear.

        The cost is linear on the strategies between the bounds `low` and `high` if each term either is linear in y, or
        depends on a single variable that takes two consecutive integer values, as in a congestion game.
        """
        is_nonlinear = np.array(ca.which_depends(self._terms, self._y, 2, True), bool)
        linear = self._terms[np.flatnonzero(~is_nonlinear).tolist(), 0]
        nonlinear = self._terms[np.flatnonzero(is_nonlinear).tolist(), 0]
        terms, variables = (np.array(index, int) for index in ca.jacobian_sparsity(nonlinear, self._y).get_triplet())
        if len(np.unique(terms)) < len(terms) or not is_two_valued[variables].all():
            return None
        high = ca.SX.sym("high", self._y.numel())
        shape = self._y.numel(), nonlinear.numel()
        sum_by_variable = casadi_matrix(assemble(variables, terms, np.ones(len(terms)), shape, as_dense=False))
        # A variable's two values differ by 1, so a nonlinear term's coefficient is its change from one to the other.
        changes = sum_by_variable @ (ca.substitute(nonlinear, self._y, high) - nonlinear)
        return Evaluator([self._y, self._p, high], ca.densify(ca.gradient(ca.sum1(linear), self._y) + changes))

    def values(self, Y: Array, P: Array) -> list[Array]:
        """Return the cost's terms and the constraints' bodies, as two arrays, at many points.

        The first axes of Y and P run over the variables and the parameters. Their other axes broadcast against each
        other.
        """
        return self.tape.values([Y, P], np.broadcast_shapes(Y.shape[1:], P.shape[1:]))

    def rounded(self, Y: Rounded, P: Rounded) -> tuple[Rounded, Rounded, bool]:
        """Return the cost's terms and the constraints' bodies with their rounding errors, and a flag.

        Y and P are shaped as for `values`. The flag is set if a NaN among the results may come from an overflow, even
        in long double precision, and so does not show that the expression is undefined.
        """
        shape = np.broadcast_shapes(Y.value.shape[1:], P.value.shape[1:])
        faults: list[str] = []
        for dtype in (float, LONG_DOUBLE):
            faults.clear()
            inputs = [[part.astype(dtype)[i] for i in range(len(part.value))] for part in (Y, P)]
            with np.errstate(over="call", under="call", call=lambda fault, _: faults.append(fault)):
                outputs = self.tape.run(inputs)
            terms, constraints = (stacked(output, shape) for output in outputs)
            if "overflow" not in faults and not (faults and self.tape.can_overflow):
                break
        # Only a NaN is ambiguous. A value that is still infinite is beyond a double, and no player would choose it.
        may_be_overflow = "overflow" in faults and any(np.isnan(part.value).any() for part in (terms, constraints))
        return terms, constraints, may_be_overflow

    def enclosures(self, y: list[Enclosure], p: list[Enclosure]) -> list[list[Enclosure]]:
        """Return the enclosures of the cost's terms and those of the constraints, given those of y and p.

        If an exponential may have overflowed or underflowed, they are computed again in long double precision.
        """
        faults: list[str] = []
        with np.errstate(over="call", under="call", call=lambda fault, _: faults.append(fault)):
            outputs = self.tape.run([y, p])
        if faults and self.tape.can_overflow:
            outputs = self.tape.run([[term.in_long_double() for term in terms] for terms in (y, p)])
        # An output that is a plain constant is turned into an enclosure too.
        return [[t if isinstance(t, Enclosure) else y[0] * 0.0 + t for t in output] for output in outputs]

    def curvature_forms(self, lb: Array, ub: Array, p: Array) -> list[CurvatureForm]:
        """Return what is known about the convexity of the cost, and then of each constraint, on `lb <= y <= ub`."""
        variables = CurvatureForm.variables(lb, ub)
        y = [low if low == high else variable for variable, low, high in zip(variables, lb.tolist(), ub.tolist())]
        terms, constraints = self.tape.run([y, p.tolist()])
        zero = 0.0 * variables[0]
        cost = zero
        for term in terms:
            cost = cost + term
        return [cost, *(zero + body for body in constraints)]

    def weighted_program(self, A: Matrix) -> tuple[Symbolic, Symbolic, Symbolic, Symbolic]:
        """Return the variables, parameters, objective and constraint bodies of a nonlinear program for Ipopt.

        The parameters are p followed by a weight that multiplies the cost. The bodies are Ay followed by c(y, p).
        """
        weight = ca.SX.sym("weight")
        constraints = ca.vertcat(casadi_matrix(A) @ self._y, self._constraints)
        return self._y, ca.vertcat(self._p, weight), weight * self._cost, constraints

    def split_indicators(self, is_binary: Array) -> "tuple[Formulas, list[IndicatorConstraint]]":
        """Return formulas without the indicator constraints, and a list of those constraints.

        Each one's body is replaced by zero, so that the other constraints keep their indices.
        """
        constraints, variables = self.constraint_sparsity
        bodies, indicators = ca.vertsplit(self._constraints), []
        for j in np.unique(constraints[is_binary[variables]]).tolist():
            binaries = variables[(constraints == j) & is_binary[variables]].tolist()
            if len(binaries) > MAX_INDICATOR_BINARIES:
                continue
            assignments = list(product((0.0, 1.0), repeat=len(binaries)))
            cases = [ca.substitute(bodies[j], self._y[binaries], ca.SX(ca.DM(values))) for values in assignments]
            # The test's cost grows with the number of symbols, so it gets only this constraint's.
            if ca.is_linear(column(cases), self._y[variables[constraints == j].tolist()]):
                tape = Tape(ca.Function("indicator_cases", [self._y, self._p], [column(cases)]))
                indicators.append(IndicatorConstraint(j, binaries, assignments, tape))
                bodies[j] = ca.SX(0.0)
        remaining = Formulas(self._y, self._p, self._cost, column(bodies)) if indicators else self
        return remaining, indicators

    @cached_property
    def smooth_pieces(self) -> tuple["Formulas", int]:
        """Smooth formulas that cover every piece of these ones, and the number of kinks that depend on y.

        Each such kink adds a parameter s = ±1 that chooses its side, and a constraint body s·z, which must be
        nonnegative. On that side, |z| = s·z and max(z, 0) = (s + 1)/2·z. The new parameters and constraints follow the
        existing ones.
        """
        signs, sign_constraints = [], []

        def apply(name: str, term: Symbolic) -> Symbolic:
            if name not in KINK_OPERATIONS:
                return getattr(ca, name)(term)
            if not ca.depends_on(term, self._y):
                return ca.fabs(term) if name == "abs" else ca.fmax(term, 0)
            sign = ca.SX.sym("sign")
            signs.append(sign)
            sign_constraints.append(sign * term)
            return sign * term if name == "abs" else (sign + 1) / 2 * term

        terms, constraints = self.tape.run([ca.vertsplit(self._y), ca.vertsplit(self._p)], apply)
        parameters, cost = ca.vertcat(self._p, *signs), sum(terms, ca.SX(0))
        return Formulas(self._y, parameters, cost, column(constraints + sign_constraints)), len(signs)
