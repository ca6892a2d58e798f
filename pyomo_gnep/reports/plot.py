"""Plots of a result, with matplotlib from the extra `plot`. Each returns its figure."""

from pathlib import Path
from typing import Any

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.numerics import numerics
from pyomo_gnep.certify.judge import Judge
from pyomo_gnep.certify.tolerance import DEFAULT_TOL
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import interior_point, normalise
from pyomo_gnep.modeling.reader import read
from pyomo_gnep.reformulation.gap import Gap, obstacle
from pyomo_gnep.reformulation.programs import make_program
from pyomo_gnep.results import GameResult

from .tables import plain

MOST_BARS = 20
MOST_GAPS = 200  # points of the history at which a missing gap is worked out
GRID = 61
CURVE_POINTS = 161
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"


def plot_result(result: GameResult, game_or_model: Any = None) -> Any:
    """A figure with the search and the regrets and, given a game of two scalar players, its landscape."""
    scalar = game_or_model is not None and [len(player.x) for player in result.players] == [1, 1]
    figure = _figure((11, 5) if scalar else (10, 3.8))
    axes = figure.subplot_mosaic("LS;LR" if scalar else "SR")
    plot_search(result, game_or_model, axes["S"])
    plot_regrets(result, axes["R"])
    if scalar:
        plot_landscape(result, game_or_model, axes["L"])
    return figure


def plot_search(result: GameResult, game_or_model: Any = None, ax: Any = None) -> Any:
    """The gap and the least regret over the search. Given the game, the gap is shown at every recorded point."""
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
            marker = "o" if len(shown) < 60 else ""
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
    _log_scale_with_zero(ax, "y", largest, largest * 1e-6)
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set(xlabel="recorded step", title=f"Search: {result.status}")
    if ax.lines:
        ax.legend()
    return ax.figure


def plot_regrets(result: Any, ax: Any = None) -> Any:
    """Each player's regret beside its tolerance, for a result or a certificate. Of many, the largest."""
    ax = ax or _figure((6, 4)).subplots()
    players = list(result.players)
    title = "Regret by player" if len(players) <= MOST_BARS else f"The {MOST_BARS} largest regrets of {len(players)}"
    if len(players) > MOST_BARS:
        players = sorted(players, key=lambda player: -player.regret)[:MOST_BARS]
    regrets, tolerances = np.array([[player.regret, player.tolerance] for player in players]).reshape(-1, 2).T
    largest = max(regrets[np.isfinite(regrets)].max(initial=0.0), tolerances.max(initial=0.0)) or 1.0
    colours = [ORANGE if player.deviates else BLUE for player in players]
    bars = ax.barh(range(len(players)), np.minimum(regrets, 3 * largest), height=0.6, color=colours)
    ax.bar_label(bars, [f"{regret:.2g}" for regret in regrets], padding=3)
    ax.plot(tolerances, range(len(players)), "|", color=GREY, markersize=14, markeredgewidth=2, label="tolerance")
    ax.set_yticks(range(len(players)), [_text(player.name) for player in players])
    _log_scale_with_zero(ax, "x", 10 * largest, tolerances[tolerances > 0].min(initial=largest) / 100)
    ax.set(xlabel="gain from deviating", title=title, ylim=(len(players) - 0.5, -0.5))
    ax.legend(loc="center right" if len(players) == 2 else "lower right")
    return ax.figure


def plot_landscape(result: GameResult, game_or_model: Any, ax: Any = None) -> Any:
    """For two scalar players: the gap over the feasible set, the best-response curves and the search path."""
    with numerics():
        game = read(game_or_model)[0]
        if list(game.sizes) != [1, 1] or result.x is None:
            raise ModelError("The landscape needs two players with one variable each, and a point. Use plot_search.")
        ax = ax or _figure((6.5, 5.5)).subplots()
        end = game.from_user_order(result.x)
        path = np.array([game.from_user_order(step.x) for step in result.history] + [end])
        reach = np.maximum(np.abs(path).max(axis=0), 1.0)
        low, high = np.maximum(game.lb, path.min(axis=0) - 2 * reach), np.minimum(game.ub, path.max(axis=0) + 2 * reach)
        _draw_gap(ax, game, low, high)
        _draw_responses(ax, game, low, high, end)
    ax.plot(*path.T, "o-", color="black", markersize=4, linewidth=1, label="search path", clip_on=False)
    ax.plot(*end, "*", color="gold", markeredgecolor="black", markersize=17, label=str(result.status), clip_on=False)
    names, margin = game.labels.variables, 0.03 * (high - low) + 1e-9
    limits = np.column_stack([low - margin, high + margin])
    ax.set(xlabel=_text(names[0]), ylabel=_text(names[1]), xlim=limits[0], ylim=limits[1])
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False)
    return ax.figure


def check_target(path: str) -> None:
    """Refuse, before a long solve, a file that could not be written."""
    formats = _figure((1, 1)).canvas.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats or not Path(path).parent.is_dir():
        raise ModelError(f"The plot cannot be saved as {path}. Give a .png, .svg or .pdf file in a folder that exists.")


def _figure(size: tuple[float, float]) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it with `pip install matplotlib`.") from None
    return Figure(figsize=size, layout="constrained")


def _text(name: str) -> str:
    """A user's name, which must not be read as mathematics."""
    return plain(name).replace("$", r"\$")


def _log_scale_with_zero(ax: Any, axis: str, largest: float, smallest: float) -> None:
    threshold = 10 ** np.floor(np.log10(smallest or 1e-6))
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold)
    getattr(ax, f"set_{axis}lim")(0, 3 * (largest or 1.0))
    getattr(ax, f"{axis}axis").get_major_locator().set_params(numticks=6)


def _gaps(game: Game, points: Any) -> Array:
    gap = Gap(game, interior_point(game), None, np.ones(game.players))
    inner = make_program(game, gap.G, "auto", Clock())
    return np.array([np.nan if (at := gap.at(x, inner)) is None else at.value for x in points])


def _draw_gap(ax: Any, game: Game, low: Array, high: Array) -> None:
    """Grey marks what is not feasible. A game without a gap shows its feasible set alone."""

    def grid(count: int) -> tuple[Array, Array]:
        mesh = np.array(np.meshgrid(*np.linspace(low, high + (high == low), count).T))
        return mesh, mesh.reshape(2, -1).T

    has_gap = obstacle(game) is None
    ax.set_title("Gap V on the feasible set" if has_gap else "Feasible set")
    if has_gap:
        mesh, points = grid(GRID if game.rows.curved is None else GRID // 4)
        gaps = np.ma.masked_invalid(np.maximum(_gaps(game, points), 0.0)).reshape(mesh.shape[1:])
        if gaps.count() and gaps.max() > 0:
            from matplotlib.colors import PowerNorm

            # Squared levels put the detail near zero, where the equilibria are.
            levels = np.linspace(0, 1, 13) ** 2 * np.quantile(gaps.compressed(), 0.99).clip(1e-6 * gaps.max())
            filled = ax.contourf(*mesh, gaps, levels, cmap="Greens", norm=PowerNorm(0.5), alpha=0.75, extend="max")
            ax.figure.colorbar(filled, ax=ax, label="V", format="%.3g")
    mesh, points = grid(2 * GRID)
    values = np.array([game.rows.values(x) for x in points])
    excess = np.maximum(game.rows.lower - values, values - game.rows.upper).max(axis=1, initial=-1.0)
    if (excess > 0).any():
        ax.contourf(*mesh, excess.reshape(mesh.shape[1:]), [1e-9, np.inf], colors="#dddddd")
        ax.fill([], [], color="#dddddd", label="not feasible")


def _draw_responses(ax: Any, game: Game, low: Array, high: Array, end: Array) -> None:
    scaled = normalise(game)
    judge, unit = Judge(scaled, DEFAULT_TOL, Clock()), scaled.units.variables
    for k, colour in enumerate((BLUE, ORANGE)):
        rivals = np.linspace(low[1 - k], high[1 - k], CURVE_POINTS if game.is_linear_quadratic else CURVE_POINTS // 4)
        points = np.tile(end, (len(rivals), 1))
        points[:, 1 - k] = np.round(rivals) if game.integer[1 - k] else rivals
        for point in points:
            x = point / unit
            F = scaled.costs.gradient(x)
            response = judge.responders.respond(k, judge.problem(k, x, F, scaled.rows.values(x), judge.gauge.at(x, F)))
            point[k] = np.nan if response is None or response.ray is not None else response.y[0] * unit[k]
        # A jump between two global optima is not part of the curve.
        jumps = np.flatnonzero(np.abs(np.diff(points[:, k])) > 0.1 * (high[k] - low[k])) + 1
        style = {"marker": "s", "linestyle": ""} if game.integer.any() else {"linewidth": 2.5}
        label = f"best response of {_text(game.labels.players[k])}"
        ax.plot(*np.insert(points, jumps, np.nan, axis=0).T, color=colour, label=label, **style)
