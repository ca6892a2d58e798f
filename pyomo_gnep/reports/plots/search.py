"""Plots of the course of a search, and of the regrets at its end.

A player's *regret* is how much it can gain by deviating alone. The *gap* V is the regularised Nikaido-Isoda function,
which is nonnegative on the common feasible set and zero where the first-order conditions of a variational equilibrium
hold.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.numerics import numerical_settings
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import interior_point
from pyomo_gnep.modeling.reading.reader import read
from pyomo_gnep.reformulation.gap import Gap, reason_without_gap
from pyomo_gnep.reformulation.programs import make_program
from pyomo_gnep.reports.records import Answer, unwrap_result
from pyomo_gnep.results import GameResult, MixedPlayer, PlayerResult

from .figures import BLUE, GREY, MAX_PLOT_BARS, MIN_VISIBLE_SHARE, ORANGE, escape_label, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

# More markers than this would hide their line.
MAX_HISTORY_MARKERS = 59
# The gap is computed at every recorded point only if there are at most this many, since each takes a solve.
MAX_HISTORY_GAP_EVALUATIONS = 200
# A logarithmic axis ends at this multiple of its largest value.
LOG_AXIS_HEADROOM = 3


def plot_search(result: GameResult, game_or_model: Game | BlockData | None = None, ax: Axes | None = None) -> Figure:
    """Plot the gap and the least regret over the search.

    Parameters
    ----------
    result : GameResult
        Or Pyomo's results.
    game_or_model : Pyomo model or game, optional
        What was solved. With it, a short search of a small game shows the gap at every recorded point.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> figure = pyomo_gnep.plot_search(pyomo_gnep.solve(duopoly), duopoly)
    >>> figure.axes[0].get_title()
    'Search: equilibrium'
    """
    result, ax = as_game_result(result), ax or new_figure((6, 4)).subplots()
    gaps = [step.gap for step in result.history]
    if (
        game_or_model is not None
        and len(gaps) <= MAX_HISTORY_GAP_EVALUATIONS
        and all(step.x is not None for step in result.history)
    ):
        with numerical_settings():
            game = read(game_or_model)[0]
            if gaps and reason_without_gap(game) is None:
                gaps = gaps_at(game, [game.from_user_order(step.x) for step in result.history]).tolist()
    series = {
        "gap V": (gaps, BLUE, "default"),
        "least regret": ([step.regret for step in result.history], ORANGE, "steps-post"),
    }
    largest = 0.0
    for label, (values, colour, style) in series.items():
        heights = np.maximum(np.array(values, float), 0.0)
        shown = np.flatnonzero(np.isfinite(heights))
        if len(shown):
            marker = "o" if len(shown) <= MAX_HISTORY_MARKERS else ""
            ax.plot(
                shown + 1,
                heights[shown],
                marker=marker,
                markersize=4,
                color=colour,
                drawstyle=style,
                label=label,
                clip_on=False,
            )
            largest = max(largest, heights[shown].max())
    _log_scale_with_zero(ax, "y", largest, largest * MIN_VISIBLE_SHARE)
    cast("MaxNLocator", ax.xaxis.get_major_locator()).set_params(integer=True, min_n_ticks=1)
    ax.set(xlabel="recorded step", title=f"Search: {result.status}")
    if ax.lines:
        ax.legend()
    return cast("Figure", ax.figure)


def plot_regrets(result: Answer, ax: Axes | None = None) -> Figure:
    """Plot each player's regret beside its tolerance. With many players, only the largest regrets are shown.

    Parameters
    ----------
    result : result or certificate
        Ours, or Pyomo's.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> figure = pyomo_gnep.plot_regrets(pyomo_gnep.check_equilibrium(duopoly, [1, 1]))
    >>> figure.axes[0].get_title()
    'Regret by player'
    """
    ax = ax or new_figure((6, 4)).subplots()
    players: list[PlayerResult | MixedPlayer] = [*unwrap_result(result).players]
    title = (
        "Regret by player"
        if len(players) <= MAX_PLOT_BARS
        else f"The {MAX_PLOT_BARS} largest regrets of {len(players)}"
    )
    if len(players) > MAX_PLOT_BARS:
        players = sorted(players, key=lambda player: -player.regret)[:MAX_PLOT_BARS]
    regrets = np.array([player.regret for player in players])
    tolerances = np.array([player.tolerance for player in players])
    largest = max(regrets[np.isfinite(regrets)].max(initial=0.0), tolerances.max(initial=0.0)) or 1.0
    colours = [ORANGE if player.deviates else BLUE for player in players]
    lengths = np.minimum(regrets, LOG_AXIS_HEADROOM * largest)  # An infinite regret gets the longest bar.
    bars = ax.barh(range(len(players)), lengths, height=0.6, color=colours)
    ax.bar_label(bars, [f"{regret:.2g}" for regret in regrets], padding=3)
    ax.plot(tolerances, range(len(players)), "|", color=GREY, markersize=14, markeredgewidth=2, label="tolerance")
    ax.set_yticks(range(len(players)), [escape_label(player.name) for player in players])
    tightest = tolerances[tolerances > 0].min(initial=largest)
    # A decade more on the right holds the labels, and two on the left set the tolerances apart from zero.
    _log_scale_with_zero(ax, "x", 10 * largest, tightest / 100)
    ax.set(xlabel="gain from deviating", title=title, ylim=(max(len(players), 1) - 0.5, -0.5))
    ax.legend(loc="center right" if len(players) == 2 else "lower right")
    return cast("Figure", ax.figure)


def _log_scale_with_zero(ax: Axes, axis: str, largest: float, smallest: float) -> None:
    """Make the axis "x" or "y" logarithmic above about `smallest` and linear below, so that it can show zero."""
    threshold = 10 ** np.floor(np.log10(smallest or MIN_VISIBLE_SHARE))
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold)
    getattr(ax, f"set_{axis}lim")(0, LOG_AXIS_HEADROOM * (largest or 1.0))
    getattr(ax, f"{axis}axis").get_major_locator().set_params(numticks=6)


def gaps_at(game: Game, points: Iterable[Array]) -> Array:
    """Return the gap at each point, or NaN where its inner problem cannot be solved."""
    gap = Gap(game, interior_point(game), None, np.ones(game.players))
    inner = make_program(game, gap.inner, "auto", Clock())
    evaluations = (gap.at(x, inner) for x in points)
    return np.array([np.nan if evaluation is None else evaluation.value for evaluation in evaluations])


def as_game_result(result: object) -> GameResult:
    """Return the `GameResult` in a result. Other answers have no search history, and raise `TypeError`."""
    if not isinstance(inner := unwrap_result(result), GameResult):
        raise TypeError(f"A {type(inner).__name__} has no search to show. Use plot_result.")
    return inner
