"""Compute the full Pyomo names of many components at once."""

from pyomo.core.base.component import ComponentData


def full_names(components: list[ComponentData]) -> list[str]:
    """Return `component.name` for each component, more quickly than Pyomo does.

    Pyomo walks up to the model for every name. Here, members with integer indices share their parent's name. Any other
    index is left to Pyomo, which may have to quote it.
    """
    parent_names: dict[int, str] = {}
    names = []
    for component in components:
        parent = component.parent_component()
        index = None if parent is component else component.index()
        index_parts = index if type(index) is tuple and len(index) > 1 else (index,)
        if any(type(part) is not int for part in index_parts):
            names.append(component.name)
        else:
            parent_name = parent_names.get(id(parent))
            if parent_name is None:
                parent_name = parent_names[id(parent)] = parent.name
            names.append(f"{parent_name}[{','.join(map(str, index_parts))}]")
    return names
