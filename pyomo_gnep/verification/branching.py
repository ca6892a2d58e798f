"""Branch and bound. Each node is split into nodes that cover it, and is closed only by a rigorous bound."""

import heapq
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count

from flint import arb

from . import hints
from .functions import Box, Evaluation, Function, NotSmooth, as_ratio, combination, independent_parts
from .intervals import INFINITY, ONE, ZERO, Interval, Undefined
from .lower_bounds import Radius, lagrangian, lower_bound
from .problem import Constraint, Disjunction, Problem

TIGHTENING_ROUNDS = 3


@dataclass(eq=False)
class Node:
    bounds: list[tuple[float, float]]
    constraints: list[Constraint]
    disjunctions: list[Disjunction]
    centre: list[float]
    multipliers: dict[Constraint, float] = field(default_factory=dict)

    def box(self) -> Box:
        return [Interval(low, high) for low, high in self.bounds]

    def within(self, j: int, low: float, high: float) -> "Node":
        return replace(self, bounds=[*self.bounds[:j], (low, high), *self.bounds[j + 1 :]])


@dataclass(eq=False)
class Search:
    """Tries to show that the cost is at least the target, at every feasible point that is not excluded."""

    problem: Problem
    target: arb
    radius: Radius
    deadline: float
    excludes: Callable[[Node], bool] | None = None
    may_decompose: bool = True

    def run(self, multipliers: dict[Constraint, float]) -> tuple[arb, str]:
        """Return a lower bound on the cost and, if it is below the target, the reason."""
        problem, order = self.problem, count()
        root = Node(list(problem.bounds), problem.constraints, problem.disjunctions, problem.start, multipliers)
        heap, closed, reason = [(-INFINITY, next(order), root)], INFINITY, ""
        while heap and not reason:
            inherited, _, node = heapq.heappop(heap)
            bound = max(inherited, self._bound(node))
            if node is root and bound < self.target and self.may_decompose:
                given = replace(root, centre=problem.start, multipliers=multipliers)
                if self._is_proved_as_ratio(given):
                    return self.target, ""
                bound = max(bound, self._bound_by_parts(given))
                bound = bound if bound >= self.target else max(bound, self._bound_by_parts(root))
            children = [] if bound >= self.target else self._children(node)
            if not children:
                closed = min(closed, bound)
            for child in children:
                heapq.heappush(heap, (bound, -next(order), child))
            if bound < self.target:
                if not self.excludes and hints.seems_below(problem, node.constraints, node.centre, self.target):
                    reason = "a feasible point seems to be better"
                elif not children:
                    reason = "no bound is tight enough"
                elif time.monotonic() > self.deadline:
                    reason = "time ran out"
        return min([closed, *(bound for bound, _, _ in heap)]), reason

    def _bound(self, node: Node) -> arb:
        """Shrink the node, and bound the cost on it. The bound is infinite if it has no feasible point."""
        try:
            if not self._tighten(node) or (self.excludes and self.excludes(node)):
                return INFINITY
            bound = Evaluation(node.box()).value(self.problem.cost).low
            bound = max(bound, self._dual_bound(self.problem.cost, node, self.target))
            if bound >= self.target:
                return bound
            node.centre, node.multipliers, is_feasible = hints.step(self.problem, node)
            if is_feasible:
                return max(bound, self._dual_bound(self.problem.cost, node, self.target))
            # By Farkas's lemma, there is no feasible point if the Lagrangian of a zero cost is positive.
            return INFINITY if self._dual_bound(Function(), node, INFINITY) > 0 else bound
        except Undefined:
            return INFINITY

    def _is_proved_as_ratio(self, node: Node) -> bool:
        """A cost N/D with D > 0 is at least the target t wherever N − t·D ≥ 0, which may be separable (Dinkelbach)."""
        ratio = as_ratio(self.problem.cost)
        if ratio is None or not Evaluation(node.box()).value(ratio[1]).low > 0:
            return False
        difference = combination([(ONE, ratio[0]), (Interval(-self.target), ratio[1])])
        search = replace(self, problem=replace(self.problem, cost=difference), target=arb(0), may_decompose=False)
        return bool(search._bound_by_parts(node) >= 0)

    def _bound_by_parts(self, node: Node) -> arb:
        """If the Lagrangian is a sum of functions of different variables, search each one's minimum separately."""
        parts = independent_parts(lagrangian(self.problem.cost, node.multipliers))
        at_centre = Evaluation([Interval(x) for x in node.centre])
        if not (len(parts) > 2 or (len(parts) == 2 and node.constraints)) or not all(map(at_centre.is_defined, parts)):
            return -INFINITY
        values = [at_centre.value(part).low for part in parts]
        slack, total = (sum(values) - self.target) / (len(parts) + 1), ZERO
        for part, value in zip(parts, values):
            problem = Problem(part, node.bounds, self.problem.integers, start=node.centre)
            search = Search(problem, (value - slack).upper(), self.radius, self.deadline, may_decompose=False)
            bound, reason = search.run({}) if slack > 0 else (-INFINITY, "")
            if reason:
                return -INFINITY
            total += Interval(bound)
        return total.low

    def _dual_bound(self, cost: Function, node: Node, target: arb) -> arb:
        equalities = [c for c in node.constraints if c.is_equality and not c.function.nonlinear_variables]
        return lower_bound(lagrangian(cost, node.multipliers), node.box(), node.centre, equalities, self.radius, target)

    def _tighten(self, node: Node) -> bool:
        """Bound each linear term of a constraint by its limits less the other terms. Return whether a point is left."""
        for _ in range(TIGHTENING_ROUNDS):
            before, on_box = list(node.bounds), Evaluation(node.box())
            for constraint in node.constraints:
                terms = constraint.function.terms
                values = [weight * on_box.term(term) for term, weight in terms.items()]
                later = [ZERO]
                for value in reversed(values):
                    later.append(later[-1] + value)
                remainder = constraint.limits - constraint.function.constant
                if not (remainder - later.pop()).has_zero():
                    return False
                for (j, weight), value in zip(terms.items(), values):
                    others = later.pop()
                    if isinstance(j, int):
                        low, high = ((remainder - others) / weight).floats()
                        low, high = max(low, node.bounds[j][0]), min(high, node.bounds[j][1])
                        if j in self.problem.integers:
                            low, high = float(math.ceil(low)), float(math.floor(high))
                        if low > high:
                            return False
                        node.bounds[j], on_box.box[j] = (low, high), Interval(low, high)
                    remainder -= value
            if node.bounds == before:
                break
        return True

    def _children(self, node: Node) -> list[Node]:
        choice = hints.branching_choice(self.problem, node, every_variable=bool(self.excludes))
        if choice is None:
            return []
        if isinstance(choice, list):
            others = [disjunction for disjunction in node.disjunctions if disjunction is not choice]
            return [
                replace(node, bounds=list(node.bounds), constraints=node.constraints + chosen, disjunctions=others)
                for chosen in choice
            ]
        j, middle = choice
        low, high = node.bounds[j]
        if not self.excludes and self._is_least_at_an_end(node, j):
            return [node.within(j, low, low), node.within(j, high, high)]
        if j in self.problem.integers:
            middle = float(math.floor(middle))
            return [node.within(j, low, middle), node.within(j, min(middle + 1, high), high)]
        return [node.within(j, low, middle), node.within(j, middle, high)]

    def _is_least_at_an_end(self, node: Node, j: int) -> bool:
        """Whether the cost is monotone or concave in a variable that nothing but its bounds restricts."""
        alternatives = [c for disjunction in node.disjunctions for chosen in disjunction for c in chosen]
        if any(j in constraint.function.variables for constraint in node.constraints + alternatives):
            return False
        on_box = Evaluation(node.box())
        try:
            gradient, hessian = on_box.derivatives(self.problem.cost)
        except NotSmooth:
            return False
        is_monotone_or_concave = not gradient.get(j, ZERO).has_zero() or hessian.get((j, j), ZERO).high <= 0
        return on_box.value(self.problem.cost).is_finite() and bool(is_monotone_or_concave)
