"""Any function of a few binary variables is a polynomial in them, whose coefficients follow from its values."""

from collections import defaultdict

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, entries
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.thresholds import ROUNDING_ERROR

from .evaluator import Evaluator
from .symbolic import additive_terms, column

Monomial = tuple[int, ...]  # its variables, in order
Polynomial = dict[Monomial, float]

MOST_FACTORS = 5  # variables in one term
MOST_COLOURS = 10  # each doubles the evaluations


def multilinear(expression: Symbolic, z: Symbolic, lift: Matrix, lb: Array, ub: Array) -> Polynomial:
    """Of an expression in z = lift @ x, where each x is binary or held. Raises `Unsupported` if a term is too long."""
    terms = column(additive_terms(expression))
    rows, columns = ca.jacobian_sparsity(terms, z).get_triplet()
    pattern = assemble(rows, columns, np.ones(len(rows)), (terms.numel(), z.numel()), as_dense=False)
    supports: list[list[int]] = [[] for _ in range(terms.numel())]
    for term, variable in sorted(zip(*(part.tolist() for part in entries(pattern @ abs(lift))[:2]))):
        supports[term] += [variable] if lb[variable] < ub[variable] else []
    if max(map(len, supports), default=0) > MOST_FACTORS:
        raise Unsupported
    # Variables that share no term get one colour and are switched together, so a few evaluations fill every table.
    colours = _colours(supports, len(lb))
    evaluate = Evaluator([z], terms)
    settings = (np.where(setting >> colours & 1, ub, lb) for setting in range(2 << colours.max(initial=0)))
    values = np.array([evaluate(lift @ x) for x in settings])
    if not np.isfinite(values).all():
        raise Unsupported
    polynomial: Polynomial = defaultdict(float)
    for support, table in zip(supports, values.T.tolist()):
        for monomial, coefficient in _interpolated(support, colours, table):
            polynomial[monomial] += coefficient
    return dict(polynomial)


def _colours(supports: list[list[int]], count: int) -> Array:
    neighbours: dict[int, set[int]] = defaultdict(set)
    for support in supports:
        for variable in support:
            neighbours[variable].update(support)
    colours: dict[int, int] = {}
    for variable, others in neighbours.items():
        free = set(range(MOST_COLOURS)) - {colours.get(other) for other in others}
        if not free:
            raise Unsupported
        colours[variable] = min(free)
    return np.array([colours.get(variable, 0) for variable in range(count)])


def _interpolated(support: list[int], colours: Array, table: list[float]) -> list[tuple[Monomial, float]]:
    """By Möbius inversion: each coefficient is the value on its set, less the coefficients of the subsets."""
    monomials: list[Monomial] = [()]
    settings = [0]
    for variable in support:
        monomials += [(*monomial, variable) for monomial in monomials]
        settings += [setting | 1 << int(colours[variable]) for setting in settings]
    coefficients = [table[setting] for setting in settings]
    noise = ROUNDING_ERROR * sum(map(abs, coefficients))
    for bit in (1 << position for position in range(len(support))):
        for subset in range(len(settings)):
            coefficients[subset] -= coefficients[subset ^ bit] if subset & bit else 0.0
    return [(monomial, value) for monomial, value in zip(monomials, coefficients) if abs(value) > noise]


def substituted(polynomial: Polynomial, values: dict[int, float]) -> Polynomial:
    result: Polynomial = defaultdict(float)
    for monomial, coefficient in polynomial.items():
        for variable in monomial:
            coefficient *= values.get(variable, 1.0)
        if coefficient:
            result[tuple(variable for variable in monomial if variable not in values)] += coefficient
    return result


def difference(first: Polynomial, second: Polynomial) -> Polynomial:
    return {monomial: first.get(monomial, 0.0) - second.get(monomial, 0.0) for monomial in first | second}
