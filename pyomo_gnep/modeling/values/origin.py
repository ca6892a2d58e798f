"""The indices of a model's components, for results that keep them."""

from weakref import WeakKeyDictionary

from pyomo.core.base.component import ComponentData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.modeling.components.layout import Layout, names
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.results import Origin, Path

from .loading import defined_values

_known: WeakKeyDictionary[Layout, tuple[dict[str, Path], list[str]]] = WeakKeyDictionary()


def origin(reading: Reading | None, x: Array | None = None) -> Origin:
    """With the defined variables at a point in the user's units."""
    if reading is None:
        return Origin()
    if reading.layout not in _known:
        defined = names(reading.defined.variables)
        _known[reading.layout] = _paths(reading, defined), defined
    paths, defined = _known[reading.layout]
    return Origin(paths, {} if x is None else dict(zip(defined, defined_values(reading, x))))


def _paths(reading: Reading, defined: list[str]) -> dict[str, Path]:
    labels, layout = reading.game.labels, reading.layout
    stems: dict[int, tuple[Path, str]] = {}

    def path(member: ComponentData) -> Path:
        parent = member.parent_component()
        if id(parent) not in stems:
            block = parent.parent_block()
            stems[id(parent)] = () if block is None or block.parent_block() is None else path(block), parent.local_name
        above, name = stems[id(parent)]
        return (*above, (name, None if parent is member else member.index()))

    blocks = ((player.name, player.objective.parent_block()) for player in layout.players)
    members = [
        *((name, block) for name, block in blocks if block is not None and block.name == name),
        *zip(labels.players[reading.game.optimising_players :], (market.component for market in layout.markets)),
        *zip(labels.constraints, (row.component for row in reading.constraint_forms)),
        *zip(labels.variables, reading.variables),
        *zip(defined, reading.defined.variables),
    ]
    return {name: path(member) for name, member in members}
