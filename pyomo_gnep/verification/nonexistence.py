"""Proves that a model has no feasible point, or no equilibrium, by a search over all of its variables."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

from flint import arb

from .branching import Node, Search
from .functions import Evaluation, Function, combination
from .intervals import Interval
from .lower_bounds import Radius
from .point import ROUNDING_SHARE, Point
from .problem import ABSENT_BOUND, Constraint, Problem

# At most this many deviations of a player are tried on each box.
MAX_TRIED_DEVIATIONS = 64


@dataclass(eq=False)
class Player:
    columns: list[int]
    cost: Function
    constraints: list[Constraint]

    def gains_throughout(self, node: Node, problem: Problem) -> bool:
        """Whether one deviation is feasible, and gains more than rounding error, at every point of the box."""
        box = node.box()
        cost = Evaluation(box).value(self.cost)
        for strategy in islice(product(*(_trials(node, problem, j) for j in self.columns)), MAX_TRIED_DEVIATIONS):
            moved = dict(zip(self.columns, map(Interval, strategy)))
            deviated = Evaluation([moved.get(j, side) for j, side in enumerate(box)])
            if self._is_better(deviated, cost):
                return True
        return False

    def _is_better(self, deviated: Evaluation, cost: Interval) -> bool:
        if not deviated.is_defined(self.cost):
            return False
        terms = [self.cost.constant, *(weight * deviated.term(term) for term, weight in self.cost.terms.items())]
        if not deviated.value(self.cost).high + ROUNDING_SHARE * sum(term.magnitude() for term in terms) < cost.low:
            return False
        for constraint in self.constraints:
            if not deviated.is_defined(constraint.function):
                return False
            value = deviated.value(constraint.function)
            if value.low < constraint.limits.low or value.high > constraint.limits.high:
                return False
        return True


def _trials(node: Node, problem: Problem, j: int) -> Iterator[float]:
    """Values for a deviation: the ends of the range, the box's middle, and steps from it of halving lengths."""
    (low, high), middle = problem.bounds[j], sum(node.bounds[j]) / 2
    steps = [sign * (high - low) / 2**k for k in range(1, 8) for sign in (1, -1)]
    values = [low, high, middle, *(middle + step for step in steps)]
    values = [float(round(value)) if j in problem.integers else value for value in values]
    yield from dict.fromkeys(value for value in values if low <= value <= high)


def _widened(constraint: Constraint, problem: Problem) -> Constraint:
    """Allow for the rounding of decimal data, by which capacities of 0.1 and 0.7 fall short of a demand of 0.8."""
    sizes = [abs(float(end)) for end in (constraint.limits.low, constraint.limits.high, constraint.function.constant)]
    for j, weight in constraint.function.terms.items():
        if isinstance(j, int):
            sizes += [abs(float(weight) * end) for end in problem.bounds[j] if abs(end) < ABSENT_BOUND]
    margin = ROUNDING_SHARE * sum(filter(math.isfinite, sizes))
    return replace(constraint, limits=constraint.limits + Interval(-margin, margin))


def why_unproved(point: Point, answer: dict[str, Any], deadline: float) -> str:
    """Return the reason why the status could not be proved, which is empty if it was."""
    problem, model = Problem(), point.model
    keys = [key for key in point.variables if key in point.values and key not in point.definitions]
    read = point.reader(keys, problem)
    players = []
    for name, objective in model.objectives.items() if answer["status"] == "no_equilibrium" else ():
        own = {key for key in keys if name in model.owners(point.variables[key])}
        problem.constraints = []
        point.add_requirements(point.requirements_of(name, own), read, include_point=False)
        cost = combination([(Interval(int(objective.sense)), read(objective.expr))])
        players.append(Player([j for j, key in enumerate(keys) if key in own], cost, problem.constraints))
        if len(problem.bounds) > len(keys) or problem.disjunctions:
            return "the checker's search takes no kink, set or player's complementarity, nor a function of a sum"
    problem.constraints = []
    point.add_requirements(point.bounds(point.definitions) + model.requirements, read, include_point=False)
    problem.constraints = [_widened(constraint, problem) for constraint in problem.constraints]
    problem.disjunctions = [
        [[_widened(c, problem) for c in chosen] for chosen in each] for each in problem.disjunctions
    ]

    def excludes(node: Node) -> bool:
        return any(player.gains_throughout(node, problem) for player in players)

    # The cost is zero, so a positive lower bound means that no point is left.
    return Search(problem, arb(1), Radius(0.0, 0.0), deadline, excludes if players else None).run({})[1]
