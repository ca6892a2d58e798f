"""Clears a function of the one divisor that its terms share, as the shares of a logit or a contest do."""

from collections import Counter
from functools import reduce
from operator import add

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported

from .intervals import Intervals
from .terms import MOST_NUMBERS, Node


def commonest_divisor(function: Node) -> Node | None:
    counts: Counter[Node] = Counter()
    waiting, seen = [function], set()
    while waiting:
        for _, term in waiting.pop().expanded().nonlinear:
            if term not in seen:
                seen.add(term)
                counts.update(term.operands[1:] if term.name == "div" else ())
                waiting += term.operands if term.name == "mul" else ()
    return next((divisor for divisor, _ in counts.most_common(1)), None)


def times_divisor(function: Node, divisor: Node) -> Node:
    """function·divisor, with the divisor cancelled in each term that has it."""
    return _cancelled(function, divisor, 0) or function * divisor


def _cancelled(function: Node, divisor: Node, depth: int) -> Node | None:
    """None if no term has the divisor."""
    whole = function.expanded()
    if depth > MOST_NUMBERS:
        raise Unsupported
    terms = [_cancelled_term(term, divisor, depth) for _, term in whole.nonlinear]
    if not any(terms):
        return None
    parts = [weight * (new or term * divisor) for (weight, term), new in zip(whole.nonlinear, terms)]
    parts += [weight * Node("input", index) * divisor for index, weight in whole.linear.items() if weight]
    return reduce(add, parts, whole.constant * divisor)


def _cancelled_term(term: Node, divisor: Node, depth: int) -> Node | None:
    if term.name == "div" and term.operands[1] is divisor:
        numerator: Node = term.operands[0]
        return numerator
    for one, other in (term.operands, term.operands[::-1]) if term.name == "mul" else ():
        if (part := _cancelled(one, divisor, depth + 1)) is not None:
            whole = part.expanded()
            return other * (part if whole.linear or whole.nonlinear else whole.constant)
    return None


def range_over_box(function: Node | float, lb: Array, ub: Array, known: dict[Node, Intervals]) -> Intervals:
    """The range over a box. `known` collects those of the operations."""
    if not isinstance(function, Node):
        return Intervals.of(float(function))
    whole = function.expanded()
    parts = [Intervals(lb[index], ub[index]) * float(weight) for index, weight in whole.linear.items()]
    for weight, term in whole.nonlinear:
        if term not in known:
            first, *others = (range_over_box(operand, lb, ub, known) for operand in term.operands)
            if term.name == "pow":
                known[term] = first ** (others[0] if isinstance(term.operands[1], Node) else term.operands[1])
            elif others:
                known[term] = first * others[0] if term.name == "mul" else first / others[0]
            else:
                known[term] = first.apply(term.name)
        parts.append(known[term] * float(weight))
    return reduce(add, parts, Intervals.of(float(whole.constant)))
