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

from .api import check_equilibrium, find_equilibria, solve
from .errors import ModelError
from .frontends import solver as _solver  # noqa: F401
from .games.arrays import QuadraticGame
from .io.csv_tables import read_csv
from .io.nfg import read_nfg
from .io.python_model import read_python
from .modeling.declared import add_player
from .reformulation import transformation as _transformation  # noqa: F401
from .reports import tables as _tables  # noqa: F401
from .reports.plot import plot_landscape, plot_regrets, plot_result, plot_search
from .results import Certificate, Equilibria, GameResult, MarketResult, PlayerResult, Status, StopReason
from .study_api import find_mixed_equilibrium, optimize_equilibrium, sensitivity
from .study_results import BestResult, MixedPlayer, MixedResult
from .version import __version__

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
    "QuadraticGame",
    "Status",
    "StopReason",
    "__version__",
    "add_player",
    "check_equilibrium",
    "find_equilibria",
    "find_mixed_equilibrium",
    "optimize_equilibrium",
    "plot_landscape",
    "plot_regrets",
    "plot_result",
    "plot_search",
    "read_csv",
    "read_nfg",
    "read_python",
    "sensitivity",
    "solve",
]
