"""One player's cost, term by term, and its curved rows, as functions of its variables y and parameters p."""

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

KINKS = {"abs", "hinge"}
MOST_SWITCHES = 2  # binaries in one row, each of which doubles its cases


class IndicatorConstraint(NamedTuple):
    constraint: int
    binaries: list[int]
    assignments: list[tuple[float, ...]]
    tape: Tape  # gives the row under each setting


class Formulas:
    def __init__(self, y: Symbolic, p: Symbolic, cost: Symbolic, rows: Symbolic) -> None:
        cost, rows = ca.cse([ca.densify(cost), ca.densify(rows)])
        self._y, self._p, self._cost, self._rows = y, p, cost, rows
        self._terms = column(additive_terms(cost))
        self.constraint_count = rows.shape[0]
        self.tape = Tape(ca.Function("player", [y, p], [self._terms, rows]))

    @classmethod
    def from_player_functions(cls, cost: PlayerFunction, rows: PlayerFunction | None) -> tuple["Formulas", Matrix]:
        """With the matrix that gives p from the whole point."""
        views = [cost] if rows is None else [cost, rows]
        y = ca.SX.sym("y", cost.function.nnz_in(0))
        parameters = [ca.SX.sym("p", view.rivals.shape[0]) for view in views]
        first, *curved = (view.function(y, p) for view, p in zip(views, parameters))
        formulas = cls(y, ca.vertcat(*parameters), first, ca.vertcat(ca.SX(0, 1), *curved))
        return formulas, stack([view.rivals for view in views])

    @classmethod
    def from_quadratic(cls, Q: Matrix) -> "Formulas":
        """δ'(slope + Qδ/2), with δ = y − origin and p = (origin, slope)."""
        y, origin, slope = (ca.SX.sym(name, Q.shape[0]) for name in ("y", "origin", "slope"))
        step, upper = y - origin, np.triu(dense(Q)) - np.diag(Q.diagonal()) / 2
        return cls(y, ca.vertcat(origin, slope), ca.dot(step, slope + casadi_matrix(upper) @ step), ca.SX(0, 1))

    @property
    def has_kinks(self) -> bool:
        return bool(self.tape.operations & KINKS)

    def has_kink_near(self, y: Array, reach: Array, p: Array) -> bool:
        """Whether a move within the reach can take the operand of a kink to zero, to first order."""
        operands: list[Rounded | float] = []

        def inspect(name: str, given: list[Rounded | float], _: object) -> None:
            operands.extend(given if name in KINKS else ())

        moving = [Rounded(np.float64(value), room) if room else value for value, room in zip(y.tolist(), reach)]
        try:
            if self.has_kinks:
                self.tape.run([moving, p.tolist()], inspect=inspect)
        except Unsupported:
            return True
        return any(isinstance(z, Rounded) and not abs(z.value) > z.error for z in operands)

    @cached_property
    def terms_at(self) -> Evaluator:
        return Evaluator([self._y, self._p], self._terms)

    @cached_property
    def gradient(self) -> Evaluator:
        """Of the cost."""
        return Evaluator([self._y, self._p], ca.densify(ca.gradient(self._cost, self._y)))

    @cached_property
    def _row_slopes(self) -> Evaluator:
        return Evaluator([self._y, self._p], ca.jacobian(self._rows, self._y))

    @cached_property
    def constraints_at(self) -> Evaluator:
        return Evaluator([self._y, self._p], self._rows)

    @cached_property
    def _hessian(self) -> Evaluator:
        return Evaluator([self._y, self._p], ca.hessian(self._cost, self._y)[0])

    def hessian(self, y: Array, p: Array) -> Array:
        """Of the cost."""
        return self._hessian.matrix(y, p, as_dense=True)

    @cached_property
    def _priced_hessian(self) -> Evaluator:
        prices = ca.SX.sym("prices", self.constraint_count)
        return Evaluator([self._y, self._p, prices], ca.hessian(self._cost + ca.dot(prices, self._rows), self._y)[0])

    def lagrangian_hessian(self, y: Array, p: Array, prices: Array) -> Matrix:
        """Of the Lagrangian, and not finite where a derivative does not exist."""
        second = self._priced_hessian
        return assemble(second.rows, second.columns, second(y, p, prices), second.shape, as_dense=False)

    @property
    def constraint_sparsity(self) -> tuple[Array, Array]:
        """Each pair of a row and a variable that it depends on."""
        return self._row_slopes.rows, self._row_slopes.columns

    def constraint_jacobian(self, y: Array, p: Array) -> Matrix:
        """Not finite where a derivative does not exist."""
        if not self.constraint_count:
            return np.zeros((0, len(y)))
        slopes = self._row_slopes
        return assemble(
            slopes.rows, slopes.columns, slopes(y, p), slopes.shape, self.constraint_count * len(y) <= MAX_DENSE_ENTRIES
        )

    def linear_coefficients(self, is_two_valued: Array) -> Evaluator | None:
        """The cost's slopes, from (low, p, high), if it is linear on strategies within those bounds.

        That holds if each term is linear, or depends on one variable with two values, as in a congestion game.
        """
        is_curved = np.array(ca.which_depends(self._terms, self._y, 2, True), bool)
        straight, curved = (self._terms[np.flatnonzero(is_so).tolist(), 0] for is_so in (~is_curved, is_curved))
        terms, columns = (np.array(index, int) for index in ca.jacobian_sparsity(curved, self._y).get_triplet())
        if len(np.unique(terms)) < len(terms) or not is_two_valued[columns].all():
            return None
        high, shape = ca.SX.sym("high", self._y.numel()), (self._y.numel(), curved.numel())
        gathering = casadi_matrix(assemble(columns, terms, np.ones(len(terms)), shape, as_dense=False))
        rises = gathering @ (ca.substitute(curved, self._y, high) - curved)
        return Evaluator([self._y, self._p, high], ca.densify(ca.gradient(ca.sum1(straight), self._y) + rises))

    def values(self, Y: Array, P: Array) -> list[Array]:
        """The terms and the rows. Past their first axes, Y and P broadcast."""
        return self.tape.values([Y, P], np.broadcast_shapes(Y.shape[1:], P.shape[1:]))

    def rounded(self, Y: Rounded, P: Rounded) -> tuple[Rounded, Rounded, bool]:
        """The same with their rounding errors, and whether a NaN may be an overflow and not an undefined term."""
        shape = np.broadcast_shapes(Y.value.shape[1:], P.value.shape[1:])
        faults: list[str] = []
        for kind in (float, LONG_DOUBLE):
            faults.clear()
            inputs = [[part.astype(kind)[i] for i in range(len(part.value))] for part in (Y, P)]
            with np.errstate(over="call", under="call", call=lambda fault, _: faults.append(fault)):
                outputs = self.tape.run(inputs)
            terms, rows = (stacked(output, shape) for output in outputs)
            if "overflow" not in faults and not (faults and self.tape.can_overflow):
                break
        # What is still infinite is beyond a double, and so no strategy that anyone would choose.
        may_be_overflow = "overflow" in faults and bool(np.isnan(terms.value).any() or np.isnan(rows.value).any())
        return terms, rows, may_be_overflow

    def enclosures(self, y: list[Enclosure], p: list[Enclosure]) -> list[list[Enclosure]]:
        faults: list[str] = []
        with np.errstate(over="call", under="call", call=lambda fault, _: faults.append(fault)):
            outputs = self.tape.run([y, p])
        if faults and self.tape.can_overflow:
            outputs = self.tape.run([[term.in_long_double() for term in terms] for terms in (y, p)])
        return [[t if isinstance(t, Enclosure) else y[0] * 0.0 + t for t in output] for output in outputs]

    def curvature_forms(self, lb: Array, ub: Array, p: Array) -> list[CurvatureForm]:
        """The cost, and then each row."""
        variables = CurvatureForm.variables(lb, ub)
        y = [low if low == high else variable for variable, low, high in zip(variables, lb.tolist(), ub.tolist())]
        terms, rows = self.tape.run([y, p.tolist()])
        zero = 0.0 * variables[0]
        cost = zero
        for term in terms:
            cost = cost + term
        return [cost, *(zero + row for row in rows)]

    def weighted_program(self, A: Matrix) -> tuple[Symbolic, Symbolic, Symbolic, Symbolic]:
        """Variables, parameters, objective and rows for Ipopt. A last parameter multiplies the cost."""
        weight = ca.SX.sym("weight")
        rows = ca.vertcat(casadi_matrix(A) @ self._y, self._rows)
        return self._y, ca.vertcat(self._p, weight), weight * self._cost, rows

    def split_indicators(self, is_binary: Array) -> "tuple[Formulas, list[IndicatorConstraint]]":
        """Without the rows that are affine once a few binaries are set, and those rows for each setting."""
        rows, columns = self.constraint_sparsity
        kept, cases = ca.vertsplit(self._rows), []
        for row in np.unique(rows[is_binary[columns]]).tolist():
            binaries = columns[(rows == row) & is_binary[columns]].tolist()
            settings = list(product((0.0, 1.0), repeat=len(binaries))) if len(binaries) <= MOST_SWITCHES else []
            bodies = [ca.substitute(kept[row], self._y[binaries], ca.SX(ca.DM(values))) for values in settings]
            if bodies and all(ca.is_linear(body, self._y) for body in bodies):
                tape = Tape(ca.Function("switched", [self._y, self._p], [column(bodies)]))
                cases.append(IndicatorConstraint(row, binaries, settings, tape))
                kept[row] = ca.SX(0.0)
        return Formulas(self._y, self._p, self._cost, column(kept)) if cases else self, cases

    @cached_property
    def smooth_pieces(self) -> tuple["Formulas", int]:
        """Smooth formulas with a last parameter s = ±1, and a last row s·z ≥ 0, for each kink z = 0; and how many."""
        signs, sides = [], []

        def apply(name: str, term: Symbolic) -> Symbolic:
            if name not in KINKS:
                return getattr(ca, name)(term)
            if not ca.depends_on(term, self._y):
                return ca.fabs(term) if name == "abs" else ca.fmax(term, 0)
            sign = ca.SX.sym("sign")
            signs.append(sign)
            sides.append(sign * term)
            return sign * term if name == "abs" else (sign + 1) / 2 * term

        terms, rows = self.tape.run([ca.vertsplit(self._y), ca.vertsplit(self._p)], apply)
        return Formulas(self._y, ca.vertcat(self._p, *signs), sum(terms, ca.SX(0)), column(rows + sides)), len(signs)
