"""Compute the full Pyomo names of many components at once."""

from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.component_namer import index_repr


def full_names(components: list[ComponentData]) -> list[str]:
    """Return `component.name` for each component, more quickly than Pyomo does.

    Pyomo walks up to the model for every name. Here, the members of a component share its name, each block's name is
    made once, and each index is formatted once.
    """
    prefixes: dict[int, str] = {}
    suffixes: dict[object, str] = {}

    def prefix(parent: Component) -> str:
        """Return the name of a component that has members, by way of its block's."""
        block = parent.parent_block()
        if block is None or block.parent_block() is None or not parent._name.isidentifier():
            return str(parent.name)
        return f"{name(block)}.{parent._name}"

    def name(component: ComponentData) -> str:
        parent = component.parent_component()
        if parent is None and hasattr(component, "original"):  # This is a hidden copy of a variable.
            return name(component.original)
        if parent is None or (parent is component and parent.parent_block() is None):
            return str(component.name)
        start = prefixes.get(id(parent))
        if start is None:
            start = prefixes[id(parent)] = prefix(parent)
        if parent is component:
            return start
        index = component._index
        if index.__class__ is int:
            return f"{start}[{index}]"
        # Equal indices such as (1, 2) and (1.0, 2) are written differently, so the key is the index's own text.
        key = repr(index)
        if key not in suffixes:
            suffixes[key] = index_repr(index)
        return start + suffixes[key]

    return list(map(name, components))
