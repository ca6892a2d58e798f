"""Writes a function of binary variables as a multilinear polynomial, whose coefficients follow from its values.

This form of an expression serves branch and cut, where each product of binaries can be linearised exactly. Any function
f of binary variables equals Σ_S c_S Π_{i∈S} x_i, summed over the subsets S of its variables. If f(T) is its value when
just the variables in T are 1, then Möbius inversion gives

    c_S  =  Σ_{T⊆S} (−1)^(|S| − |T|) f(T).

This is applied to each additive term separately, so a term may have only a few variables, called its *support*. The
variables are coloured so that those of one term all differ. Variables of one colour can then be set together, and with
k colours, 2^k evaluations give the values that all the terms need.
"""

from collections import defaultdict

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, entries
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.thresholds import ROUNDING_ERROR

from .evaluator import Evaluator
from .symbolic import additive_terms, column

Monomial = tuple[int, ...]  # The indices of its variables, in rising order. The empty tuple is the constant 1.
Polynomial = dict[Monomial, float]  # The coefficient of each monomial.

# A term may depend on at most this many binary variables, since k of them give 2^k monomials.
MAX_MONOMIAL_DEGREE = 5
# The variables may need at most this many colours, since each colour doubles the number of evaluations.
MAX_VARIABLE_COLOURS = 10


def multilinear(expression: Symbolic, z: Symbolic, lift: Matrix, lb: Array, ub: Array) -> Polynomial:
    """Return the polynomial in x that equals an expression in z = lift @ x. Each x_i must be binary or fixed.

    Raises `Unsupported` if a term has too many variables, too many colours are needed, or a value is not finite.
    """
    terms = column(additive_terms(expression))
    rows, columns = ca.jacobian_sparsity(terms, z).get_triplet()
    sparsity = assemble(rows, columns, np.ones(len(rows)), (terms.numel(), z.numel()), as_dense=False)
    supports: list[list[int]] = [[] for _ in range(terms.numel())]
    term_indices, variables, _ = entries(sparsity @ abs(lift))
    for term, variable in sorted(zip(term_indices.tolist(), variables.tolist())):
        if lb[variable] < ub[variable]:
            supports[term].append(variable)
    if max(map(len, supports), default=0) > MAX_MONOMIAL_DEGREE:
        raise Unsupported
    colours = _greedy_colouring(supports, len(lb))
    evaluate = Evaluator([z], terms)
    # Bit c of an assignment puts the variables of colour c at their upper bounds.
    assignments = range(2 << colours.max(initial=0))
    points = (np.where(assignment >> colours & 1, ub, lb) for assignment in assignments)
    values = np.array([evaluate(lift @ x) for x in points])
    if not np.isfinite(values).all():
        raise Unsupported
    polynomial: Polynomial = defaultdict(float)
    for support, term_values in zip(supports, values.T.tolist()):
        for monomial, coefficient in _interpolate(support, colours, term_values):
            polynomial[monomial] += coefficient
    return dict(polynomial)


def _greedy_colouring(supports: list[list[int]], variable_count: int) -> Array:
    """Return a colour for each variable, such that no two variables of one support have the same colour."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for support in supports:
        for variable in support:
            neighbours[variable].update(support)
    colours: dict[int, int] = {}
    for variable, others in neighbours.items():
        available = set(range(MAX_VARIABLE_COLOURS)) - {colours.get(other) for other in others}
        if not available:
            raise Unsupported
        colours[variable] = min(available)
    return np.array([colours.get(variable, 0) for variable in range(variable_count)])


def _interpolate(support: list[int], colours: Array, term_values: list[float]) -> list[tuple[Monomial, float]]:
    """Return one term's monomials and coefficients, given its value under every assignment of the colours.

    A coefficient within rounding error of zero is dropped.
    """
    monomials: list[Monomial] = [()]
    assignments = [0]
    for variable in support:
        monomials += [(*monomial, variable) for monomial in monomials]
        assignments += [assignment | 1 << int(colours[variable]) for assignment in assignments]
    coefficients = [term_values[assignment] for assignment in assignments]
    rounding_error = ROUNDING_ERROR * sum(map(abs, coefficients))
    # The bits of a position in the list say which variables its monomial has. Each pass differences one variable.
    for bit in (1 << position for position in range(len(support))):
        for subset in range(len(assignments)):
            coefficients[subset] -= coefficients[subset ^ bit] if subset & bit else 0.0
    return [(monomial, value) for monomial, value in zip(monomials, coefficients) if abs(value) > rounding_error]


def substituted(polynomial: Polynomial, values: dict[int, float]) -> Polynomial:
    """Return the polynomial in the remaining variables, once the given variables take the given values."""
    result: Polynomial = defaultdict(float)
    for monomial, coefficient in polynomial.items():
        for variable in monomial:
            coefficient *= values.get(variable, 1.0)
        if coefficient:
            result[tuple(variable for variable in monomial if variable not in values)] += coefficient
    return result


def difference(first: Polynomial, second: Polynomial) -> Polynomial:
    return {monomial: first.get(monomial, 0.0) - second.get(monomial, 0.0) for monomial in first | second}
