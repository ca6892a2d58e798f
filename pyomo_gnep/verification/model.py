"""Finds what a Pyomo model requires, and of whom. docs/writing-games.md gives the meaning of each component."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numvalue import is_fixed
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.visitor import identify_variables

from .expressions import Node, Unsupported
from .problem import ABSENT_BOUND


@dataclass(frozen=True, eq=False)
class Relation:
    """lower ≤ body ≤ upper. The limits hold no free variable, and either may be None."""

    lower: Node
    body: Node
    upper: Node

    @cached_property
    def variables(self) -> set[int]:
        return free_variables(self.body)


@dataclass(eq=False)
class Requirement:
    """All the relations of at least one alternative hold. A plain constraint has one alternative."""

    component: Node
    alternatives: list[list[Relation]]
    owners: set[str] = field(default_factory=set)  # the players to whom alone it applies

    @cached_property
    def variables(self) -> set[int]:
        return {key for relations in self.alternatives for relation in relations for key in relation.variables}

    @property
    def is_market(self) -> bool:
        return not self.owners and self.component.ctype.__name__ == "Complementarity"


def free_variables(node: Node) -> set[int]:
    return {id(variable) for variable in identify_variables(node, include_fixed=False)}


def limit(node: Node, absent: float) -> float:
    number = absent if node is None else float(pyo.value(node))
    return absent if number * math.copysign(1, absent) >= ABSENT_BOUND else number


class Model:
    """The objectives by player, the variables in declaration order, and the requirements."""

    def __init__(self, model: BlockData) -> None:
        self.variables: list[Node] = []
        self.requirements: list[Requirement] = []
        self.objectives: dict[str, Node] = {}
        self._held: list[tuple[Node, BlockData]] = []  # each objective, with a block that holds it or refers to it
        self._referrers: dict[int, list[BlockData]] = defaultdict(list)
        self._listed: dict[int, set[str]] = defaultdict(set)
        self._visit(model, is_active=True)
        declared = {id(objective) for objective in self.objectives.values()}
        self._players: dict[int, str] = {}
        for objective, block in self._held:
            referrers = self._referrers[id(objective)]
            block = referrers[0] if block is model and referrers else block
            if id(objective) not in declared:
                name = self._players[id(block)] = objective.name if block is model else block.name
                if self.objectives.setdefault(name, objective) is not objective:
                    raise Unsupported(f"{name} has two objectives")
        for requirement in self.requirements:
            requirement.owners = self._direct_owners(requirement.component) or self._referring(requirement.component)
        shared = [r for r in self.requirements if not r.owners]
        self.in_shared_equalities = {
            key for r in shared if getattr(r.component, "equality", False) for key in r.variables
        }
        self._may_be_prices = self.in_shared_equalities.union(*(r.variables for r in shared if r.is_market))
        self._declaring = {name for v in self.variables if not v.fixed for name in self._home(v.parent_block())}

    def owners(self, variable: Node) -> set[str]:
        """A Reference gives ownership too, but not of a price to a player who has variables of its own."""
        referring = self._referring(variable)
        is_price = len(referring) > 1 or (id(variable) in self._may_be_prices and referring <= self._declaring)
        return self._direct_owners(variable) or (set() if is_price else referring)

    def _direct_owners(self, component: Node) -> set[str]:
        """The player in whose block a component lies, and those who list it in `add_player`."""
        return self._home(component.parent_block()) | self._listed.get(id(component), set())

    def _referring(self, component: Node) -> set[str]:
        return {name for block in self._referrers.get(id(component), ()) for name in self._home(block)}

    def _home(self, block: BlockData | None) -> set[str]:
        while block is not None and id(block) not in self._players:
            block = block.parent_block()
        return set() if block is None else {self._players[id(block)]}

    def _visit(self, block: BlockData, is_active: bool) -> None:
        if is_active and hasattr(block, "to_standard_form"):
            raise Unsupported(f"{block.name} has been transformed. Verify the model as it was before that")
        for player in getattr(block, "_gnep_players", []) if is_active else []:
            if player.objective.active:
                self.objectives[player.name] = player.objective
                for member in _members(player.variables + player.constraints):
                    self._listed[id(member)].add(player.name)
        children = []
        for component in block.component_objects(descend_into=False):
            kind = component.ctype.__name__
            if kind != "Var" and (kind == "Suffix" or not isinstance(component, ActiveComponent)):
                continue
            members = list(_members([component]))
            active = [member for member in members if is_active and component.active and member.active]
            if component.is_reference():
                for member in active:
                    self._referrers[id(member)].append(block)
            elif kind == "Var":
                self.variables += members
                if not all(member.fixed or member.is_continuous() or member.is_integer() for member in members):
                    raise Unsupported(f"the domain of {component.name} is neither an interval nor a range of integers")
            elif kind == "Objective":
                self._held += [(member, block) for member in active]
            elif kind in _READERS:
                self.requirements += [Requirement(member, part) for member in active for part in _READERS[kind](member)]
            elif kind != "Block" and active:
                raise Unsupported(f"{component.name} is a {kind}")
            elif isinstance(component, pyo.Block):
                children += [(member, is_active and component.active and member.active) for member in members]
        for child, is_child_active in children:
            self._visit(child, is_child_active)


def _members(components: Iterable[Node]) -> Iterator[Node]:
    for component in components:
        yield from component.values() if component.is_indexed() else [component]


def _constraint(constraint: Node) -> Iterator[list[list[Relation]]]:
    yield [[Relation(*constraint.to_bounded_expression())]]


def _special_ordered_set(sos: Node) -> Iterator[list[list[Relation]]]:
    """All the members are zero, but for one run of neighbours."""
    zeros = [Relation(0, variable, 0) for variable, _ in sorted(sos.get_items(), key=lambda item: pyo.value(item[1]))]
    yield [zeros[:start] + zeros[start + sos.level :] for start in range(max(len(zeros) - sos.level, 0) + 1)]


def _complementarity(condition: Node) -> Iterator[list[list[Relation]]]:
    """Each side is within its limits. Unless one is an equality, they are also complementary."""
    sides = [_side(argument) for argument in condition._args]
    yield from ([[side]] for side in sides)
    if any(isinstance(argument, EqualityExpression) for argument in condition._args):
        return
    if all((side.lower is None) != (side.upper is None) for side in sides):
        yield [[Relation(side.upper, side.body, side.lower)] for side in sides]
        return
    free, ranged = sorted(sides, key=lambda side: side.lower is not None or side.upper is not None)
    if free.lower is not None or free.upper is not None:
        raise Unsupported(f"{condition.name} has more than two finite limits")
    alternatives = [[Relation(0, free.body, 0)]]
    if ranged.lower is not None:
        alternatives.append([Relation(None, ranged.body, ranged.lower), Relation(0, free.body, None)])
    if ranged.upper is not None:
        alternatives.append([Relation(ranged.upper, ranged.body, None), Relation(None, free.body, 0)])
    yield alternatives


def _side(argument: Node) -> Relation:
    lower, body, upper = None, argument, None
    if isinstance(argument, RangedExpression):
        lower, body, upper = argument.args
    elif isinstance(argument, EqualityExpression):
        lower, body, upper = 0, argument.arg(0) - argument.arg(1), 0
    elif isinstance(argument, InequalityExpression):
        smaller, larger = argument.args
        if is_fixed(larger):
            body, upper = smaller, larger
        else:
            lower, body = (smaller, larger) if is_fixed(smaller) else (0, larger - smaller)
    has_lower, has_upper = limit(lower, -math.inf) > -math.inf, limit(upper, math.inf) < math.inf
    return Relation(lower if has_lower else None, body, upper if has_upper else None)


_READERS = {"Constraint": _constraint, "SOSConstraint": _special_ordered_set, "Complementarity": _complementarity}
