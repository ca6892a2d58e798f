"""Walks a model and lists its components, each with the block that holds it. What is not understood is refused."""

import logging
import math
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

from .complementarity import is_condition, is_equality, is_marked
from .declared import Declaration, declarations, members

logger = logging.getLogger("pyomo_gnep")
GENERATED = "_gnep_generated"  # marks the block that the transformation adds
# Components that put no condition on the variables by themselves.
INERT = {"Param", "Set", "RangeSet", "SetOf", "ContinuousSet", "Expression", "Suffix", "BuildAction", "BuildCheck"}
INERT |= {"ExternalFunction", "BooleanVar", "Port", "Connector"}
_REMEDIES = {
    "Disjunction": "Apply the transformation gdp.bigm or gdp.hull first",
    "Disjunct": "Apply the transformation gdp.bigm or gdp.hull first",
    "LogicalConstraint": "Apply the transformation core.logical_to_linear first",
    "DerivativeVar": "Discretise it first, with dae.finite_difference or dae.collocation",
    "Integral": "Discretise it first, with dae.finite_difference or dae.collocation",
    "Arc": "Apply the transformation network.expand_arcs first",
}


@dataclass(eq=False)
class Inventory:
    """Pairs of a component and the block that holds it."""

    variables: list[tuple[VarData, BlockData]] = field(default_factory=list)
    constraints: list[tuple[ConstraintData, BlockData]] = field(default_factory=list)
    objectives: list[tuple[ObjectiveData, BlockData]] = field(default_factory=list)
    ordered_sets: list[tuple[SOSConstraintData, BlockData]] = field(default_factory=list)
    conditions: list[tuple[BlockData, BlockData]] = field(default_factory=list)
    lent_conditions: list[tuple[BlockData, BlockData]] = field(default_factory=list)  # through a Reference
    references: list[tuple[ComponentData, BlockData]] = field(default_factory=list)
    blocks: list[tuple[BlockData, BlockData | None]] = field(default_factory=list)
    fixed: list[VarData] = field(default_factory=list)
    suffixes: list[pyo.Suffix] = field(default_factory=list)
    dormant: set[int] = field(default_factory=set)  # variables of deactivated blocks
    declared: list[Declaration] = field(default_factory=list)

    def visit(self, block: BlockData, parent: BlockData | None, active: bool) -> None:
        self.blocks.append((block, parent))
        children = []
        for component in block.component_objects(descend_into=False):
            ctype, live = component.ctype, active and component.active
            if isinstance(component, pyo.Block) and ctype.__name__ == "Complementarity":
                found = self.lent_conditions if component.is_reference() else self.conditions
                found += [(member, block) for member in component.values() if live and member.active]
            elif isinstance(component, pyo.Block) and (ctype is pyo.Block or not _has_active_member(component, live)):
                if not component.is_reference():
                    children += [child for child in component.values() if not hasattr(child, GENERATED)]
            elif ctype in (pyo.Var, pyo.Constraint, pyo.Objective):
                self._collect(component, block, live)
            elif ctype is pyo.Suffix:
                self.suffixes += [component] if active else []
            elif ctype is pyo.SOSConstraint:
                self.ordered_sets += [(member, block) for member in component.values() if live and member.active]
            elif ctype.__name__ not in INERT and _has_active_member(component, live):
                remedy = _REMEDIES.get(
                    ctype.__name__, "Rewrite it with Var and Constraint components, or deactivate it"
                )
                raise ModelError(f"{component.name} is a {ctype.__name__}, which is not understood. {remedy}.")
        if active:
            self.declared += [player for player in declarations(block) if player.objective.active]
        for child in children:
            is_live = active and child.active and child.parent_component().active
            if is_condition(child) and (is_marked(child.component("c")) or is_equality(child)):
                self.conditions += [(child, block)] if is_live and active_constraints(child) else []
            else:
                self.visit(child, block, active and child.active)

    def _collect(self, component: Component, block: BlockData, live: bool) -> None:
        if component.ctype is pyo.Var:
            found, kept = [(member, block) for member in component.values() if not member.fixed], self.variables
            if live and len(found) < len(component) and not component.is_reference():
                _warn_of_bad_fixing(component)
                self.fixed += [member for member in component.values() if member.fixed]
            if not live and not component.is_reference():
                self.dormant.update(id(member) for member, _ in found)
        else:
            found = [(member, block) for member in component.values() if live and member.active]
            if found and is_marked(component):
                raise ModelError(
                    f"{component.name} is marked as half of a complementarity condition, but has been taken out of "
                    "its Complementarity. Solve the model as it was before that."
                )
            kept = self.constraints if component.ctype is pyo.Constraint else self.objectives
        if not component.is_reference():
            kept += found
        elif live:
            self.references += found


def _warn_of_bad_fixing(component: pyo.Var) -> None:
    """A fixed variable is data, so its own domain no longer holds it."""
    for variable in component.values():
        if not variable.fixed or variable.value is None:
            continue
        value = variable.value
        lower, upper = (pyo.value(bound, exception=False) for bound in (variable.lower, variable.upper))
        low = -math.inf if lower is None else lower
        high = math.inf if upper is None else upper
        nearest = min(max(value, low), high)
        if not math.isclose(value, nearest, rel_tol=FEASIBILITY_TOL):
            fault = f"outside its bounds ({lower}, {upper})"
        elif variable.is_integer() and math.isfinite(value) and abs(value - round(value)) > FEASIBILITY_TOL:
            fault = "though it is an integer"
        else:
            continue
        logger.warning("%s is fixed at %g, %s. The value is used as it is.", variable.name, value, fault)
        return


def _has_active_member(component: Component, live: bool) -> bool:
    return live and any(getattr(member, "active", True) for member in members([component]))


def active_constraints(block: BlockData) -> list[ConstraintData]:
    return list(block.component_data_objects(pyo.Constraint, active=True))


def adopt_referenced_strangers(inventory: Inventory) -> None:
    """A component of another model that is reached only through a Reference counts as declared there."""
    if not inventory.references:
        return
    homes = {pyo.Var: inventory.variables, pyo.Constraint: inventory.constraints, pyo.Objective: inventory.objectives}
    known = {id(member) for found in homes.values() for member, _ in found}
    for member, block in inventory.references:
        if id(member) not in known:
            known.add(id(member))
            homes[member.ctype].append((member, block))


def lies_in(component: ComponentData, block: BlockData) -> bool:
    while component is not None and component is not block:
        component = component.parent_block()
    return component is block
