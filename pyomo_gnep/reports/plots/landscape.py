"""The landscape of a game of two scalar players."""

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

from .figures import BLUE, ORANGE, VISIBLE_SHARE, as_text, new_figure
from .search import gaps_at, searched

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GRID = 61  # points along each side of the landscape; each point of the grid takes a solve
CURVE_POINTS = 161  # along a curve of best responses
NONLINEAR_THINNING = 4  # nonlinear solves are slower, so they get this many times fewer points along a side
LEVELS = 13  # of the gap's contours
TOP_QUANTILE = 0.99  # of the gaps, for the highest contour, so that a spike does not take all the colours
MARGIN = 0.03  # around the landscape, as a share of its side
LEAST_MARGIN = 1e-9  # keeps the limits of a fixed variable's axis apart
JUMP = 0.1  # a best response that moves by more than this share of the side has jumped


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
    result = searched(result)
    with numerical_settings():
        game = read(game_or_model)[0]
        if list(game.sizes) != [1, 1] or len(game.markets) or result.x is None:
            raise ModelError("The landscape needs two players with one variable each, and a point. Use plot_result.")
        ax = ax or new_figure((6.5, 5.5)).subplots()
        end = game.from_user_order(result.x)
        path = np.array([game.from_user_order(step.x) for step in result.history] + [end])
        reach = np.maximum(np.abs(path).max(axis=0), 1.0)
        low = np.maximum(game.lb, path.min(axis=0) - 2 * reach)
        high = np.minimum(game.ub, path.max(axis=0) + 2 * reach)
        _draw_gap(ax, game, low, high)
        _draw_responses(ax, game, low, high, end)
    ax.plot(*path.T, "o-", color="black", markersize=4, linewidth=1, label="search path", clip_on=False)
    ax.plot(*end, "*", color="gold", markeredgecolor="black", markersize=17, label=str(result.status), clip_on=False)
    names = game.labels.variables
    margin = MARGIN * (high - low) + LEAST_MARGIN
    limits = np.column_stack([low - margin, high + margin])
    ax.set(xlabel=as_text(names[0]), ylabel=as_text(names[1]), xlim=limits[0], ylim=limits[1])
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False)
    return cast("Figure", ax.figure)


def _draw_gap(ax: Axes, game: Game, low: Array, high: Array) -> None:
    """Grey marks what is not feasible. A game without a gap shows its feasible set alone."""

    def grid(count: int) -> tuple[Array, Array]:
        far = np.where(high == low, high + 1, high)  # contours need an area, even with a fixed variable
        across, up = np.linspace(low, far, count).T
        mesh = np.array(np.meshgrid(across, up))
        return mesh, mesh.reshape(2, -1).T

    has_gap = reason_without_gap(game) is None
    ax.set_title("Gap V on the feasible set" if has_gap else "Feasible set")
    if has_gap:
        mesh, points = grid(GRID if game.constraints.nonlinear is None else GRID // NONLINEAR_THINNING)
        gaps = np.ma.masked_invalid(np.maximum(gaps_at(game, points), 0.0)).reshape(mesh.shape[1:])
        if gaps.count() and gaps.max() > 0:
            from matplotlib.colors import PowerNorm

            top = np.quantile(gaps.compressed(), TOP_QUANTILE).clip(VISIBLE_SHARE * gaps.max())
            # Squared levels put the detail near zero, where the equilibria are.
            levels = np.linspace(0, 1, LEVELS) ** 2 * top
            filled = ax.contourf(*mesh, gaps, levels, cmap="Greens", norm=PowerNorm(0.5), alpha=0.75, extend="max")
            ax.figure.colorbar(filled, ax=ax, label="V", format="%.3g")
    mesh, points = grid(2 * GRID)
    values = np.array([game.constraints.values(x) for x in points])
    excess = np.maximum(game.constraints.lower - values, values - game.constraints.upper).max(axis=1, initial=-1.0)
    if (excess > 0).any():
        ax.contourf(*mesh, excess.reshape(mesh.shape[1:]), [FEASIBILITY_TOL, np.inf], colors="#dddddd")
        ax.fill([], [], color="#dddddd", label="not feasible")


def _draw_responses(ax: Axes, game: Game, low: Array, high: Array, end: Array) -> None:
    scaled = normalise(game)
    judge, unit = Certifier(scaled, Options(), Clock()), scaled.units.variables
    count = CURVE_POINTS if game.is_linear_quadratic else CURVE_POINTS // NONLINEAR_THINNING
    for k, colour in enumerate((BLUE, ORANGE)):
        rivals = np.linspace(low[1 - k], high[1 - k], count)
        points = np.tile(end, (len(rivals), 1))
        points[:, 1 - k] = np.round(rivals) if game.integer[1 - k] else rivals
        for point in points:
            x = point / unit
            F = scaled.costs.gradient(x)
            problem = judge.problem(k, x, F, scaled.constraints.values(x), judge.tolerances.at(x, F))
            response = judge.oracles.respond(k, problem)
            point[k] = np.nan if response is None or response.ray is not None else response.y[0] * unit[k]
        # A jump between two global optima is not part of the curve.
        jumps = np.flatnonzero(np.abs(np.diff(points[:, k])) > JUMP * (high[k] - low[k])) + 1
        across, up = np.insert(points, jumps, np.nan, axis=0).T
        label = f"best response of {as_text(game.labels.players[k])}"
        if game.integer.any():
            ax.plot(across, up, color=colour, label=label, marker="s", linestyle="")
        else:
            ax.plot(across, up, color=colour, label=label, linewidth=2.5)
