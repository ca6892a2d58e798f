"""Reads Pyomo expressions into forms, in one walk that also builds the graph of their nonlinear terms.

Pyomo's own visitors expand a named Expression at each use, so a market total that N players use becomes N² terms. This
reader keeps what is reused as one thing: a long linear sum as an *aggregate*, which is one extra variable, and anything
else as a node of the graph. So the result is as small as the model. A *column* is an index into the vector z, which
holds the variables followed by the aggregates.

An error message here is a clause, such as "it divides by p", before which the caller puts the name of the component.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from heapq import heapify, heappop, heappush
from operator import invert

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes

from pyomo_gnep.algebra.matrices import Matrix, assemble
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError

from . import piecewise
from .elementary import SCALAR_FUNCTIONS
from .forms import Form, Node, flatten, nodes_in, pieces_of
from .graph import CONSTANT_POWER, KIND_OF, PRODUCT, QUOTIENT, SUM, VARIABLE_POWER, Graph, GraphBuilder, GraphEntry

# A reused sum with at least this many terms becomes an aggregate or a node. A shorter one is cheap to repeat.
MIN_AGGREGATE_TERMS = 6

_MONOMIAL = nodes.MonomialTermExpression


class _UnknownInOperand(Exception):
    """A variable for which an equality is being solved is inside a nonlinear term."""


class FormReader:
    """Reads Pyomo expressions into forms, and collects the aggregates and the nodes that they share.

    `columns` maps the id of each component that is read as a variable to its column. Columns from `size` on are
    aggregates. Other Params and fixed variables are read as their values. For any other variable without a definition,
    `unowned_error` makes the exception.

    Each method `_add_*(form, node, weight)` adds weight·node to the form, for one kind of node.
    """

    def __init__(self, columns: dict[int, int], unowned_error: Callable[[VarData], Exception] | None = None) -> None:
        self.columns = columns
        self.size = len(columns)
        self.aggregates: list[dict[int, float]] = []  # The coefficients of each, by the columns of its variables.
        self.definitions: dict[int, Form] = {}  # The form that replaces each defined variable, by the variable's id.
        self.parameters: set[int] = set()  # The ids of the Params and fixed variables that have columns.
        self.graph = GraphBuilder()
        self._aggregate_matrix: Matrix | None = None
        self._unowned_error = unowned_error or _not_in_model
        self.clock = Clock()
        self._multiplies_out, self._has_unknowns = True, False
        self._absolute_values: dict[int, Node] = {}  # The argument of each |z|, by its index in the graph.
        self._forget()

    def _forget(self) -> None:
        # These are keyed by a Pyomo node's id. There are forms with products multiplied out, and forms without.
        self._reused: dict[int, Form] = {}
        self._reused_in_other_mode: dict[int, Form] = {}
        self._operands: dict[int, int] = {}  # The node's index in the graph.
        self._seen: dict[int, Node] = {}  # This also keeps the nodes alive, so that their ids are not reused.
        self._handlers: dict[type, Callable[[Form, Node, float], None]] = {}

    def with_columns(self, columns: dict[int, int]) -> "FormReader":
        """Return a reader with the same graph and aggregates, in which these components have these columns."""
        other = copy(self)
        other.columns = self.columns | columns
        other._forget()
        return other

    def read(self, expression: Node) -> Form:
        """Return the form of an expression, or raise `OutOfTime` if the reader's clock expires."""
        self.clock.check()
        try:
            return self._read(expression)
        except RecursionError:
            for piece in pieces_of(expression):
                with self._keeping_products():
                    self._remember(piece, self._read(piece))
                self._remember(piece, self._read(piece))
            return self._read(expression)

    def read_linear_in(self, expression: Node, unknowns: Sequence[VarData]) -> tuple[dict[int, float], Form] | None:
        """Write an expression as Σ_j a_j·unknowns[j] + remainder. Return the a_j by j and the remainder, or None."""
        # Meanwhile, unknown j has the column −1 − j, which tells it from the game's variables.
        self.columns.update({id(variable): -1 - j for j, variable in enumerate(unknowns)})
        self._has_unknowns = True
        try:
            form = self.read(expression)
        except _UnknownInOperand:
            return None
        finally:
            self._has_unknowns = False
            for variable in unknowns:
                del self.columns[id(variable)]
        coefficients = {-1 - column: form.linear.pop(column) for column in list(form.linear) if column < 0}
        return None if min(form.columns(), default=0) < 0 else (coefficients, form)

    def keep_products(self) -> None:
        """From now on, keep a product of sums as a nonlinear term. Multiplied out, (x − y)² loses its precision."""
        if self._multiplies_out:
            self._switch_mode()

    def _switch_mode(self) -> None:
        self._multiplies_out = not self._multiplies_out
        self._reused, self._reused_in_other_mode = self._reused_in_other_mode, self._reused

    @contextmanager
    def _keeping_products(self) -> Iterator[None]:
        was_multiplying_out = self._multiplies_out
        self.keep_products()
        try:
            yield
        finally:
            if was_multiplying_out:
                self._switch_mode()

    def aggregate_matrix(self) -> Matrix:
        """Return the sparse matrix W for which the aggregates are W @ x."""
        if self._aggregate_matrix is None or self._aggregate_matrix.shape[0] < len(self.aggregates):
            shape = len(self.aggregates), self.size
            self._aggregate_matrix = assemble(*flatten(self.aggregates), shape, as_dense=False)
        return self._aggregate_matrix

    def expanded(self, linear: dict[int, float]) -> dict[int, float]:
        """Return the linear coefficients with each aggregate replaced by its variables."""
        if not self.aggregates or max(linear, default=0) < self.size:
            return linear
        coefficients: dict[int, float] = {}
        for column, weight in linear.items():
            terms = self.aggregates[column - self.size] if column >= self.size else {column: 1.0}
            for variable, value in terms.items():
                coefficients[variable] = coefficients.get(variable, 0.0) + weight * value
        return coefficients

    def compressed(self, form: Form) -> Form:
        """Replace many linear terms by one aggregate, and many nonlinear ones by one node. The form is changed."""
        if len(form.linear) >= MIN_AGGREGATE_TERMS and min(form.linear) >= 0:
            self.aggregates.append(self.expanded(form.linear))
            form.linear = {self.size + len(self.aggregates) - 1: 1.0}
        if len(form.nonlinear) >= MIN_AGGREGATE_TERMS:
            terms = Form()
            terms.nonlinear = form.nonlinear
            form.nonlinear = {self.graph.add(self._as_sum(terms, 0.0)): 1.0}
        return form

    def compile(self, forms: list[Form], constants: Sequence[float]) -> Graph:
        """Return the graph whose outputs are these forms, with these constants in place of their own."""
        outputs = [self._as_sum(form, constant) for form, constant in zip(forms, constants)]
        return self.graph.compile(outputs, self.size + len(self.aggregates))

    def list_terms(self, form: Form) -> None:
        """Replace each sum among the form's nonlinear terms by its own terms, in place."""
        entries, terms = self.graph.nodes, form.nonlinear
        # A sum contains earlier nodes only, so taking the latest first expands each one once.
        latest_first = [-node for node in terms if entries[node][0] == SUM]
        heapify(latest_first)
        while latest_first:
            node = -heappop(latest_first)
            factor, (_, _, operands, weights) = terms.pop(node), entries[node]
            for operand, weight in zip(operands, weights):
                if operand not in terms and entries[operand][0] == SUM:
                    heappush(latest_first, -operand)
                terms[operand] = terms.get(operand, 0.0) + factor * weight

    def _as_sum(self, form: Form, constant: float) -> GraphEntry:
        """Return the form as a weighted sum of inputs and nodes."""
        if not form.is_finite:
            raise ModelError("it has a NaN or infinite coefficient. Replace that with a finite number")
        weights = (*form.linear.values(), *form.quadratic.values(), *form.nonlinear.values())
        if 0 in weights:
            # The form itself keeps its zeros, since it may already have been counted as nonlinear.
            (nonzero := Form()).add(form, 1.0)
            nonzero.drop_zeros()
            return self._as_sum(nonzero, constant)
        products = [self.graph.operation(PRODUCT, (~i, ~j)) for i, j in form.quadratic]
        return SUM, constant, (*map(invert, form.linear), *products, *form.nonlinear), weights

    def _operand(self, node: Node, form: Form) -> int:
        """Return the index in the graph of a node that has been read as this form, and is an operand of another."""
        index = self._operands.get(id(node))
        if index is not None:
            return index
        if self._has_unknowns and min(form.columns(), default=0) < 0:
            raise _UnknownInOperand
        if form.quadratic and self._multiplies_out:
            with self._keeping_products():
                return self._operand(node, self._factor(node))
        entry = self._as_sum(self.compressed(form), form.constant)
        index = entry[2][0] if entry[3] == (1.0,) and not form.constant else self.graph.add(entry)
        self._operands[id(node)] = index
        self._remember(node, form)
        return index

    def _remember(self, node: Node, form: Form) -> None:
        """Cache the form of a node that is likely to be met again, unless it has an unknown that will be replaced."""
        if not self._has_unknowns or min(form.columns(), default=0) >= 0:
            self._seen[id(node)], self._reused[id(node)] = node, self.compressed(form)
            if not form.nonlinear and not form.quadratic:
                self._reused_in_other_mode[id(node)] = form

    def _read(self, node: Node) -> Form:
        form = Form()
        self._add(form, node, 1.0)
        return form

    def _factor(self, node: Node) -> Form:
        """Read a node whose form will not be added to, so that a cached one needs no copy."""
        return self._reused.get(id(node)) or self._read(node)

    def _add(self, form: Form, node: Node, weight: float) -> None:
        kind = node.__class__
        if kind in native_numeric_types:
            form.constant += weight * float(node)
        elif (known := self._reused.get(id(node))) is not None:
            form.add(known, weight)
        else:
            handler = self._handlers.get(kind)
            if handler is None:
                handler = self._handlers[kind] = self._handler_for(node)
            handler(form, node, weight)

    def _handler_for(self, node: Node) -> Callable[[Form, Node, float], None]:
        """Return the method that adds nodes of this one's class to a form."""
        if not hasattr(node, "is_expression_type"):
            raise ModelError(f"it contains {node!r}, which is not a number. Give that Param or Expression a value")
        if not node.is_expression_type():
            return self._add_leaf
        if node.is_named_expression_type():
            return self._add_named
        for kind, handler in (
            (nodes.SumExpression, self._add_sum),
            (nodes.ProductExpression, self._add_product),
            (nodes.DivisionExpression, self._add_quotient),
            (nodes.PowExpression, self._add_power),
            (nodes.NegationExpression, lambda form, node, weight: self._add(form, node.args[0], -weight)),
        ):
            if isinstance(node, kind):
                return handler
        return self._add_function

    def _add_leaf(self, form: Form, leaf: Node, weight: float) -> None:
        """Add a variable's column, a defined variable's definition, or the value of a Param or fixed variable."""
        column = self.columns.get(id(leaf))
        if column is not None:
            form.linear[column] = form.linear.get(column, 0.0) + weight
        elif id(leaf) in self.definitions:
            form.add(self.definitions[id(leaf)], weight)
        elif leaf.is_variable_type() and not leaf.fixed:
            raise self._unowned_error(leaf)
        else:
            value = leaf(exception=False)
            if value.__class__ not in native_numeric_types:
                raise ModelError(f"{leaf.name} has no numeric value. Give it one")
            if not math.isfinite(value):
                raise ModelError(f"{leaf.name} is {value}. Give it a finite value")
            form.constant += weight * float(value)
            if leaf.is_variable_type() and leaf.is_continuous():
                form.fixed_term_size += abs(weight * float(value))

    def _add_named(self, form: Form, node: Node, weight: float) -> None:
        if node.expr is None:
            raise ModelError(f"the Expression {node.name} is empty. Give it a value")
        self.clock.check()
        part = self._read(node.expr)
        self._remember(node, part)
        form.add(part, weight)

    def _add_sum(self, form: Form, node: Node, weight: float) -> None:
        """Add a sum. It is written out the first time that it is met, and cached the second time."""
        terms = node.args
        # In a long sum, only the two ends are searched for an absolute value.
        candidates = terms if len(terms) < MIN_AGGREGATE_TERMS else (terms[0], terms[-1])
        has_absolute_value = node.__class__ is not nodes.LinearExpression and any(map(_is_absolute_value, candidates))
        if not has_absolute_value and id(node) not in self._seen:
            self._seen[id(node)] = node
            self._add_terms(form, terms, weight)
            return
        part = Form()
        self._add_terms(part, terms, 1.0)
        part = self._with_hinges(part) if has_absolute_value else part
        self._remember(node, part)
        form.add(part, weight)

    def _add_terms(self, form: Form, terms: Sequence[Node], weight: float) -> None:
        columns, linear = self.columns, form.linear
        for term in terms:
            # Most terms are a variable or a number times a variable, so those are handled here without a call.
            factor, variable = term.args if term.__class__ is _MONOMIAL else (1, term)
            if (column := columns.get(id(variable))) is not None and factor.__class__ in native_numeric_types:
                linear[column] = linear.get(column, 0.0) + weight * float(factor)
            else:
                self._add(form, term, weight)

    def _with_hinges(self, form: Form) -> Form:
        """Rewrite each z ± |z| in a sum as a *hinge*, the function max(·, 0).

        Modellers write max(z, 0) as (z + |z|)/2. As a hinge it is exactly zero for z ≤ 0, however large a penalty
        multiplies it.
        """
        form.drop_zeros()  # A term that is zero already must not be mistaken for one that a hinge cancels.
        for node in [node for node in form.nonlinear if node in self._absolute_values]:
            argument, weight = self._absolute_values[node], form.nonlinear.get(node, 0.0)
            for sign in (1.0, -1.0):
                # The trial substitutes |z| = 2·max(sign·z, 0) − sign·z.
                trial = Form()
                trial.add(form, 1.0)
                trial.add(self._factor(argument), -sign * weight)
                trial.add_node(node, -weight)
                # The term |z| always cancels. A second cancellation shows that the sum contained a term of z.
                if trial.drop_zeros() > 1:
                    self._add_hinge(trial, argument if sign > 0 else -argument, 2 * weight)
                    form = trial
                    break
        return form

    def _add_hinge(self, form: Form, argument: Node, weight: float) -> None:
        """Add weight·max(argument, 0)."""
        if (operand := self._factor(argument)).is_constant:
            form.constant += weight * max(operand.constant, 0.0)
        else:
            form.add_node(self.graph.operation(KIND_OF["hinge"], (self._operand(argument, operand),)), weight)

    def _add_product(self, form: Form, node: Node, weight: float) -> None:
        """Add a product. It is multiplied out if it is at most quadratic, unless products are kept."""
        first, second = node.args
        if first.__class__ in native_numeric_types:
            self._add(form, second, weight * float(first))
            return
        left = self._factor(first)
        # The commonest term of all is a price times a quantity, and that variable needs no form.
        if left.nonlinear and (column := self.columns.get(id(second), -1)) >= 0:
            form.add_node(self.graph.operation(PRODUCT, (self._operand(first, left), ~column)), weight)
            return
        right = self._factor(second)
        if left.is_constant or right.is_constant:
            factor, other = (left, right) if left.is_constant else (right, left)
            form.add(other, weight * factor.constant)
            form.fixed_term_size += abs(weight * other.constant) * factor.fixed_term_size
        elif not self._multiply_out(form, left, right, weight):
            operands = self._operand(first, left), self._operand(second, right)
            form.add_node(self.graph.operation(PRODUCT, operands), weight)

    def _multiply_out(self, form: Form, left: Form, right: Form, weight: float) -> bool:
        """Add the product of two forms as quadratic terms if that is possible and wanted, and return whether it was."""
        if not (left.is_affine and right.is_affine and (self._multiplies_out or _are_monomials(left, right))):
            return False
        # Two long sums become aggregates first, so that their product is a single term.
        if min(len(left.linear), len(right.linear)) >= MIN_AGGREGATE_TERMS:
            left, right = self.compressed(left), self.compressed(right)
        form.add_product(left, right, weight)
        return True

    def _add_quotient(self, form: Form, node: Node, weight: float) -> None:
        """Add a quotient, which is a nonlinear term unless its divisor is constant."""
        first, second = node.args
        divisor = self._factor(second)
        if not divisor.is_constant:
            operands = self._operand(first, self._factor(first)), self._operand(second, divisor)
            form.add_node(self.graph.operation(QUOTIENT, operands), weight)
        elif divisor.constant == 0:
            raise ModelError(f"it divides by {second}, which is zero. Change that value")
        else:
            self._add(form, first, weight / divisor.constant)

    def _add_power(self, form: Form, node: Node, weight: float) -> None:
        """Add a power, which is a nonlinear term unless it is constant or its exponent is 1 or 2."""
        first, second = node.args
        # A variable to the power of a plain number needs no forms.
        is_plain = second.__class__ in native_numeric_types and math.isfinite(second) and second not in (0, 1)
        if is_plain and (column := self.columns.get(id(first), -1)) >= 0:
            if second == 2:
                form.quadratic[column, column] = form.quadratic.get((column, column), 0.0) + weight
            else:
                form.add_node(self.graph.operation(CONSTANT_POWER, (~column,), float(second)), weight)
            return
        base, exponent = self._factor(first), self._factor(second)
        if not exponent.is_constant:
            operands = self._operand(first, base), self._operand(second, exponent)
            form.add_node(self.graph.operation(VARIABLE_POWER, operands), weight)
        elif base.is_constant or exponent.constant == 0:
            form.add_constant(weight * _evaluate(node, math.pow, base.constant, exponent.constant), base, exponent)
        elif exponent.constant == 1:
            form.add(base, weight)
        elif exponent.constant != 2 or not self._multiply_out(form, base, base, weight):
            if not math.isfinite(exponent.constant):
                raise ModelError("it has a NaN or infinite exponent. Replace that with a finite number")
            form.add_node(
                self.graph.operation(CONSTANT_POWER, (self._operand(first, base),), exponent.constant), weight
            )

    def _add_function(self, form: Form, node: Node, weight: float) -> None:
        """Add any other node: an elementary function, a piecewise one, or any function of constants."""
        name = node.getname()
        if isinstance(node, nodes.UnaryFunctionExpression) and name in SCALAR_FUNCTIONS:
            argument = self._factor(node.args[0])
            if argument.is_constant:
                form.add_constant(weight * _evaluate(node, SCALAR_FUNCTIONS[name], argument.constant), argument)
                return
            index = self.graph.operation(KIND_OF[name], (self._operand(node.args[0], argument),))
            form.add_node(index, weight)
            if name == "abs":
                self._absolute_values[index] = node.args[0]
        elif isinstance(node, nodes.Expr_ifExpression) and self._is_constant_node(node.args[0]):
            self._add(form, node.args[1] if _evaluate(node, node.args[0]) else node.args[2], weight)
        elif self._is_constant_node(node):
            form.constant += weight * _evaluate(node, node)
        else:
            base, hinges = piecewise.rewritten(node, self)
            self._add(form, base, weight)
            for factor, kink in hinges:
                self._add_hinge(form, kink, weight * factor)

    def _is_constant_node(self, node: Node) -> bool:
        """Test whether a node depends on no free variable, and on no parameter that has a column."""
        is_fixed = not hasattr(node, "is_fixed") or node.is_fixed()
        return is_fixed and (not self.parameters or self.parameters.isdisjoint(map(id, nodes_in([node]))))


def _not_in_model(variable: VarData) -> Exception:
    return ModelError(f"{variable.name} is not part of the model")


def _are_monomials(*factors: Form) -> bool:
    """Test whether each affine factor is a multiple of one column, so that multiplying out cancels nothing."""
    return all(len(factor.linear) == 1 and not factor.constant for factor in factors)


def _is_absolute_value(term: Node) -> bool:
    """Test whether a term is |z|, possibly negated or multiplied by a factor."""
    if term.__class__ in (nodes.NegationExpression, nodes.ProductExpression):
        term = term.args[-1]
    return term.__class__ is nodes.AbsExpression


def _evaluate(node: Node, function: Callable[..., float] | float, *arguments: float) -> float:
    """Return the value of a constant node as `function(*arguments)`, or raise `ModelError` if it has none.

    `function` may also be a Pyomo expression, which is evaluated by calling it, or a plain number.
    """
    try:
        return float(function(*arguments) if callable(function) else function)
    except (ValueError, ArithmeticError, TypeError):
        raise ModelError(f"{node} has no value with the present data. Change the data") from None
