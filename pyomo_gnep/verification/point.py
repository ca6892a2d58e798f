"""A stored point, matched with the model: whether it is feasible, and the problem that it leaves to each player."""

import math
from collections import ChainMap
from collections.abc import Iterable
from typing import Any

import numpy as np

from .expressions import Reader, Unsupported
from .functions import Function, combination
from .intervals import ONE, ZERO, Interval
from .model import Model, Relation, Requirement, free_variables, limit
from .problem import Constraint, Problem

# A relation may be missed by this share of its continuous terms, and by the second share of all of its terms.
FEASIBILITY_SHARE = 1e-6
ROUNDING_SHARE = 1e-12


class Mismatch(Exception):
    """The answer is not one of this model."""


class Point:
    """The values that an answer gives to the model's free variables. Variables are known by their ids."""

    def __init__(self, model: Model, answer: dict[str, Any]) -> None:
        self.model = model
        self.variables = {id(variable): variable for variable in model.variables if not variable.fixed}
        self.values: dict[int, float] = {}
        self.owned: dict[str, set[int]] = {}
        if answer.get("x") is not None:
            self._read(answer)
        used = set().union(*(r.variables for r in model.requirements), *map(free_variables, model.objectives.values()))
        if used - self.variables.keys():
            raise Unsupported("it uses a variable of another model")
        self.defined = used - self.values.keys()
        for key in self.defined if self.values else ():
            if model.owners(self.variables[key]) or key not in model.in_shared_equalities:
                raise Mismatch(f"it gives no value to {self.variables[key].name}")
        self.definitions = self._explicit_definitions() if self.values else {}
        stored = answer.get("defined") or {}
        for key in self.defined - self.definitions.keys():
            if answer.get("x") is not None and stored.get(self.variables[key].name) is None:
                raise Mismatch(f"it gives no value to {self.variables[key].name}")
            self.values[key] = stored.get(self.variables[key].name) or 0.0
        self._constants = {key: Function(Interval(value)) for key, value in self.values.items()}
        self.at_point = self.reader((), Problem())
        self.values |= {key: float(self.at_point.known[key].constant) for key in self.definitions}
        self.largest = max(map(abs, self.values.values()), default=0.0) or 1.0
        self.sizes = {key: self._size(key) for key in self.values}
        self._sizes_of_nodes: dict[int, float] = {}

    def _size(self, key: int) -> float:
        """A value that is zero but for rounding error has no size, and takes that of the largest, within its bounds."""
        variable, size = self.variables[key], abs(self.values[key])
        if size > ROUNDING_SHARE * self.largest:
            return size
        return min(self.largest, max(-limit(variable.lb, -math.inf), limit(variable.ub, math.inf)))

    def _read(self, answer: dict[str, Any]) -> None:
        by_name = {variable.name: variable for variable in self.model.variables}
        if answer["players"].keys() != self.model.objectives.keys():
            raise Mismatch(f"its players are {list(answer['players'])}, and not {list(self.model.objectives)}")
        for name, player in answer["players"].items():
            for variable, value in zip(player["variables"], player["x"]):
                if id(by_name.get(variable)) not in self.variables or self.model.owners(by_name[variable]) != {name}:
                    raise Mismatch(f"{variable} is not a free variable of {name}")
                self.values[id(by_name[variable])] = value
            self.owned[name] = {id(by_name[variable]) for variable in player["variables"][: len(player["x"])]}
        conditions = {r.component.name: r.component for r in self.model.requirements if r.is_market}
        for name, market in (answer.get("markets") or {}).items():
            key = id(by_name.get(market["variable"]))
            if key in self.variables:
                self.values[key] = market["price"]
                # Players take a price as given, so the answer may not name any other variable as one.
                sides = map(free_variables, conditions[name]._args) if name in conditions else []
                if self.owned and ({key} not in sides or self.model.owners(self.variables[key])):
                    raise Mismatch(f"{name} is not a market for {market['variable']}")
        if [self.values[key] for key in self.variables if key in self.values] != list(answer["x"]):
            raise Mismatch("its `x` is not what its players and markets hold, in declaration order")

    def _explicit_definitions(self) -> dict[int, Requirement]:
        """The defined variables that a shared equality holds linearly, each after those on which it depends."""
        found: dict[int, Requirement] = {}
        terms = Reader({}, Problem()).terms
        waiting = [r for r in self.model.requirements if not r.owners and getattr(r.component, "equality", False)]
        while ready := [r for r in waiting if len(r.variables & self.defined - found.keys()) == 1]:
            for requirement in ready:
                waiting.remove(requirement)
                for key in requirement.variables & self.defined - found.keys():
                    parts = [
                        part for part in terms(requirement.alternatives[0][0].body) if key in free_variables(part[1])
                    ]
                    if all(id(node) == key for _, node in parts) and not sum((w for w, _ in parts), ZERO).has_zero():
                        found[key] = requirement
        return found

    def reader(self, moving: Iterable[int], problem: Problem) -> Reader:
        """Make the moving variables the problem's. The others keep their values, but for the explicit definitions."""
        read = Reader(dict(self._constants), problem)
        for key in moving:
            variable, value = self.variables[key], self.values[key]
            low, high = limit(variable.lb, -math.inf), limit(variable.ub, math.inf)
            if not variable.is_continuous():
                low, high = (
                    float(np.ceil(low - ROUNDING_SHARE * abs(low))),
                    float(np.floor(high + ROUNDING_SHARE * abs(high))),
                )
            j = problem.add_variable(low, high, value)
            read.known[key] = Function(ZERO, {j: ONE})
            if not variable.is_continuous():
                problem.integers.add(j)
        for key, requirement in self.definitions.items():
            equality = requirement.alternatives[0][0]
            terms = [*read.terms(equality.body), (-ONE, equality.upper)]
            factor = -ONE / sum((weight for weight, node in terms if id(node) == key), ZERO)
            read.known[key] = combination((factor * weight, read(node)) for weight, node in terms if id(node) != key)
        return read

    def bounds(self, keys: Iterable[int]) -> list[Requirement]:
        variables = [self.variables[key] for key in keys]
        return [Requirement(v, [[Relation(v.lb, v, v.ub)]]) for v in variables if v.lb is not None or v.ub is not None]

    def violations(self, tol: float) -> list[str]:
        """Name what the point does not meet. A market may miss by `tol` of its terms, if that is more."""
        integers = [key for key in self.values if not self.variables[key].is_continuous()]
        found = [f"{self.variables[key].name} is not an integer" for key in integers if self.values[key] % 1]
        for requirement in self.bounds(self.values) + self.model.requirements:
            share = max(tol, FEASIBILITY_SHARE) if requirement.is_market else FEASIBILITY_SHARE
            if not any(all(self._holds(r, share) for r in relations) for relations in requirement.alternatives):
                found.append(f"{requirement.component.name} is violated")
        return found

    def _holds(self, relation: Relation, share: float) -> bool:
        read = self.at_point
        low, high = read(relation.body).constant.floats()
        miss = max(limit(relation.lower, -math.inf) - low, high - limit(relation.upper, math.inf))
        if miss <= 0:
            return math.isfinite(high - low)
        continuous = 0.0
        for weight, node in read.terms(relation.body):
            if any(map(self._can_adjust, free_variables(node))):
                continuous += abs(float(weight)) * read.size(node, {})
        return miss <= share * continuous + ROUNDING_SHARE * read.size(relation.body, {})

    def _can_adjust(self, key: int) -> bool:
        variable = self.variables[key]
        return bool(variable.is_continuous()) and self.values[key] not in (variable.lb, variable.ub)

    def add_requirements(self, requirements: list[Requirement], read: Reader, include_point: bool) -> None:
        """Give the reader's problem those that depend on its variables.

        To include the point, the limits of the alternative that it misses least are widened as far as it misses them.
        Otherwise a rival's last digit could leave a player no feasible strategy, and so nothing to gain.
        """
        for requirement in requirements:
            alternatives = []
            held = min(requirement.alternatives, key=self._miss) if include_point else None
            for relations in requirement.alternatives:
                constraints = []
                for relation in relations:
                    limits = Interval(limit(relation.lower, -math.inf), limit(relation.upper, math.inf))
                    is_equality = bool(limits.low == limits.high)
                    if relations is held:
                        value = self.at_point(relation.body).constant
                        limits = Interval(min(limits.low, value.low), max(limits.high, value.high))
                    constraint = Constraint(read(relation.body), limits, is_equality, requirement.component.name)
                    if constraint.function.terms or relations is not held:
                        constraints.append(constraint)
                alternatives.append(constraints)
            if len(alternatives) == 1:
                read.problem.constraints += alternatives[0]
            elif all(alternatives):
                read.problem.disjunctions.append(alternatives)

    def _miss(self, relations: list[Relation]) -> int:
        return sum(not self._holds(relation, FEASIBILITY_SHARE) for relation in relations)

    def requirements_of(self, name: str, own: set[int]) -> list[Requirement]:
        """A player's own requirements, and the shared ones that it can affect. It ignores the markets."""
        definitions = set(map(id, self.definitions.values()))
        affected = own | self.defined
        return self.bounds(self.definitions) + [
            r
            for r in self.model.requirements
            if (name in r.owners if r.owners else not r.is_market and id(r) not in definitions)
            and not r.variables.isdisjoint(affected)
        ]

    def objective_sizes(self, name: str, read: Reader) -> tuple[float, list[float]]:
        """The size of the payoff or, if less, of the terms that the player can change; and each such term's size.

        The player's variables that are zero have no size of their own. They shrink until the terms grow no faster than
        they do, so that a size follows from the objective, as a/b does from (a − b·q)·q, and not from units or bounds.
        """
        objective, at_point = self.model.objectives[name].expr, self.at_point
        terms = [(weight, node) for weight, node in at_point.terms(objective) if read(node).terms]
        own_part = sum((weight * at_point(node).constant for weight, node in terms), ZERO)
        zeros = {key: self.sizes[key] for key in self.owned[name] if self.sizes[key] > abs(self.values[key])}

        def term_sizes(share: float) -> list[float]:
            sizes = ChainMap({key: share * size for key, size in zeros.items()}, self.sizes)
            known = {} if zeros else self._sizes_of_nodes
            return [abs(float(weight)) * at_point.size(node, sizes, known) for weight, node in terms]

        share, sizes = 1.0, term_sizes(1.0)
        while zeros and share > ROUNDING_SHARE and sum(sizes) > 20 * sum(smaller := term_sizes(share / 10)):
            share, sizes = share / 10, smaller
        return min(abs(float(at_point(objective).constant)), abs(float(own_part))), [size for size in sizes if size > 0]

    def objective_derivative_size(self, name: str, key: int) -> float:
        """The rate at which the objective's terms would grow with a variable if nothing in them cancelled."""
        read, size = self.at_point, self.sizes[key]
        terms = [pair for pair in read.terms(self.model.objectives[name].expr) if key in free_variables(pair[1])]
        doubled = ChainMap({key: 2 * size}, self.sizes)
        growth = (abs(float(w)) * (read.size(node, doubled) - read.size(node, self.sizes)) for w, node in terms)
        return abs(sum(growth)) / size if size else 0.0
