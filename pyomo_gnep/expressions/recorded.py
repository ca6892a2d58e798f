"""Records arithmetic as a graph, so that a function which exists only in CasADi can be analysed and rewritten.

That is so for one player's formulas with its rivals fixed. Its tape is replayed on `GraphNode`, and the result is
compiled for terms.py, perhaps after fractions.py has cleared it of a divisor.
"""

from operator import invert
from typing import Any, NamedTuple

from pyomo_gnep.algebra.lazy_casadi import Compiled
from pyomo_gnep.algebra.matrices import Matrix

from .functions import Functions
from .graph import CONSTANT_POWER, KIND_OF, SUM, GraphBuilder, GraphEntry
from .tape import Tape


class GraphNode:
    """A node of an expression graph. Arithmetic on nodes computes nothing, and only records the operation.

    An "input" has the index of a variable as its operand. A "sum" has a constant, followed by weights and nodes in
    turn. The other names are "mul", "div", "pow" and those of the elementary functions.
    """

    __array_ufunc__ = None  # This makes NumPy operands defer to the reflected operators of this class.
    __slots__ = ("_sum", "name", "operands")

    def __init__(self, name: str, *operands: Any) -> None:
        self.name, self.operands = name, operands
        self._sum: Sum | None = None

    def __add__(self, other: "GraphNode | float") -> "GraphNode":
        return (
            GraphNode("sum", 0.0, 1.0, self, 1.0, other)
            if isinstance(other, GraphNode)
            else GraphNode("sum", other, 1.0, self)
        )

    def __mul__(self, other: "GraphNode | float") -> "GraphNode":
        return GraphNode("mul", self, other) if isinstance(other, GraphNode) else GraphNode("sum", 0.0, other, self)

    def __truediv__(self, other: "GraphNode | float") -> "GraphNode":
        return GraphNode("div", self, other) if isinstance(other, GraphNode) else self * (1 / other)

    def __pow__(self, exponent: "GraphNode | float") -> "GraphNode":
        return GraphNode("pow", self, exponent)

    def apply(self, name: str) -> "GraphNode":
        return GraphNode(name, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "GraphNode":
        return self * -1.0

    def __sub__(self, other: "GraphNode | float") -> "GraphNode":
        return self + -other

    def __rsub__(self, other: float) -> "GraphNode":
        return -self + other

    def __rtruediv__(self, other: float) -> "GraphNode":
        return GraphNode("div", GraphNode("sum", other), self)

    def __rpow__(self, base: float) -> "GraphNode":
        return GraphNode("pow", GraphNode("sum", base), self)

    def expanded(self) -> "Sum":
        """Return this node as one flat sum, with nested sums and constant factors multiplied out."""
        if self._sum is None:
            constant, pending = 0.0, [(1.0, self)]
            linear: dict[int, float] = {}
            nonlinear: list[tuple[float, GraphNode]] = []
            while pending:
                weight, node = pending.pop()
                operands = node.operands
                if node.name == "input":
                    linear[operands[0]] = linear.get(operands[0], 0.0) + weight
                elif node.name == "sum":
                    constant += weight * operands[0]
                    pending += [(weight * operands[j], operands[j + 1]) for j in range(1, len(operands), 2)]
                elif weight:
                    nonlinear.append((weight, node))
            self._sum = Sum(constant, linear, nonlinear)
        return self._sum


class Sum(NamedTuple):
    """The function constant + Σ linear[i]·z_i + Σ weight·node, whose last sum runs over the pairs in `nonlinear`."""

    constant: float
    linear: dict[int, float]
    nonlinear: list[tuple[float, GraphNode]]


def replayed(function: Compiled, aggregates: Matrix) -> Functions:
    """Compile the first output of a CasADi function of z = (x, aggregates @ x). This may raise `Unsupported`."""
    z = [GraphNode("input", index) for index in range(sum(aggregates.shape))]
    return compiled(Tape(function).run([z])[0], aggregates)


def compiled(functions: list[GraphNode | float], aggregates: Matrix) -> Functions:
    """Compile recorded functions of z = (x, aggregates @ x)."""
    builder, indices = GraphBuilder(), dict[GraphNode, int]()

    def as_sum(node: GraphNode) -> GraphEntry:
        constant, linear, nonlinear = node.expanded()
        operands = (*map(invert, linear), *(indices[term] for _, term in nonlinear))
        return SUM, constant, operands, (*linear.values(), *(weight for weight, _ in nonlinear))

    outputs = [function if isinstance(function, GraphNode) else GraphNode("sum", function) for function in functions]
    pending = [term for output in outputs for _, term in output.expanded().nonlinear]
    while pending:
        term = pending[-1]
        operands = [operand for operand in term.operands if isinstance(operand, GraphNode)]
        if missing := [inner for node in operands for _, inner in node.expanded().nonlinear if inner not in indices]:
            pending += missing
            continue
        sums = tuple(builder.add(as_sum(operand)) for operand in operands)
        if len(operands) < len(term.operands):
            indices[term] = builder.operation(CONSTANT_POWER, sums, float(term.operands[1]))
        else:
            indices[term] = builder.operation(KIND_OF[term.name], sums)
        pending.pop()
    return Functions.of(builder.compile(list(map(as_sum, outputs)), sum(aggregates.shape)), aggregates)
