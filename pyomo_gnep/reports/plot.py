"""Plots of a result, with matplotlib from the extra `plot`. Each returns its figure."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.numerics import numerics
from pyomo_gnep.algebra.precision import FEASIBILITY
from pyomo_gnep.certify.judge import Judge
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import interior_point, normalise
from pyomo_gnep.modeling.reader import read
from pyomo_gnep.names import plain
from pyomo_gnep.options import Options
from pyomo_gnep.reformulation.gap import Gap, obstacle
from pyomo_gnep.reformulation.programs import make_program
from pyomo_gnep.results import Certificate, GameResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

MOST_BARS = 20  # more names than this overlap
MOST_MARKERS = 59  # more markers than this hide their line
MOST_GAPS = 200  # points of the history at which a missing gap is worked out
GRID = 61  # points along each side of the landscape; each point of the grid takes a solve
CURVE_POINTS = 161  # along a curve of best responses
NONLINEAR_THINNING = 4  # nonlinear solves are slower, so they get this many times fewer points along a side
LEVELS = 13  # of the gap's contours
TOP_QUANTILE = 0.99  # of the gaps, for the highest contour, so that a spike does not take all the colours
VISIBLE_SHARE = 1e-6  # of the largest value: anything less is drawn as about zero
HEADROOM = 3  # a logarithmic axis ends at this multiple of its largest value
MARGIN = 0.03  # around the landscape, as a share of its side
LEAST_MARGIN = 1e-9  # keeps the limits of a fixed variable's axis apart
JUMP = 0.1  # a best response that moves by more than this share of the side has jumped
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"


def plot_result(result: GameResult, game_or_model: Game | BlockData | None = None) -> Figure:
    """Plot the search, the regrets and, given a game of two scalar players, its landscape.

    Parameters
    ----------
    result : GameResult
        From `solve`.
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
    scalar = game_or_model is not None and [len(player.x) for player in result.players] == [1, 1]
    scalar &= not result.markets
    figure = _figure((11, 5) if scalar else (10, 3.8))
    axes = figure.subplot_mosaic("LS;LR" if scalar else "SR")
    plot_search(result, game_or_model, axes["S"])
    plot_regrets(result, axes["R"])
    if scalar:
        plot_landscape(result, game_or_model, axes["L"])
    return figure


def plot_search(result: GameResult, game_or_model: Game | BlockData | None = None, ax: Axes | None = None) -> Figure:
    """Plot the gap and the least regret over the search.

    Parameters
    ----------
    result : GameResult
        From `solve`.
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
    ax = ax or _figure((6, 4)).subplots()
    gaps = [step.gap for step in result.history]
    if game_or_model is not None and len(gaps) <= MOST_GAPS and all(step.x is not None for step in result.history):
        with numerics():
            game = read(game_or_model)[0]
            if gaps and obstacle(game) is None:
                gaps = _gaps(game, [game.from_user_order(step.x) for step in result.history]).tolist()
    series = {
        "gap V": (gaps, BLUE, "default"),
        "least regret": ([step.regret for step in result.history], ORANGE, "steps-post"),
    }
    largest = 0.0
    for label, (values, colour, style) in series.items():
        heights = np.maximum(np.array(values, float), 0.0)
        shown = np.flatnonzero(np.isfinite(heights))
        if len(shown):
            marker = "o" if len(shown) <= MOST_MARKERS else ""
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
    _log_scale_with_zero(ax, "y", largest, largest * VISIBLE_SHARE)
    cast("MaxNLocator", ax.xaxis.get_major_locator()).set_params(integer=True, min_n_ticks=1)
    ax.set(xlabel="recorded step", title=f"Search: {result.status}")
    if ax.lines:
        ax.legend()
    return cast("Figure", ax.figure)


def plot_regrets(result: GameResult | Certificate, ax: Axes | None = None) -> Figure:
    """Plot each player's regret beside its tolerance. Of many players, those with the largest are shown.

    Parameters
    ----------
    result : GameResult or Certificate
        From `solve` or `check_equilibrium`.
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
    ax = ax or _figure((6, 4)).subplots()
    players = list(result.players)
    title = "Regret by player" if len(players) <= MOST_BARS else f"The {MOST_BARS} largest regrets of {len(players)}"
    if len(players) > MOST_BARS:
        players = sorted(players, key=lambda player: -player.regret)[:MOST_BARS]
    regrets = np.array([player.regret for player in players])
    tolerances = np.array([player.tolerance for player in players])
    largest = max(regrets[np.isfinite(regrets)].max(initial=0.0), tolerances.max(initial=0.0)) or 1.0
    colours = [ORANGE if player.deviates else BLUE for player in players]
    lengths = np.minimum(regrets, HEADROOM * largest)  # an infinite regret gets the longest bar
    bars = ax.barh(range(len(players)), lengths, height=0.6, color=colours)
    ax.bar_label(bars, [f"{regret:.2g}" for regret in regrets], padding=3)
    ax.plot(tolerances, range(len(players)), "|", color=GREY, markersize=14, markeredgewidth=2, label="tolerance")
    ax.set_yticks(range(len(players)), [_text(player.name) for player in players])
    tightest = tolerances[tolerances > 0].min(initial=largest)
    # A decade more on the right holds the labels, and two on the left set the tolerances apart from zero.
    _log_scale_with_zero(ax, "x", 10 * largest, tightest / 100)
    ax.set(xlabel="gain from deviating", title=title, ylim=(max(len(players), 1) - 0.5, -0.5))
    ax.legend(loc="center right" if len(players) == 2 else "lower right")
    return cast("Figure", ax.figure)


def plot_landscape(result: GameResult, game_or_model: Game | BlockData, ax: Axes | None = None) -> Figure:
    """Plot the gap over the feasible set, the best-response curves and the search path, for two scalar players.

    Parameters
    ----------
    result : GameResult
        From `solve`.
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
    with numerics():
        game = read(game_or_model)[0]
        if list(game.sizes) != [1, 1] or len(game.markets) or result.x is None:
            raise ModelError("The landscape needs two players with one variable each, and a point. Use plot_search.")
        ax = ax or _figure((6.5, 5.5)).subplots()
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
    ax.set(xlabel=_text(names[0]), ylabel=_text(names[1]), xlim=limits[0], ylim=limits[1])
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False)
    return cast("Figure", ax.figure)


def check_target(path: str) -> None:
    """Refuse, before a long solve, a file that could not be written."""
    formats = _figure((1, 1)).canvas.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats or not Path(path).parent.is_dir():
        raise ModelError(f"The plot cannot be saved as {path}. Give a .png, .svg or .pdf file in a folder that exists.")


def _figure(size: tuple[float, float]) -> Figure:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it with `pip install matplotlib`.") from None
    return Figure(figsize=size, layout="constrained")


def _text(name: str) -> str:
    """A user's name, which must not be read as mathematics."""
    return plain(name).replace("$", r"\$")


def _log_scale_with_zero(ax: Axes, axis: str, largest: float, smallest: float) -> None:
    threshold = 10 ** np.floor(np.log10(smallest or VISIBLE_SHARE))
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold)
    getattr(ax, f"set_{axis}lim")(0, HEADROOM * (largest or 1.0))
    getattr(ax, f"{axis}axis").get_major_locator().set_params(numticks=6)


def _gaps(game: Game, points: Iterable[Array]) -> Array:
    gap = Gap(game, interior_point(game), None, np.ones(game.players))
    inner = make_program(game, gap.inner, "auto", Clock())
    evaluations = (gap.at(x, inner) for x in points)
    return np.array([np.nan if at is None else at.value for at in evaluations])


def _draw_gap(ax: Axes, game: Game, low: Array, high: Array) -> None:
    """Grey marks what is not feasible. A game without a gap shows its feasible set alone."""

    def grid(count: int) -> tuple[Array, Array]:
        far = np.where(high == low, high + 1, high)  # contours need an area, even with a fixed variable
        across, up = np.linspace(low, far, count).T
        mesh = np.array(np.meshgrid(across, up))
        return mesh, mesh.reshape(2, -1).T

    has_gap = obstacle(game) is None
    ax.set_title("Gap V on the feasible set" if has_gap else "Feasible set")
    if has_gap:
        mesh, points = grid(GRID if game.rows.curved is None else GRID // NONLINEAR_THINNING)
        gaps = np.ma.masked_invalid(np.maximum(_gaps(game, points), 0.0)).reshape(mesh.shape[1:])
        if gaps.count() and gaps.max() > 0:
            from matplotlib.colors import PowerNorm

            top = np.quantile(gaps.compressed(), TOP_QUANTILE).clip(VISIBLE_SHARE * gaps.max())
            # Squared levels put the detail near zero, where the equilibria are.
            levels = np.linspace(0, 1, LEVELS) ** 2 * top
            filled = ax.contourf(*mesh, gaps, levels, cmap="Greens", norm=PowerNorm(0.5), alpha=0.75, extend="max")
            ax.figure.colorbar(filled, ax=ax, label="V", format="%.3g")
    mesh, points = grid(2 * GRID)
    values = np.array([game.rows.values(x) for x in points])
    excess = np.maximum(game.rows.lower - values, values - game.rows.upper).max(axis=1, initial=-1.0)
    if (excess > 0).any():
        ax.contourf(*mesh, excess.reshape(mesh.shape[1:]), [FEASIBILITY, np.inf], colors="#dddddd")
        ax.fill([], [], color="#dddddd", label="not feasible")


def _draw_responses(ax: Axes, game: Game, low: Array, high: Array, end: Array) -> None:
    scaled = normalise(game)
    judge, unit = Judge(scaled, Options(), Clock()), scaled.units.variables
    count = CURVE_POINTS if game.is_linear_quadratic else CURVE_POINTS // NONLINEAR_THINNING
    for k, colour in enumerate((BLUE, ORANGE)):
        rivals = np.linspace(low[1 - k], high[1 - k], count)
        points = np.tile(end, (len(rivals), 1))
        points[:, 1 - k] = np.round(rivals) if game.integer[1 - k] else rivals
        for point in points:
            x = point / unit
            F = scaled.costs.gradient(x)
            problem = judge.problem(k, x, F, scaled.rows.values(x), judge.gauge.at(x, F))
            response = judge.responders.respond(k, problem)
            point[k] = np.nan if response is None or response.ray is not None else response.y[0] * unit[k]
        # A jump between two global optima is not part of the curve.
        jumps = np.flatnonzero(np.abs(np.diff(points[:, k])) > JUMP * (high[k] - low[k])) + 1
        across, up = np.insert(points, jumps, np.nan, axis=0).T
        label = f"best response of {_text(game.labels.players[k])}"
        if game.integer.any():
            ax.plot(across, up, color=colour, label=label, marker="s", linestyle="")
        else:
            ax.plot(across, up, color=colour, label=label, linewidth=2.5)
