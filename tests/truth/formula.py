"""Formulas that are written once, and evaluated over Pyomo's variables or over numbers."""

import operator
from functools import cached_property

OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow}


def _operator(sign, reflected=False):
    return lambda self, other: Formula(sign, other, self) if reflected else Formula(sign, self, other)


class Formula:
    def __init__(self, head, *arguments):
        self.head, self.arguments = head, arguments

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __pow__ = _operator("**")

    def __neg__(self):
        return -1 * self

    def __abs__(self):
        return Formula("abs", self)

    def __repr__(self):
        if self.head in OPERATORS:
            return f"({self.arguments[0]} {self.head} {self.arguments[1]})"
        return f"{self.head}({self.arguments[0]})"

    def at(self, values, math):
        """The value, given those of the symbols and a namespace with exp, log, sqrt and tanh."""
        arguments = [part.at(values, math) if isinstance(part, Formula) else part for part in self.arguments]
        function = abs if self.head == "abs" else OPERATORS.get(self.head) or getattr(math, self.head)
        return function(*arguments)

    @cached_property
    def constant(self):
        """The number that is added to the rest, through sums and constant factors."""
        if self.head not in ("+", "-", "*"):
            return 0
        parts = [getattr(part, "constant", part) for part in self.arguments]
        is_product = self.head == "*" and all(isinstance(part, Formula) for part in self.arguments)
        return 0 if is_product else OPERATORS[self.head](*parts)

    @cached_property
    def nodes(self):
        return {self}.union(*(part.nodes for part in self.arguments if isinstance(part, Formula)))

    @cached_property
    def variables(self):
        return {node for node in self.nodes if isinstance(node, Variable)}


class Variable(Formula):
    """A missing upper bound is None. Then `reach` ends the window in which the judge lays its grids."""

    def __init__(self, name, lower, upper, reach, integer):
        super().__init__(name)
        self.lower, self.upper, self.reach, self.integer = lower, upper, reach, integer
        self.start = None

    def __repr__(self):
        return self.head

    def at(self, values, math):
        return values[self]


class Price(Formula):
    """A Var outside the players. The model has an equality for it, and the judge has that equality's solution."""

    def __init__(self, solution, lower=None):
        super().__init__("price", solution)
        self.lower = lower
        self.equality = None  # its two sides

    def __repr__(self):
        return self.head

    def at(self, values, math):
        return values[self] if self in values else self.arguments[0].at(values, math)


def exp(x):
    return Formula("exp", x)


def log(x):
    return Formula("log", x)


def sqrt(x):
    return Formula("sqrt", x)


def tanh(x):
    return Formula("tanh", x)


def positive_part(x):
    return (x + abs(x)) / 2


def total(parts):
    first, *others = parts
    return sum(others, first)
