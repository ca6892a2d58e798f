"""Walk a Pyomo model and list its components, each with the block that contains it.

This is the first step in reading a model as a game. An active component of an unsupported type raises ModelError,
since ignoring it would change the game.
"""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData

from pyomo_gnep.errors import ModelError
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .complementarity import has_complementarity_mark, has_equality_side, is_complementarity
from .declared import Declaration, declarations, members

logger = logging.getLogger("pyomo_gnep")

# The transformation gnep.nikaido_isoda sets this attribute on the block that it adds, which is not part of the game.
GENERATED_BLOCK_ATTRIBUTE = "_gnep_generated"
# Components of these types do not constrain the variables by themselves.
NON_CONSTRAINING_TYPES = {
    "Param",
    "Set",
    "RangeSet",
    "SetOf",
    "ContinuousSet",
    "Expression",
    "Suffix",
    "BuildAction",
    "BuildCheck",
    "ExternalFunction",
    "BooleanVar",
    "Port",
    "Connector",
}
# The error message for a component of an unsupported type gives this advice.
_ADVICE_BY_TYPE = {
    "Disjunction": "Apply the transformation gdp.bigm or gdp.hull first",
    "Disjunct": "Apply the transformation gdp.bigm or gdp.hull first",
    "LogicalConstraint": "Apply the transformation core.logical_to_linear first",
    "DerivativeVar": "Discretise it first, with dae.finite_difference or dae.collocation",
    "Integral": "Discretise it first, with dae.finite_difference or dae.collocation",
    "Arc": "Apply the transformation network.expand_arcs first",
}


@dataclass(eq=False)
class Inventory:
    """The components of a model. Each tuple pairs a component with the block that directly contains it."""

    # The variables that are not fixed, including those of deactivated blocks.
    variables: list[tuple[VarData, BlockData]] = field(default_factory=list)
    # The active constraints, objectives, special ordered sets and complementarity conditions.
    constraints: list[tuple[ConstraintData, BlockData]] = field(default_factory=list)
    objectives: list[tuple[ObjectiveData, BlockData]] = field(default_factory=list)
    sos_constraints: list[tuple[SOSConstraintData, BlockData]] = field(default_factory=list)
    conditions: list[tuple[BlockData, BlockData]] = field(default_factory=list)
    # The targets of each Pyomo `Reference`, with the block that contains the Reference: conditions, and all others.
    referenced_conditions: list[tuple[BlockData, BlockData]] = field(default_factory=list)
    references: list[tuple[ComponentData, BlockData]] = field(default_factory=list)
    # Every block with its parent, which is listed before it. The model's parent is None.
    blocks: list[tuple[BlockData, BlockData | None]] = field(default_factory=list)
    fixed_variables: list[VarData] = field(default_factory=list)
    suffixes: list[pyo.Suffix] = field(default_factory=list)
    # The ids of the variables of deactivated blocks.
    deactivated_variable_ids: set[int] = field(default_factory=set)
    # The players that were declared with `add_player` and have an active objective.
    declared_players: list[Declaration] = field(default_factory=list)

    def visit(self, block: BlockData, parent: BlockData | None, is_block_active: bool) -> None:
        """Add the components of a block and of all blocks inside it.

        Deactivated blocks are visited too, since active constraints elsewhere may use their variables.
        """
        self.blocks.append((block, parent))
        children = []
        # This is what `component_objects` lists, and is several times faster.
        for component in (component for component, _ in block._decl_order if component is not None):
            ctype, is_active = component.ctype, is_block_active and component.active
            is_block = isinstance(component, pyo.Block)
            if is_block and ctype.__name__ == "Complementarity":
                target = self.referenced_conditions if component.is_reference() else self.conditions
                target += [(member, block) for member in component.values() if is_active and member.active]
            elif is_block and (ctype is pyo.Block or not _has_active_member(component, is_active)):
                if not component.is_reference():
                    children += [child for child in component.values() if not hasattr(child, GENERATED_BLOCK_ATTRIBUTE)]
            elif ctype in (pyo.Var, pyo.Constraint, pyo.Objective):
                self._add_members(component, block, is_active)
            elif ctype is pyo.Suffix:
                self.suffixes += [component] if is_block_active else []
            elif ctype is pyo.SOSConstraint:
                self.sos_constraints += [(sos, block) for sos in component.values() if is_active and sos.active]
            elif ctype.__name__ not in NON_CONSTRAINING_TYPES and _has_active_member(component, is_active):
                general_advice = "Rewrite it with Var and Constraint components, or deactivate it"
                advice = _ADVICE_BY_TYPE.get(ctype.__name__, general_advice)
                raise ModelError(f"{component.name} is a {ctype.__name__}, which is not understood. {advice}.")
        if is_block_active:
            self.declared_players += [player for player in declarations(block) if player.objective.active]
        for child in children:
            is_active = is_block_active and child.active and child.parent_component().active
            # mpec.nl and mpec.standard_form turn a condition into a Block, with half of it in the constraint `c`.
            if is_complementarity(child) and (
                has_complementarity_mark(child.component("c")) or has_equality_side(child)
            ):
                self.conditions += [(child, block)] if is_active and active_constraints(child) else []
            else:
                self.visit(child, block, is_block_active and child.active)

    def _add_members(self, component: Component, block: BlockData, is_active: bool) -> None:
        """Add the members of a Var, a Constraint or an Objective, or of a Reference to one."""
        if component.ctype is pyo.Var:
            found, target = [(member, block) for member in _members_of(component) if not member.fixed], self.variables
            if is_active and len(found) < len(component) and not component.is_reference():
                _warn_if_fixed_outside_domain(component)
                self.fixed_variables += [member for member in component.values() if member.fixed]
            if not is_active and not component.is_reference():
                self.deactivated_variable_ids.update(id(member) for member, _ in found)
        else:
            found = [(member, block) for member in _members_of(component) if is_active and member.active]
            if found and has_complementarity_mark(component):
                raise ModelError(
                    f"{component.name} is marked as half of a complementarity condition, but has been taken out of "
                    "its Complementarity. Solve the model as it was before that."
                )
            target = self.constraints if component.ctype is pyo.Constraint else self.objectives
        if not component.is_reference():
            target += found
        elif is_active:
            self.references += found


def _members_of(component: Component) -> Iterable[ComponentData]:
    """Return `component.values()`, without Pyomo's checks on each index."""
    if not component.is_indexed():
        return list(component._data.values())
    return component.values() if component.is_reference() else map(component._data.__getitem__, component.keys())


def _warn_if_fixed_outside_domain(component: pyo.Var) -> None:
    """Warn of the first member that is fixed outside its bounds or domain. It is data, so neither is enforced."""
    for variable in component.values():
        if not variable.fixed or variable.value is None:
            continue
        value = variable.value
        lower, upper = (pyo.value(bound, exception=False) for bound in (variable.lower, variable.upper))
        lb = -math.inf if lower is None else lower
        ub = math.inf if upper is None else upper
        clipped = min(max(value, lb), ub)
        if not math.isclose(value, clipped, rel_tol=FEASIBILITY_TOL):
            violation = f"outside its bounds ({lower}, {upper})"
        elif variable.is_integer() and math.isfinite(value) and abs(value - round(value)) > FEASIBILITY_TOL:
            violation = "though it is an integer"
        else:
            continue
        logger.warning("%s is fixed at %g, %s. The value is used as it is.", variable.name, value, violation)
        return


def _has_active_member(component: Component, is_active: bool) -> bool:
    return is_active and any(getattr(member, "active", True) for member in members([component]))


def active_constraints(block: BlockData) -> list[ConstraintData]:
    return list(block.component_data_objects(pyo.Constraint, active=True))


def add_external_references(inventory: Inventory) -> None:
    """List each component of another model that a Reference points to, as if it were declared beside the Reference."""
    if not inventory.references:
        return
    lists = {pyo.Var: inventory.variables, pyo.Constraint: inventory.constraints, pyo.Objective: inventory.objectives}
    listed_ids = {id(member) for pairs in lists.values() for member, _ in pairs}
    for member, block in inventory.references:
        if id(member) not in listed_ids:
            listed_ids.add(id(member))
            lists[member.ctype].append((member, block))


def lies_in(component: ComponentData, block: BlockData) -> bool:
    """Test whether a component is the block, or lies inside it at any depth."""
    while component is not None and component is not block:
        component = component.parent_block()
    return component is block
