"""The landscape of a game of two scalar players: a picture of the plane of their two variables.

It shows the feasible set, both best-response curves, the path of the search, and contours of the gap V. That is the
regularised Nikaido-Isoda function, which is zero where the first-order conditions of a variational equilibrium hold.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.numerics import numerical_settings
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import normalise
from pyomo_gnep.modeling.reading.reader import read
from pyomo_gnep.options import Options
from pyomo_gnep.reformulation.gap import reason_without_gap
from pyomo_gnep.results import GameResult
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .figures import BLUE, MIN_VISIBLE_SHARE, ORANGE, escape_label, new_figure
from .search import as_game_result, gaps_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The grid of gaps has this many points along each side. Each point takes a solve.
LANDSCAPE_GRID_POINTS = 61
# A best-response curve has this many points.
RESPONSE_CURVE_POINTS = 161
# Nonlinear solves are slower, so both counts are divided by this for them.
LANDSCAPE_NONLINEAR_THINNING = 4
# The gap is drawn with this many contour levels.
GAP_CONTOUR_LEVELS = 13
# The highest contour is at this quantile of the gaps, so that a spike does not take all the colours.
GAP_CONTOUR_QUANTILE = 0.99
# The margin around the landscape is this share of its side.
LANDSCAPE_MARGIN = 0.03
# This much more keeps the limits of a fixed variable's axis apart.
MIN_LANDSCAPE_MARGIN = 1e-9
# A best response that moves by more than this share of the side between two points has jumped.
RESPONSE_JUMP_SHARE = 0.1


def plot_landscape(result: GameResult, game_or_model: Game | BlockData, ax: Axes | None = None) -> Figure:
    """Plot the gap over the feasible set, the best-response curves and the search path, for two scalar players.

    Parameters
    ----------
    result : GameResult
        Or Pyomo's results.
    game_or_model : Pyomo model or game
        What was solved.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    ModelError
        Unless there are two players with one variable each, and the result has a point.

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> figure = pyomo_gnep.plot_landscape(pyomo_gnep.solve(duopoly), duopoly)
    >>> figure.axes[0].get_title()
    'Gap V on the feasible set'
    """
    result = as_game_result(result)
    with numerical_settings():
        game = read(game_or_model)[0]
        if list(game.sizes) != [1, 1] or len(game.markets) or result.x is None:
            raise ModelError("The landscape needs two players with one variable each, and a point. Use plot_result.")
        ax = ax or new_figure((6.5, 5.5)).subplots()
        final_point = game.from_user_order(result.x)
        path = np.array([game.from_user_order(step.x) for step in result.history] + [final_point])
        size = np.maximum(np.abs(path).max(axis=0), 1.0)
        low = np.maximum(game.lb, path.min(axis=0) - 2 * size)
        high = np.minimum(game.ub, path.max(axis=0) + 2 * size)
        _draw_gap(ax, game, low, high)
        _draw_responses(ax, game, low, high, final_point)
    ax.plot(*path.T, "o-", color="black", markersize=4, linewidth=1, label="search path", clip_on=False)
    ax.plot(
        *final_point, "*", color="gold", markeredgecolor="black", markersize=17, label=str(result.status), clip_on=False
    )
    names = game.labels.variables
    margin = LANDSCAPE_MARGIN * (high - low) + MIN_LANDSCAPE_MARGIN
    limits = np.column_stack([low - margin, high + margin])
    ax.set(xlabel=escape_label(names[0]), ylabel=escape_label(names[1]), xlim=limits[0], ylim=limits[1])
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False)
    return cast("Figure", ax.figure)


def _draw_gap(ax: Axes, game: Game, low: Array, high: Array) -> None:
    """Draw the gap's contours on the box from `low` to `high`, if the game has a gap, and grey where infeasible."""

    def grid(count: int) -> tuple[Array, Array]:
        """Return a mesh with `count` points along each side, and the same points as rows."""
        # Contours need an area, even with a fixed variable.
        upper_corner = np.where(high == low, high + 1, high)
        horizontal, vertical = np.linspace(low, upper_corner, count).T
        mesh = np.array(np.meshgrid(horizontal, vertical))
        return mesh, mesh.reshape(2, -1).T

    has_gap = reason_without_gap(game) is None
    ax.set_title("Gap V on the feasible set" if has_gap else "Feasible set")
    if has_gap:
        thinning = 1 if game.constraints.nonlinear is None else LANDSCAPE_NONLINEAR_THINNING
        mesh, points = grid(LANDSCAPE_GRID_POINTS // thinning)
        gaps = np.ma.masked_invalid(np.maximum(gaps_at(game, points), 0.0)).reshape(mesh.shape[1:])
        if gaps.count() and gaps.max() > 0:
            from matplotlib.colors import PowerNorm

            top = np.quantile(gaps.compressed(), GAP_CONTOUR_QUANTILE).clip(MIN_VISIBLE_SHARE * gaps.max())
            # Squared levels put the detail near zero, where the equilibria are.
            levels = np.linspace(0, 1, GAP_CONTOUR_LEVELS) ** 2 * top
            filled = ax.contourf(*mesh, gaps, levels, cmap="Greens", norm=PowerNorm(0.5), alpha=0.75, extend="max")
            ax.figure.colorbar(filled, ax=ax, label="V", format="%.3g")
    mesh, points = grid(2 * LANDSCAPE_GRID_POINTS)
    values = np.array([game.constraints.values(x) for x in points])
    violation = np.maximum(game.constraints.lower - values, values - game.constraints.upper).max(axis=1, initial=-1.0)
    if (violation > 0).any():
        ax.contourf(*mesh, violation.reshape(mesh.shape[1:]), [FEASIBILITY_TOL, np.inf], colors="#dddddd")
        ax.fill([], [], color="#dddddd", label="not feasible")


def _draw_responses(ax: Axes, game: Game, low: Array, high: Array, final_point: Array) -> None:
    """Draw each player's best response as a function of its rival's variable, with a break where there is none."""
    scaled = normalise(game)
    certifier, unit = Certifier(scaled, Options(), Clock()), scaled.units.variables
    count = RESPONSE_CURVE_POINTS if game.is_linear_quadratic else RESPONSE_CURVE_POINTS // LANDSCAPE_NONLINEAR_THINNING
    for k, colour in enumerate((BLUE, ORANGE)):
        rivals = np.linspace(low[1 - k], high[1 - k], count)
        points = np.tile(final_point, (len(rivals), 1))
        points[:, 1 - k] = np.round(rivals) if game.integer[1 - k] else rivals
        for point in points:
            x = point / unit
            F = scaled.costs.gradient(x)
            problem = certifier.problem(k, x, F, scaled.constraints.values(x), certifier.tolerances.at(x, F))
            response = certifier.oracles.respond(k, problem)
            point[k] = np.nan if response is None or response.ray is not None else response.y[0] * unit[k]
        # A jump between two global optima is not part of the curve.
        jumps = np.flatnonzero(np.abs(np.diff(points[:, k])) > RESPONSE_JUMP_SHARE * (high[k] - low[k])) + 1
        horizontal, vertical = np.insert(points, jumps, np.nan, axis=0).T
        label = f"best response of {escape_label(game.labels.players[k])}"
        if game.integer.any():
            ax.plot(horizontal, vertical, color=colour, label=label, marker="s", linestyle="")
        else:
            ax.plot(horizontal, vertical, color=colour, label=label, linewidth=2.5)
