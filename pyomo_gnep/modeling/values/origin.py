"""Record where each named item of a result lies in the Pyomo model.

A result holds no Pyomo components, so that it is small and can be pickled. To tabulate its values by index, it keeps an
`Origin`, which maps each name to a *path*: the (local name, index) of every step from the model down to the component.
For example, firm[1].q[2] has the path (("firm", 1), ("q", 2)).
"""

from typing import cast
from weakref import WeakKeyDictionary

from pyomo.core.base.component import Component
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.modeling.components.component_names import full_names
from pyomo_gnep.modeling.components.layout import Layout
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.results import Origin, Path
from pyomo_gnep.results.equilibria import Paths

from .loading import defined_values

# The paths and the names of the defined variables are cached, since repeated solves of one model share its layout.
_cache: WeakKeyDictionary[Layout, tuple[Paths, list[str]]] = WeakKeyDictionary()


def origin(reading: Reading | None, x: Array | None = None) -> Origin:
    """Return the `Origin` for a result. It is empty if `reading` is None, as for a game that has no Pyomo model.

    Given a point x in the user's units, it also holds the values of the defined variables: those that no player owns,
    and that equalities determine.
    """
    if reading is None:
        return Origin()
    if reading.layout not in _cache:
        defined_names = full_names(reading.defined.variables)
        _cache[reading.layout] = _paths_by_name(reading, defined_names), defined_names
    paths, defined_names = _cache[reading.layout]
    return Origin(paths, {} if x is None else dict(zip(defined_names, defined_values(reading, x))))


def _paths_by_name(reading: Reading, defined_names: list[str]) -> Paths:
    """Return the path of every variable, constraint and market, and of every player that is a block."""
    labels, layout = reading.game.labels, reading.layout
    blocks = [player.objective.parent_block() for player in layout.players]
    named_blocks = [(p.name, block) for p, block in zip(layout.players, blocks) if p.is_block]
    names = [name for name, _ in named_blocks] + [*labels.players[reading.game.optimising_players :]]
    names += [*labels.constraints, *labels.variables, *defined_names]
    members = [block for _, block in named_blocks] + [market.component for market in layout.markets]
    members += [c.component for c in reading.constraint_forms] + reading.variables + reading.defined.variables
    # All members of an indexed component share the path of its block, and its local name.
    prefixes: dict[int, tuple[Path, str]] = {}

    def prefix(parent: Component) -> tuple[Path, str]:
        block, path = parent.parent_block(), cast(Path, ())
        if block is not None and block.parent_block() is not None:
            holder = block.parent_component()
            outer, name = prefixes.get(id(holder)) or prefix(holder)
            path = (*outer, (name, block._index if holder is not block else None))
        return prefixes.setdefault(id(parent), (path, parent.local_name))

    if reading.states is not None:
        members = [getattr(member, "original", member) if isinstance(member, VarData) else member for member in members]
    parents = [member.parent_component() for member in members]
    indices = [None if parent is member else member._index for parent, member in zip(parents, members)]
    return Paths(names, [prefixes.get(id(parent)) or prefix(parent) for parent in parents], indices)
