"""Find the players of a Pyomo model, and the owner of each variable and constraint.

A player is a Block with one active Objective, or is declared with `add_player`. A player owns the components that lie
inside its block or that its declaration lists. Failing that, a component goes to a player whose block has a Pyomo
`Reference` to it. What is left has no owner:

- A constraint is *shared*: it applies to every player whose variables appear in it.
- A complementarity condition is a *market*: it is paired with an unowned variable, which is its price.
- Any other variable is a *defined variable*: shared equalities must determine it, and it is later substituted out.

Pyomo components overload `==`, so dictionaries and sets hold their ids. An owner is a player's index, or SHARED.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables

from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.games.constraints import SHARED

from .complementarity import Condition, auxiliary_variables
from .component_names import full_names
from .declared import members
from .disjunctions import Disjunctions
from .inventory import Inventory, active_constraints, add_external_references
from .markets import Market, has_price_candidate, pair_conditions, pair_equalities
from .sos import SpecialOrderedSet

# This maps the id of a component to the indices of some players.
PlayersById = dict[int, list[int]]


@dataclass(eq=False)
class Player:
    """A player's name, objective and free variables. Those include the binary indicators of any reformulation."""

    name: str
    objective: ObjectiveData
    variables: list[VarData] = field(default_factory=list)
    is_block: bool = False  # It has the name of the block that holds its objective.


@dataclass(eq=False)
class Layout:
    """The components of a model, sorted by their roles in the game."""

    players: list[Player]
    # The players' free variables and the markets' prices, in declaration order.
    variables: list[VarData] = field(default_factory=list)
    # The other free variables, which equalities must define.
    unowned: list[VarData] = field(default_factory=list)
    # Each constraint with its owner. One with several owners appears once for each.
    constraints: list[tuple[ConstraintData, int]] = field(default_factory=list)
    # For the id of an unowned variable to which several players have a Reference, the names of those players.
    competing_owners: dict[int, list[str]] = field(default_factory=dict)
    sos_constraints: list[SpecialOrderedSet] = field(default_factory=list)
    # The complementarity conditions that players own.
    disjunctions: list[Disjunctions] = field(default_factory=list)
    markets: list[Market] = field(default_factory=list)
    # Each variable that one of Pyomo's mpec transformations added, with the expression that it equals.
    auxiliaries: list[tuple[VarData, Node]] = field(default_factory=list)
    # The fixed variables, which are data.
    fixed_variables: list[VarData] = field(default_factory=list)
    suffixes: list[pyo.Suffix] = field(default_factory=list)
    # The players' variables that each `Piecewise` has added to the model.
    piecewise_variables: dict[PiecewiseData, list[VarData]] = field(default_factory=dict)


def find_layout(model: BlockData) -> Layout:
    """Sort the components of a model by their roles. Raise ModelError if it has no player or an owner is ambiguous."""
    if not isinstance(model, BlockData):
        raise ModelError(f"Got a {type(model).__name__}. Give a Pyomo ConcreteModel or a QuadraticGame.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"The AbstractModel {model.name!r} has no data yet. Call create_instance() and solve that.")
    inventory = Inventory()
    inventory.visit(model, parent=None, is_block_active=True)
    add_external_references(inventory)
    players, block_owner = _block_players(model, inventory)

    # These are the players whose `add_player` declarations list each component.
    listed_by: PlayersById = defaultdict(list)
    for declared in inventory.declared_players:
        for key in {id(member): member for member in members(declared.variables + declared.constraints)}:
            listed_by[key].append(len(players))
        is_block = declared.objective.parent_block().name == declared.name
        players.append(Player(declared.name, declared.objective, is_block=is_block))
    if not players and not inventory.conditions:
        raise ModelError(
            f"The model {model.name!r} has no player. Give each player a Block with one active Objective, "
            "or call add_player."
        )

    # These are the players whose blocks have a Reference to each component.
    referenced_by: PlayersById = defaultdict(list)
    for member, block in inventory.references:
        if block_owner[id(block)] != SHARED and block_owner[id(block)] not in referenced_by[id(member)]:
            referenced_by[id(member)].append(block_owner[id(block)])

    layout = Layout(players, fixed_variables=inventory.fixed_variables, suffixes=inventory.suffixes)
    for constraint, block in inventory.constraints:
        owners = _direct_owners(constraint, block, block_owner, listed_by)
        if not owners:
            owners = referenced_by.get(id(constraint)) or [SHARED]
        layout.constraints += [(constraint, owner) for owner in owners]
    if inventory.conditions and hasattr(model, "component_scaling_factor_map"):
        raise ModelError(
            f"core.scale_model leaves the variables in {inventory.conditions[0][0].name} unscaled. "
            "Solve the model as it was: it is rescaled here anyway."
        )
    unowned_conditions = _add_owned_conditions(layout, inventory, block_owner, listed_by)
    _assign_variables(layout, inventory, block_owner, listed_by, referenced_by, unowned_conditions)
    _add_sos_constraints(layout, inventory, block_owner)
    for disjunctions in layout.disjunctions:
        players[disjunctions.owner].variables += disjunctions.indicators
    if unowned_conditions:
        _add_markets(layout, inventory, unowned_conditions)
    return layout


def _direct_owners(
    component: ConstraintData | VarData | BlockData,
    block: BlockData,
    block_owner: dict[int, int],
    listed_by: PlayersById,
) -> list[int]:
    """Return the player that owns the component's block, if any, and then the players that list the component."""
    enclosing_player = block_owner[id(block)]
    return ([] if enclosing_player == SHARED else [enclosing_player]) + listed_by.get(id(component), [])


def _add_owned_conditions(
    layout: Layout, inventory: Inventory, block_owner: dict[int, int], listed_by: PlayersById
) -> list[Condition]:
    """Add the complementarity conditions that players own to the layout, and return the others."""
    unowned_conditions: list[Condition] = []
    referenced_by: dict[int, set[int]] = defaultdict(set)
    for component, block in inventory.referenced_conditions:
        referenced_by[id(component)] |= {block_owner[id(block)]} - {SHARED}
    for component, block in inventory.conditions:
        condition = Condition.of(component)
        owners = _direct_owners(component, block, block_owner, listed_by)
        owners = owners or sorted(referenced_by.get(id(component), ()))
        # A condition has the type Block once an mpec transformation has rewritten it.
        if component.ctype is pyo.Block:
            layout.auxiliaries += auxiliary_variables(component)
            if owners and condition.first.is_equality:
                layout.constraints += [(c, owner) for c in active_constraints(component) for owner in owners]
                continue
        layout.disjunctions += [Disjunctions.of(condition, owner) for owner in owners]
        unowned_conditions += [] if owners else [condition]
    return unowned_conditions


def _add_markets(layout: Layout, inventory: Inventory, unowned_conditions: list[Condition]) -> None:
    """Pair each unowned condition with a price, and move the prices from `layout.unowned` to `layout.variables`."""
    unowned_ids, conditions = {id(variable) for variable in layout.unowned}, []
    for condition in unowned_conditions:
        is_transformed_equality = condition.component.ctype is pyo.Block and condition.first.is_equality
        if is_transformed_equality and not has_price_candidate(condition, unowned_ids):
            # The transformation has made it an ordinary equality. With no price to pair, it is a shared constraint.
            layout.constraints += [(c, SHARED) for c in active_constraints(condition.component)]
        else:
            conditions.append(condition)
    equalities = [c for c, owner in layout.constraints if owner == SHARED and c.equality]
    layout.markets = pair_conditions(conditions, layout.unowned, equalities, bool(layout.players))
    if not layout.players:
        # The model is a mixed complementarity problem, so its equalities are paired with the remaining variables.
        unpaired_ids = unowned_ids - {id(market.price) for market in layout.markets}
        layout.markets += pair_equalities(equalities, [v for v in layout.unowned if id(v) in unpaired_ids])
        paired_ids = {id(market.component) for market in layout.markets}
        layout.constraints = [(c, owner) for c, owner in layout.constraints if id(c) not in paired_ids]
    price_ids = {id(market.price) for market in layout.markets}
    variable_ids = price_ids | {id(variable) for variable in layout.variables}
    layout.variables = [variable for variable, _ in inventory.variables if id(variable) in variable_ids]
    layout.unowned = [variable for variable in layout.unowned if id(variable) not in price_ids]


def _add_sos_constraints(layout: Layout, inventory: Inventory, block_owner: dict[int, int]) -> None:
    """Add the special ordered sets. A player that owns all the free members of a set gets its binary indicators."""
    if not inventory.sos_constraints:
        return
    owner_of = {id(variable): k for k, player in enumerate(layout.players) for variable in player.variables}
    for component, block in inventory.sos_constraints:
        enclosing_player = block_owner[id(block)]
        owners = {owner_of.get(id(variable), SHARED) for variable in component.get_variables() if not variable.fixed}
        has_one_owner = len(owners) == 1 and SHARED not in owners and enclosing_player in (SHARED, *owners)
        layout.sos_constraints.append(SpecialOrderedSet.of(component, enclosing_player, has_one_owner))
        if has_one_owner:
            layout.players[owners.pop()].variables += layout.sos_constraints[-1].indicators


def _block_players(model: BlockData, inventory: Inventory) -> tuple[list[Player], dict[int, int]]:
    """Return the players that are blocks, and a map from the id of every block to its owner."""
    declared_by_objective = {id(player.objective): player for player in inventory.declared_players}
    for player in inventory.declared_players:
        if declared_by_objective[id(player.objective)] is not player:
            other = declared_by_objective[id(player.objective)].name
            raise ModelError(
                f"{player.objective.name} is the objective of {player.name} and {other}. Give each its own."
            )
    # An objective on the model itself counts as that of a block which has a Reference to it.
    referring_block = {id(member): block for member, block in inventory.references if member.ctype is pyo.Objective}
    objectives_by_block = defaultdict(list)
    for objective, block in inventory.objectives:
        if id(objective) not in declared_by_objective:
            player_block = referring_block.get(id(objective), block) if block is model else block
            objectives_by_block[id(player_block)].append(objective)

    players: list[Player] = []
    block_owner = {id(None): SHARED}  # None is the parent of the model.
    player_blocks = [block for block, _ in inventory.blocks if id(block) in objectives_by_block and block is not model]
    name_of = dict(zip(map(id, player_blocks), full_names(player_blocks)))
    for block, parent in inventory.blocks:
        enclosing_player = block_owner[id(block)] = block_owner[id(parent)]
        objectives = objectives_by_block.get(id(block))
        if not objectives:
            continue
        if len(objectives) > 1:
            raise ModelError(
                f"{'The model' if block is model else block.name} has more than one active objective: "
                f"{objectives[0].name} and {objectives[1].name}. Deactivate all but one, or use add_player."
            )
        if block is model and (len(objectives_by_block) > 1 or declared_by_objective):
            raise ModelError(
                f"The objective {objectives[0].name} is on the model itself, beside other players. "
                "Deactivate it, or use add_player."
            )
        if enclosing_player != SHARED:
            outer = players[enclosing_player]
            raise ModelError(
                f"The objective {objectives[0].name} makes {block.name} a player inside the player "
                f"{outer.name}. Deactivate it or {outer.objective.name}, or use add_player."
            )
        block_owner[id(block)] = len(players)
        name = objectives[0].name if block is model else name_of[id(block)]
        players.append(
            Player(name, objectives[0], is_block=block is not model and objectives[0].parent_block() is block)
        )
    return players, block_owner


def _assign_variables(
    layout: Layout,
    inventory: Inventory,
    block_owner: dict[int, int],
    listed_by: PlayersById,
    referenced_by: PlayersById,
    unowned_conditions: list[Condition],
) -> None:
    """Give each free variable to its owner, or add it to `layout.unowned`."""
    # A variable of a deactivated block is left out, unless an active expression uses it.
    unused_ids = set(inventory.deactivated_variable_ids)
    if unused_ids:
        expressions = [player.objective.expr for player in layout.players] + [c.expr for c, _ in layout.constraints]
        expressions += [side for component, _ in inventory.conditions for side in component._args]
        unused_ids -= {id(variable) for expression in expressions for variable in identify_variables(expression)}
    # A variable in a shared equality or in an unowned condition may be a defined variable or a price.
    possibly_defined_ids, players_with_variables = set(), set()
    if referenced_by:
        expressions = [c.expr for c, owner in layout.constraints if owner == SHARED and c.equality]
        expressions += [side.body for condition in unowned_conditions for side in (condition.first, condition.second)]
        possibly_defined_ids = {id(v) for expression in expressions for v in identify_variables(expression)}
        players_with_variables = {block_owner[id(block)] for _, block in inventory.variables}
    for variable, block in inventory.variables:
        key = id(variable)
        if key in unused_ids:
            continue
        owners = _direct_owners(variable, block, block_owner, listed_by)
        if len(owners) > 1:
            first, second = (layout.players[owner].name for owner in owners[:2])
            raise ModelError(f"The variable {variable.name} has two owners, {first} and {second}. Give it to one only.")
        if not owners and key in referenced_by:
            # A sole Reference confers ownership, except where a player with variables of its own refers to a possibly
            # defined variable. That player is taken to be reading a price, and not choosing it.
            if len(referenced_by[key]) > 1:
                layout.competing_owners[key] = [layout.players[owner].name for owner in referenced_by[key]]
            elif key not in possibly_defined_ids or referenced_by[key][0] not in players_with_variables:
                owners = referenced_by[key]
        if owners:
            layout.players[owners[0]].variables.append(variable)
            layout.variables.append(variable)
            if isinstance(block, PiecewiseData):
                layout.piecewise_variables.setdefault(block, []).append(variable)
        else:
            layout.unowned.append(variable)
