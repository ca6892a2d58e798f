"""All the plots that suit a result, in one figure."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from pyomo.core.base.block import BlockData

from pyomo_gnep.games.game import Game
from pyomo_gnep.reports.records import Answer, unwrap_result
from pyomo_gnep.results import GameResult, MixedResult

from .answer import (
    Panel,
    has_few_scalar_players,
    plot_mixtures,
    plot_payoffs,
    price_panels,
    side_by_side,
    strategy_panels,
)
from .figures import new_figure
from .landscape import plot_landscape
from .search import plot_regrets, plot_search

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The overview has at most this many panels of strategies.
MAX_OVERVIEW_STRATEGY_PANELS = 4
# It has at most this many panels of prices and multipliers.
MAX_OVERVIEW_PRICE_PANELS = 3
# A search that recorded no more steps than this has nothing to show.
MAX_UNPLOTTED_HISTORY = 2


def plot_result(result: Answer, game_or_model: Game | BlockData | None = None) -> Figure:
    """Plot the strategies, the prices, the payoffs, the mixtures and the regrets, and any search worth showing.

    Two scalar players get the search, the regrets and, if their game is given, its landscape.

    Parameters
    ----------
    result : result or certificate
        Ours, or Pyomo's.
    game_or_model : Pyomo model or game, optional
        What was solved.

    Returns
    -------
    matplotlib.figure.Figure
        Keep it with `savefig`.

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> figure = pyomo_gnep.plot_result(pyomo_gnep.solve(duopoly))
    >>> [ax.get_title() for ax in figure.axes]
    ['Search: equilibrium', 'Regret by player']
    """
    result = unwrap_result(result)
    if isinstance(result, GameResult) and [len(player.x) for player in result.players] == [1, 1] and not result.markets:
        return _two_player_overview(result, game_or_model)
    strategies, prices = list(strategy_panels(result).items()), list(price_panels(result).items())
    panels: list[Panel] = []
    if isinstance(result, MixedResult):
        panels, strategies = [partial(plot_mixtures, result)], [] if has_few_scalar_players(result) else strategies
    panels += [panel for _, panel in strategies[:MAX_OVERVIEW_STRATEGY_PANELS] + prices[:MAX_OVERVIEW_PRICE_PANELS]]
    panels += [partial(plot_payoffs, result)] if result.players else []
    panels += [partial(plot_regrets, result)] if result.players or not panels else []
    if isinstance(result, GameResult) and len(result.history) > MAX_UNPLOTTED_HISTORY:
        panels.append(partial(plot_search, result, game_or_model))
    left_out = strategies[MAX_OVERVIEW_STRATEGY_PANELS:] + prices[MAX_OVERVIEW_PRICE_PANELS:]
    figure = side_by_side(panels, [name for name, _ in left_out])
    figure.suptitle(str(getattr(result, "status", "The point that was checked")))
    return figure


def _two_player_overview(result: GameResult, game_or_model: Game | BlockData | None) -> Figure:
    """Draw the search (S), the regrets (R) and, if the game is given, its landscape (L), for two scalar players."""
    figure = new_figure((10, 3.8) if game_or_model is None else (11, 5))
    axes = figure.subplot_mosaic("SR" if game_or_model is None else "LS;LR")
    plot_search(result, game_or_model, axes["S"])
    plot_regrets(result, axes["R"])
    if game_or_model is not None:
        plot_landscape(result, game_or_model, axes["L"])
    return figure
