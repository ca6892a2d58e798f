"""Plots of the answer itself: strategies, payoffs, prices, multipliers and mixed strategies.

A *panel* is a function that draws one component, such as a variable over its index, on the axes that it is given.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from pyomo_gnep.names import join_names
from pyomo_gnep.reports.records import Answer, Entry, price_entries, strategy_entries, unwrap_result
from pyomo_gnep.results import MixedResult

from .figures import COLOURS, MAX_PLOT_BARS, escape_label, new_figure
from .panels import draw_bars, draw_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A figure of strategies, or of prices, has at most this many panels.
MAX_PANELS_OF_A_KIND = 6
# Each panel has this width and height, in inches.
PANEL_SIZE = 5.6, 3.4

Panel = Callable[["Axes"], object]


def plot_strategies(result: Answer, variable: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot each variable of the players, over its index if it has one. Mixed strategies show their expected values.

    Parameters
    ----------
    result : result or certificate
        Ours, or Pyomo's.
    variable : str, optional
        The one to show, by its name within a player, such as "output". By default, the first six.
    ax : matplotlib.axes.Axes, optional
        Where to draw the first panel. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], A=[[1, 1]], b=[4])
    >>> pyomo_gnep.plot_strategies(pyomo_gnep.solve(duopoly)).axes[0].get_title()
    'x'
    """
    return _draw_panels(strategy_panels(unwrap_result(result)), variable, "variable", ax)


def plot_prices(result: Answer, name: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the markets' prices, the variables that equalities define, and the binding constraints' multipliers.

    Parameters
    ----------
    result : result or certificate
        Ours, or Pyomo's.
    name : str, optional
        The one to show, without its index. By default, the first six, with the players' own constraints only if
        there is nothing else.
    ax : matplotlib.axes.Axes, optional
        Where to draw the first panel. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], A=[[1, 1]], b=[4])
    >>> pyomo_gnep.plot_prices(pyomo_gnep.solve(duopoly)).axes[0].get_title()
    'Price of A'
    """
    answer = unwrap_result(result)
    shown = {} if name else price_panels(answer)
    return _draw_panels(shown or price_panels(answer, with_own=True), name, "price", ax)


def plot_payoffs(result: Answer, ax: Axes | None = None) -> Figure:
    """Plot each player's payoff. With many players, the payoffs are sorted.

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
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], A=[[1, 1]], b=[4])
    >>> pyomo_gnep.plot_payoffs(pyomo_gnep.solve(duopoly)).axes[0].get_title()
    'Payoffs'
    """
    players, ax = unwrap_result(result).players, ax or new_figure(PANEL_SIZE).subplots()
    draw_bars(ax, players.keys(), np.array([player.payoff for player in players]))
    ax.set_title("Payoffs")
    return cast("Figure", ax.figure)


def plot_mixtures(result: MixedResult, ax: Axes | None = None) -> Figure:
    """Plot the probability of each strategy that is played: at its value, if a few players have one variable each.

    Parameters
    ----------
    result : MixedResult
        From `find_mixed_equilibrium`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> pursuit = pyomo_gnep.QuadraticGame([1, 1], M=[[2, -2], [2, -2]], d=[0, 0], lb=0, ub=1)
    >>> pyomo_gnep.plot_mixtures(pyomo_gnep.find_mixed_equilibrium(pursuit)).axes[0].get_title()
    'Mixtures'
    """
    if not isinstance(result, MixedResult):
        raise TypeError("plot_mixtures takes the result of find_mixed_equilibrium. Use plot_strategies.")
    players, ax = result.players, ax or new_figure(PANEL_SIZE).subplots()
    ax.set_title("Mixtures")
    if has_few_scalar_players(result):
        for player, colour, marker in zip(players, COLOURS, "os^Dv<>p"):
            ax.vlines(player.support[:, 0], 0, player.probabilities, color=colour)
            ax.plot(player.support[:, 0], player.probabilities, marker, color=colour, label=escape_label(player.name))
        ax.set(xlabel="strategy", ylabel="probability", ylim=(0, 1.05))
        ax.legend(fontsize="small", frameon=False)
    else:
        _stack_probabilities(ax, result)
    return cast("Figure", ax.figure)


def has_few_scalar_players(result: MixedResult) -> bool:
    """Test whether each player has one variable and can get its own colour, so that all supports fit on one axis."""
    return 0 < len(result.players) <= len(COLOURS) and all(len(player.variables) == 1 for player in result.players)


def _stack_probabilities(ax: Axes, result: MixedResult) -> None:
    """Draw a stacked bar for each player, with a segment for the probability of each of its strategies."""
    is_few = len(result.players) <= MAX_PLOT_BARS
    players = result.players if is_few else sorted(result.players, key=lambda player: player.probabilities[0])
    for row, player in enumerate(players):
        starts = np.cumsum(player.probabilities) - player.probabilities
        ax.broken_barh(
            list(zip(starts, player.probabilities)),
            (row - 0.4, 0.8) if is_few else (row - 0.5, 1.0),
            facecolors=COLOURS[:6],
            edgecolor="white",
            linewidth=is_few,
        )
        for start, probability, strategy in zip(starts, player.probabilities, player.support if is_few else ()):
            # A strategy that is a unit vector, as in a game from payoff tables, is labelled with its variable's name.
            (chosen,) = np.nonzero(strategy)
            if len(chosen) == 1 < len(strategy) and strategy[chosen[0]] == 1:
                name = escape_label(player.variables[chosen[0]].removeprefix(f"{player.name}."))
                ax.text(start + probability / 2, row, name, ha="center", va="center", color="white", clip_on=True)
    if is_few:
        ax.set_yticks(range(len(players)), [escape_label(player.name) for player in players])
    else:
        ax.set_ylabel(f"all {len(players)} players")
    ax.set(xlabel="probability, the likeliest strategy first", xlim=(0, 1), ylim=(max(len(players), 1) - 0.5, -0.5))


def strategy_panels(answer: Answer) -> dict[str, Panel]:
    """Return a panel for each of the players' variable components, by name."""
    entries, prefix = strategy_entries(answer), "Expected " if isinstance(answer, MixedResult) else ""
    if not answer._origin.paths and all(entry.index is not None for entry in entries):
        # A game from arrays numbers its variables throughout, so each player's are numbered anew.
        positions = [position for player in answer.players for position in range(len(player.variables))]
        entries = [replace(entry, index=position) for entry, position in zip(entries, positions)]
    # Scalar variables share one panel, unless every player has one of that name.
    counts = Counter(entry.component for entry in entries)
    is_miscellaneous = [entry.index is None and counts[entry.component] < len(answer.players) for entry in entries]
    panels = _panels_by_component([entry for entry, flag in zip(entries, is_miscellaneous) if not flag], prefix)
    if others := [entry for entry, flag in zip(entries, is_miscellaneous) if flag]:
        shown = others if len(others) <= MAX_PLOT_BARS else [entry for entry in others if entry.value] or others
        title = "Strategies" if len(shown) == len(others) else "Strategies, where they are not zero"
        panels["the others"] = partial(draw_values, title=prefix + title, entries=shown)
    return panels


def price_panels(answer: Answer, with_own: bool = False) -> dict[str, Panel]:
    """Return a panel for each market price, defined variable and constraint with a nonzero multiplier, by name.

    The players' own constraints are included only under `with_own`.
    """
    by_kind = price_entries(answer)
    multipliers = by_kind["shared"] + by_kind["own"] * with_own
    nonzero = {entry.component for entry in multipliers if entry.value}
    multiplier_panels = _panels_by_component(
        [entry for entry in multipliers if entry.component in nonzero], "Price of "
    )
    return _panels_by_component(by_kind["market"] + by_kind["defined"], "") | multiplier_panels


def _panels_by_component(entries: list[Entry], prefix: str) -> dict[str, Panel]:
    groups = defaultdict(list)
    for entry in entries:
        groups[entry.component].append(entry)
    return {name: partial(draw_values, title=prefix + name, entries=group) for name, group in groups.items()}


def _draw_panels(panels: dict[str, Panel], name: str | None, kind: str, ax: Axes | None) -> Figure:
    """Draw the named panel, or else the first few. Given axes take only one. `kind` is a word for the error message."""
    if not panels or (name is not None and name not in panels):
        others = f"There are {join_names(list(panels))}." if panels else "See its message."
        raise ValueError(f"The result has no {kind}{'' if name is None else ' ' + repr(name)} to plot. {others}")
    shown = list(panels.values()) if name is None else [panels[name]]
    if ax is None:
        return side_by_side(shown[:MAX_PANELS_OF_A_KIND], list(panels)[MAX_PANELS_OF_A_KIND:] if name is None else [])
    shown[0](ax)
    return cast("Figure", ax.figure)


def side_by_side(panels: list[Panel], left_out: list[str]) -> Figure:
    """Draw the panels on a grid in a new figure, with a footnote that names the components that are left out."""
    columns = min(len(panels), 2 if len(panels) <= MAX_PANELS_OF_A_KIND and len(panels) != 3 else 3)
    rows = -(-len(panels) // columns)
    figure = new_figure((columns * PANEL_SIZE[0], rows * PANEL_SIZE[1]))
    grid = figure.add_gridspec(rows, columns)
    for panel, ax in zip(panels, [figure.add_subplot(grid[position]) for position in range(len(panels))]):
        panel(ax)
    if left_out:
        figure.supxlabel(
            f"Not shown: {', '.join(map(escape_label, left_out[:MAX_PANELS_OF_A_KIND]))}", fontsize="small"
        )
    return figure
