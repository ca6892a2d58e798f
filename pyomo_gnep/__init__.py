"""Certified generalized Nash equilibria for games written in Pyomo.

Importing the package registers the solvers `gnep_dc` and `gnep_dc_persistent`, and the transformation
`gnep.nikaido_isoda`. The names exported here are the public interface; everything else is internal.

Examples
--------
The examples throughout assume these imports.

>>> import pyomo.environ as pyo
>>> import pyomo_gnep

Each Block with an objective is a player.

>>> m = pyo.ConcreteModel()
>>> m.firm = pyo.Block(["a", "b"])
>>> for firm in m.firm.values():
...     firm.q = pyo.Var(bounds=(0, None))
>>> price = 9 - sum(m.firm[:].q)
>>> for firm in m.firm.values():
...     firm.profit = pyo.Objective(expr=price * firm.q, sense=pyo.maximize)
>>> results = pyo.SolverFactory("gnep_dc").solve(m)
>>> print(results.game.status, round(m.firm["a"].q.value, 6))
equilibrium 3.0
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .compatibility import register_moved_modules as _register_moved_modules
from .frontends import solver as _solver  # noqa: F401
from .frontends import transformation as _transformation  # noqa: F401
from .version import __version__

if TYPE_CHECKING:
    from .api.solving import check_equilibrium, find_equilibria, solve
    from .api.studies import find_mixed_equilibrium, optimize_equilibrium, sensitivity
    from .api.verifying import verify
    from .errors import ModelError
    from .games.arrays import QuadraticGame
    from .io.csv_tables import read_csv
    from .io.nfg import read_nfg
    from .io.python_model import read_python
    from .modeling.components.declared import add_player
    from .reports.plots.answer import plot_mixtures, plot_payoffs, plot_prices, plot_strategies
    from .reports.plots.landscape import plot_landscape
    from .reports.plots.overview import plot_result
    from .reports.plots.search import plot_regrets, plot_search
    from .results import (
        BestResult,
        Certificate,
        Equilibria,
        GameResult,
        MarketResult,
        MixedPlayer,
        MixedResult,
        PlayerResult,
        Status,
        StopReason,
    )
    from .verification.report import PlayerVerification, Verification

_register_moved_modules()

# The `pyomo` command imports this package whatever the solver, so the rest of it, and SciPy, are loaded on first use.
_MODULES = (
    "errors",
    "results",
    "modeling.components.declared",
    "games.arrays",
    "api.solving",
    "api.studies",
    "verification.report",
    "api.verifying",
    "io.csv_tables",
    "io.nfg",
    "io.python_model",
    "reports.plots.answer",
    "reports.plots.search",
    "reports.plots.landscape",
    "reports.plots.overview",
)

__all__ = [
    "BestResult",
    "Certificate",
    "Equilibria",
    "GameResult",
    "MarketResult",
    "MixedPlayer",
    "MixedResult",
    "ModelError",
    "PlayerResult",
    "PlayerVerification",
    "QuadraticGame",
    "Status",
    "StopReason",
    "Verification",
    "__version__",
    "add_player",
    "check_equilibrium",
    "find_equilibria",
    "find_mixed_equilibrium",
    "optimize_equilibrium",
    "plot_landscape",
    "plot_mixtures",
    "plot_payoffs",
    "plot_prices",
    "plot_regrets",
    "plot_result",
    "plot_search",
    "plot_strategies",
    "read_csv",
    "read_nfg",
    "read_python",
    "sensitivity",
    "solve",
    "verify",
]


def __getattr__(name: str) -> object:
    for module in _MODULES if name in __all__ else ():
        if (value := getattr(import_module(f".{module}", __name__), name, None)) is not None:
            return globals().setdefault(name, value)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
