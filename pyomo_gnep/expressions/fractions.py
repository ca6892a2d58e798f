"""Clears a function of the denominator that its terms share, as the market shares of a logit model or a contest do.

Let a cost be N/D with D > 0. It is at least t exactly where N − t·D ≥ 0, which is the parametric form of fractional
programming. N − t·D is often separable even though the ratio is not, so the proofs for separable Lagrangians apply to
it. This module finds D, multiplies by it, and bounds its range. Functions are the graphs of recorded.py.
"""

from collections import Counter
from functools import reduce
from operator import add

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported

from .intervals import Intervals
from .recorded import GraphNode
from .terms import MAX_TERM_SIZE


def most_common_divisor(function: GraphNode) -> GraphNode | None:
    """Return the denominator that occurs most often in the terms and their factors, or None if there is none."""
    counts: Counter[GraphNode] = Counter()
    pending, seen = [function], set()
    while pending:
        for _, term in pending.pop().expanded().nonlinear:
            if term not in seen:
                seen.add(term)
                counts.update(term.operands[1:] if term.name == "div" else ())
                pending += term.operands if term.name == "mul" else ()
    return next((divisor for divisor, _ in counts.most_common(1)), None)


def times_divisor(function: GraphNode, divisor: GraphNode) -> GraphNode:
    """Return function·divisor, with the divisor cancelled in each term that has it as a denominator."""
    return _cancel_in_sum(function, divisor, 0) or function * divisor


def _cancel_in_sum(function: GraphNode, divisor: GraphNode, depth: int) -> GraphNode | None:
    """Return function·divisor with the divisor cancelled, or None if no term has it as a denominator."""
    expansion = function.expanded()
    if depth > MAX_TERM_SIZE:
        raise Unsupported
    cancelled = [_cancel_in_term(term, divisor, depth) for _, term in expansion.nonlinear]
    if not any(cancelled):
        return None
    addends = [weight * (product or term * divisor) for (weight, term), product in zip(expansion.nonlinear, cancelled)]
    addends += [weight * GraphNode("input", index) * divisor for index, weight in expansion.linear.items() if weight]
    return reduce(add, addends, expansion.constant * divisor)


def _cancel_in_term(term: GraphNode, divisor: GraphNode, depth: int) -> GraphNode | None:
    """Return term·divisor if the divisor cancels in this quotient or in a factor of this product, or else None."""
    if term.name == "div" and term.operands[1] is divisor:
        numerator: GraphNode = term.operands[0]
        return numerator
    for factor, other_factor in (term.operands, term.operands[::-1]) if term.name == "mul" else ():
        if (product := _cancel_in_sum(factor, divisor, depth + 1)) is not None:
            expansion = product.expanded()
            # A constant is multiplied in as a number, so that no nonlinear product is recorded.
            return other_factor * (product if expansion.linear or expansion.nonlinear else expansion.constant)
    return None


def range_over_box(
    function: GraphNode | float, lb: Array, ub: Array, term_ranges: dict[GraphNode, Intervals]
) -> Intervals:
    """Enclose the function's values over `lb <= z <= ub` by interval arithmetic.

    `term_ranges` caches the range of each nonlinear term, and is filled in as they are computed.
    """
    if not isinstance(function, GraphNode):
        return Intervals.of(float(function))
    expansion = function.expanded()
    addends = [Intervals(lb[index], ub[index]) * float(weight) for index, weight in expansion.linear.items()]
    for weight, term in expansion.nonlinear:
        if term not in term_ranges:
            first, *others = (range_over_box(operand, lb, ub, term_ranges) for operand in term.operands)
            if term.name == "pow":
                exponent = term.operands[1]
                term_ranges[term] = first ** (others[0] if isinstance(exponent, GraphNode) else exponent)
            elif others:
                term_ranges[term] = first * others[0] if term.name == "mul" else first / others[0]
            else:
                term_ranges[term] = first.apply(term.name)
        addends.append(term_ranges[term] * float(weight))
    return reduce(add, addends, Intervals.of(float(expansion.constant)))
