"""Record where each named item of a result lies in the Pyomo model.

A result holds no Pyomo components, so that it is small and can be pickled. To tabulate its values by index, it keeps an
`Origin`, which maps each name to a *path*: the (local name, index) of every step from the model down to the component.
For example, firm[1].q[2] has the path (("firm", 1), ("q", 2)).
"""

from weakref import WeakKeyDictionary

from pyomo.core.base.component import ComponentData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.modeling.components.component_names import full_names
from pyomo_gnep.modeling.components.layout import Layout
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.results import Origin, Path

from .loading import defined_values

# The paths and the names of the defined variables are cached, since repeated solves of one model share its layout.
_cache: WeakKeyDictionary[Layout, tuple[dict[str, Path], list[str]]] = WeakKeyDictionary()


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


def _paths_by_name(reading: Reading, defined_names: list[str]) -> dict[str, Path]:
    """Return the path of every variable, constraint and market, and of every player that is a block."""
    labels, layout = reading.game.labels, reading.layout
    # All members of an indexed component share the path of its block, and its local name.
    prefixes: dict[int, tuple[Path, str]] = {}

    def path(member: ComponentData) -> Path:
        parent = member.parent_component()
        if id(parent) not in prefixes:
            block = parent.parent_block()
            is_top_level = block is None or block.parent_block() is None
            prefixes[id(parent)] = () if is_top_level else path(block), parent.local_name
        block_path, name = prefixes[id(parent)]
        return (*block_path, (name, None if parent is member else member.index()))

    blocks = ((player.name, player.objective.parent_block()) for player in layout.players)
    named_members = [
        *((name, block) for name, block in blocks if block is not None and block.name == name),
        *zip(labels.players[reading.game.optimising_players :], (market.component for market in layout.markets)),
        *zip(labels.constraints, (constraint.component for constraint in reading.constraint_forms)),
        *zip(labels.variables, reading.variables),
        *zip(defined_names, reading.defined.variables),
    ]
    return {name: path(member) for name, member in named_members}
