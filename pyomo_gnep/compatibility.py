"""Loads the results, games and models that earlier releases pickled.

A pickle names each object's module, class and attributes. The tables here map the names that have changed since.
"""

import sys
from importlib import import_module
from types import ModuleType

# For each module that is gone: where its classes are now, and the new name of each.
MOVED_CLASSES = {
    "study_results": ("results", {name: name for name in ("BestResult", "MixedPlayer", "MixedPlayers", "MixedResult")}),
    "modeling.declared": ("modeling.components.declared", {"Declaration": "Declaration"}),
    "games.rows": ("games.constraints", {"Rows": "Constraints"}),
    "games.curved_rows": ("games.nonlinear_constraints", {"CurvedRows": "NonlinearConstraints"}),
    "games.smooth_costs": ("games.nonlinear_costs", {"SmoothCosts": "NonlinearCosts"}),
}

# The attributes of a game and of its parts. None marks a cached value, which is computed again when it is needed.
RENAMED_ATTRIBUTES = {
    "rows": "constraints",
    "choosers": "optimising_players",
    "shape": "cache_key",
    "known_spans": "cached_spans",
    "curved": "nonlinear",
    "from_fixed": "fixed_term_size",
    "rests_low": "complements_lower",
    "rests_high": "complements_upper",
    "_floors": "_rival_terms",
} | dict.fromkeys(("binds", "mentions", "mentions_rivals", "priced_pairs", "_own_mentions", "_curvature"))


class LoadsOldPickles:
    """A base for the classes whose attributes have been renamed."""

    def __setstate__(self, state: dict[str, object]) -> None:
        for old_name, value in state.items():
            if (name := RENAMED_ATTRIBUTES.get(old_name, old_name)) is not None:
                vars(self)[name] = value


class _MovedModule(ModuleType):
    """Stands in for a module that is gone, and imports the new one only when a pickle asks for a class."""

    def __getattr__(self, name: str) -> type:
        module, classes = MOVED_CLASSES[self.__name__.partition(".")[2]]
        if name not in classes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"pyomo_gnep.{module}"), classes[name])


def register_moved_modules() -> None:
    for old in MOVED_CLASSES:
        sys.modules.setdefault(f"pyomo_gnep.{old}", _MovedModule(f"pyomo_gnep.{old}"))
