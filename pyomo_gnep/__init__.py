"""Certified generalized Nash equilibria for games written in Pyomo.

Importing the package registers the solver `gnep_dc` and the transformation `gnep.nikaido_isoda`.
The names exported here are the public interface; everything else is internal.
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
from .reports.plot import plot_landscape, plot_regrets, plot_result, plot_search
from .results import Certificate, Equilibria, GameResult, PlayerResult, Status, StopReason
from .version import __version__

__all__ = [
    "Certificate",
    "Equilibria",
    "GameResult",
    "ModelError",
    "PlayerResult",
    "QuadraticGame",
    "Status",
    "StopReason",
    "__version__",
    "add_player",
    "check_equilibrium",
    "find_equilibria",
    "plot_landscape",
    "plot_regrets",
    "plot_result",
    "plot_search",
    "read_csv",
    "read_nfg",
    "read_python",
    "solve",
]
