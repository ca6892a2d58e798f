"""Finds the players of a model, and who owns each variable and constraint."""

from collections import defaultdict
from dataclasses import dataclass, field

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables

from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.games.constraints import SHARED

from .complementarity import Condition, auxiliaries
from .declared import members
from .disjunctions import Disjunctions
from .inventory import Inventory, active_constraints, adopt_referenced_strangers
from .markets import Market, can_pair, pair_conditions, pair_equalities
from .sos import SpecialOrderedSet


@dataclass(eq=False)
class Player:
    name: str
    objective: ObjectiveData
    variables: list[VarData] = field(default_factory=list)


@dataclass(eq=False)
class Layout:
    players: list[Player]
    variables: list[VarData]  # the players' free variables and the markets' prices, in declaration order
    unowned: list[VarData]  # the other free variables, which equalities must define
    constraints: list[tuple[ConstraintData, int]]  # each with its owner
    claims: dict[int, list[str]]  # for an outsider that several players refer to, their names
    sos_constraints: list[SpecialOrderedSet] = field(default_factory=list)
    disjunctions: list[Disjunctions] = field(default_factory=list)  # the players' own complementarity conditions
    markets: list[Market] = field(default_factory=list)
    auxiliaries: list[tuple[VarData, Node]] = field(default_factory=list)  # that an mpec transformation defined
    fixed: list[VarData] = field(default_factory=list)
    suffixes: list[pyo.Suffix] = field(default_factory=list)


def find_layout(model: BlockData) -> Layout:
    if not isinstance(model, BlockData):
        raise ModelError(f"Got a {type(model).__name__}. Give a Pyomo ConcreteModel or a QuadraticGame.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"The AbstractModel {model.name!r} has no data yet. Call create_instance() and solve that.")
    inventory = Inventory()
    inventory.visit(model, parent=None, active=True)
    adopt_referenced_strangers(inventory)
    players, block_owner = _block_players(model, inventory)
    listed: dict[int, list[int]] = defaultdict(list)
    for declared in inventory.declared:
        for member in {id(member): member for member in members(declared.variables + declared.constraints)}:
            listed[member].append(len(players))
        players.append(Player(declared.name, declared.objective))
    if not players and not inventory.conditions:
        raise ModelError(
            f"The model {model.name!r} has no player. Give each player a Block with one active Objective, "
            "or call add_player."
        )
    referred: dict[int, list[int]] = defaultdict(list)
    for member, block in inventory.references:
        if block_owner[id(block)] != SHARED and block_owner[id(block)] not in referred[id(member)]:
            referred[id(member)].append(block_owner[id(block)])

    layout = Layout(
        players,
        variables=[],
        unowned=[],
        constraints=[],
        claims={},
        fixed=inventory.fixed,
        suffixes=inventory.suffixes,
    )
    for constraint, block in inventory.constraints:
        home = [] if block_owner[id(block)] == SHARED else [block_owner[id(block)]]
        owners = home + listed.get(id(constraint), [])
        if not owners:
            owners = referred.get(id(constraint)) or [SHARED]
        layout.constraints += [(constraint, owner) for owner in owners]
    if inventory.conditions and hasattr(model, "component_scaling_factor_map"):
        raise ModelError(
            f"core.scale_model leaves the variables in {inventory.conditions[0][0].name} unscaled. "
            "Solve the model as it was: it is rescaled here anyway."
        )
    outside = _add_own_conditions(layout, inventory, block_owner, listed)
    _assign_variables(layout, inventory, block_owner, listed, referred, outside)
    _add_ordered_sets(layout, inventory, block_owner)
    for own in layout.disjunctions:
        players[own.owner].variables += own.switches
    if outside:
        _add_markets(layout, inventory, outside)
    return layout


def _add_own_conditions(
    layout: Layout, inventory: Inventory, block_owner: dict[int, int], listed: dict[int, list[int]]
) -> list[Condition]:
    """Returns the others, which lie outside every player."""
    outside: list[Condition] = []
    lent: dict[int, set[int]] = defaultdict(set)
    for component, block in inventory.lent_conditions:
        lent[id(component)] |= {block_owner[id(block)]} - {SHARED}
    for component, block in inventory.conditions:
        condition = Condition.of(component)
        owners = ([] if block_owner[id(block)] == SHARED else [block_owner[id(block)]]) + listed.get(id(component), [])
        owners = owners or sorted(lent.get(id(component), ()))
        if component.ctype is pyo.Block:
            layout.auxiliaries += auxiliaries(component)
            if owners and condition.first.is_equality:
                layout.constraints += [(c, owner) for c in active_constraints(component) for owner in owners]
                continue
        layout.disjunctions += [Disjunctions.of(condition, owner) for owner in owners]
        outside += [] if owners else [condition]
    return outside


def _add_markets(layout: Layout, inventory: Inventory, outside: list[Condition]) -> None:
    free, conditions = {id(variable) for variable in layout.unowned}, []
    for condition in outside:
        if condition.component.ctype is pyo.Block and condition.first.is_equality and not can_pair(condition, free):
            # A transformation has made it a plain equality, and among the players' variables it is no more than that.
            layout.constraints += [(c, SHARED) for c in active_constraints(condition.component)]
        else:
            conditions.append(condition)
    equalities = [c for c, owner in layout.constraints if owner == SHARED and c.equality]
    layout.markets = pair_conditions(conditions, layout.unowned, equalities, bool(layout.players))
    if not layout.players:
        left = free - {id(market.price) for market in layout.markets}
        layout.markets += pair_equalities(equalities, [v for v in layout.unowned if id(v) in left])
        paired = {id(market.component) for market in layout.markets}
        layout.constraints = [(c, owner) for c, owner in layout.constraints if id(c) not in paired]
    prices = {id(market.price) for market in layout.markets}
    declared = prices | {id(variable) for variable in layout.variables}
    layout.variables = [variable for variable, _ in inventory.variables if id(variable) in declared]
    layout.unowned = [variable for variable in layout.unowned if id(variable) not in prices]


def _add_ordered_sets(layout: Layout, inventory: Inventory, block_owner: dict[int, int]) -> None:
    if not inventory.ordered_sets:
        return
    owner_of = {id(variable): k for k, player in enumerate(layout.players) for variable in player.variables}
    for component, block in inventory.ordered_sets:
        home = block_owner[id(block)]
        owners = {owner_of.get(id(variable), SHARED) for variable in component.get_variables() if not variable.fixed}
        is_private = len(owners) == 1 and SHARED not in owners and home in (SHARED, *owners)
        layout.sos_constraints.append(SpecialOrderedSet.of(component, home, is_private))
        if is_private:
            layout.players[owners.pop()].variables += layout.sos_constraints[-1].switches


def _block_players(model: BlockData, inventory: Inventory) -> tuple[list[Player], dict[int, int]]:
    """The players that are blocks, and for every block the player that it lies in."""
    taken = {id(player.objective): player for player in inventory.declared}
    for player in inventory.declared:
        if taken[id(player.objective)] is not player:
            other = taken[id(player.objective)].name
            raise ModelError(
                f"{player.objective.name} is the objective of {player.name} and {other}. Give each its own."
            )
    lent = {id(member): block for member, block in inventory.references if member.ctype is pyo.Objective}
    held = defaultdict(list)
    for objective, block in inventory.objectives:
        if id(objective) not in taken:
            holder = lent.get(id(objective), block) if block is model else block
            held[id(holder)].append(objective)

    players: list[Player] = []
    block_owner = {id(None): SHARED}
    holders = [block for block, _ in inventory.blocks if id(block) in held and block is not model]
    name_of = dict(zip(map(id, holders), names(holders)))
    for block, parent in inventory.blocks:
        outer = block_owner[id(block)] = block_owner[id(parent)]
        objectives = held.get(id(block))
        if not objectives:
            continue
        if len(objectives) > 1:
            raise ModelError(
                f"{'The model' if block is model else block.name} has more than one active objective: "
                f"{objectives[0].name} and {objectives[1].name}. Deactivate all but one, or use add_player."
            )
        if block is model and (len(held) > 1 or taken):
            raise ModelError(
                f"The objective {objectives[0].name} is on the model itself, beside other players. "
                "Deactivate it, or use add_player."
            )
        if outer != SHARED:
            raise ModelError(
                f"The objective {objectives[0].name} makes {block.name} a player inside the player "
                f"{players[outer].name}. Deactivate it or {players[outer].objective.name}, or use add_player."
            )
        block_owner[id(block)] = len(players)
        players.append(Player(objectives[0].name if block is model else name_of[id(block)], objectives[0]))
    return players, block_owner


def _assign_variables(
    layout: Layout,
    inventory: Inventory,
    block_owner: dict[int, int],
    listed: dict[int, list[int]],
    referred: dict[int, list[int]],
    outside: list[Condition],
) -> None:
    unused = set(inventory.dormant)
    if unused:
        expressions = [player.objective.expr for player in layout.players] + [c.expr for c, _ in layout.constraints]
        expressions += [side for component, _ in inventory.conditions for side in component._args]
        unused -= {id(variable) for expression in expressions for variable in identify_variables(expression)}
    defined, declaring = set(), set()
    if referred:
        equalities = [c.expr for c, owner in layout.constraints if owner == SHARED and c.equality]
        equalities += [side.body for condition in outside for side in (condition.first, condition.second)]
        defined = {id(variable) for expression in equalities for variable in identify_variables(expression)}
        declaring = {block_owner[id(block)] for _, block in inventory.variables}
    for variable, block in inventory.variables:
        key, home = id(variable), block_owner[id(block)]
        if key in unused:
            continue
        owners = ([] if home == SHARED else [home]) + listed.get(key, [])
        if len(owners) > 1:
            first, second = (layout.players[owner].name for owner in owners[:2])
            raise ModelError(f"The variable {variable.name} has two owners, {first} and {second}. Give it to one only.")
        if not owners and key in referred:
            # A player with variables of its own that refers to a defined variable is looking at a price.
            if len(referred[key]) > 1:
                layout.claims[key] = [layout.players[owner].name for owner in referred[key]]
            elif key not in defined or referred[key][0] not in declaring:
                owners = referred[key]
        if owners:
            layout.players[owners[0]].variables.append(variable)
            layout.variables.append(variable)
        else:
            layout.unowned.append(variable)


def names(components: list[ComponentData]) -> list[str]:
    """Full names. Pyomo's `name` climbs to the model for every member, so share that work within a component."""
    prefixes: dict[int, str] = {}
    found = []
    for component in components:
        parent = component.parent_component()
        index = None if parent is component else component.index()
        parts = index if type(index) is tuple and len(index) > 1 else (index,)
        if any(type(part) is not int for part in parts):
            found.append(component.name)
        else:
            prefix = prefixes.get(id(parent))
            if prefix is None:
                prefix = prefixes[id(parent)] = parent.name
            found.append(f"{prefix}[{','.join(map(str, parts))}]")
    return found
