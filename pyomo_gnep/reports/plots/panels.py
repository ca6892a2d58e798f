"""Draws one panel of values by player and index, as bars, lines or a heat map, according to how many there are."""

from __future__ import annotations

from collections import defaultdict
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.reports.records import Entry

from .figures import BLUE, COLOURS, MAX_PLOT_BARS, escape_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# An axis has at most this many labelled ticks.
MAX_AXIS_TICKS = 12
# A line with more points than this has no markers.
MAX_SERIES_MARKERS = 30
# The styles alternate, so that lines which coincide can all be seen.
LINE_STYLES = ("-", "--", "-.", ":")
# Up to this many non-numeric indices are shown as groups of bars, and more as lines.
MAX_BAR_GROUPS = 8


def draw_values(ax: Axes, title: str, entries: list[Entry]) -> None:
    """Draw bars for scalar values, lines along an index, or a heat map where the lines would be too many."""
    ax.set_title(escape_label(title))
    players = {entry.player for entry in entries}
    if all(entry.index is None for entry in entries) or (len(players) == len(entries) and None not in players):
        is_by_player = len(players) == len(entries) and None not in players
        names = [str(entry.player) if is_by_player else entry.name for entry in entries]
        draw_bars(ax, names, np.array([entry.value for entry in entries]))
        return
    labels, x_values, table = _series(entries)
    is_numeric = all(isinstance(x_value, Real) for x_value in x_values)
    if len(labels) > len(COLOURS):
        is_signed, max_abs = np.nanmin(table) < 0 < np.nanmax(table), np.nanmax(np.abs(table))
        colours = {"cmap": "RdBu_r", "vmin": -max_abs, "vmax": max_abs} if is_signed else {"cmap": "viridis"}
        image = ax.imshow(table, aspect="auto", interpolation="nearest", **colours)
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
        _name_ticks(ax.yaxis, labels)
    else:
        positions = np.array(x_values, float) if is_numeric else np.arange(len(x_values))
        for number, (label, values, colour) in enumerate(zip(labels, table, COLOURS)):
            if is_numeric or len(x_values) > MAX_BAR_GROUPS:
                style = "." * (len(x_values) <= MAX_SERIES_MARKERS) + LINE_STYLES[number % len(LINE_STYLES)]
                ax.plot(positions, values, style, color=colour, label=escape_label(label))
            else:
                width = 0.8 / len(labels)
                ax.bar(positions + (number + 0.5) * width - 0.4, values, width, color=colour, label=escape_label(label))
        if any(labels):
            ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    if len(labels) > len(COLOURS) or not is_numeric:
        _name_ticks(ax.xaxis, list(map(str, x_values)))
        if not is_numeric and sum(len(str(x_value)) for x_value in x_values[:MAX_AXIS_TICKS]) > 24:
            ax.tick_params(axis="x", labelrotation=45)
    elif len(x_values) <= MAX_AXIS_TICKS:
        ax.set_xticks(positions)


def draw_bars(ax: Axes, names: list[str], values: Array) -> None:
    """Draw a labelled bar for each value or, if there are too many, the values in decreasing order."""
    values = np.where(np.isfinite(values), values, np.nan)
    if len(names) > MAX_PLOT_BARS:
        ax.stairs(-np.sort(-values), np.arange(len(names) + 1) + 0.5, fill=True, color=BLUE)
        ax.set_xlabel(f"all {len(names)}, from the largest: {escape_label(names[int(np.argsort(-values)[0])])}")
        return
    bars = ax.barh(range(len(names)), values, height=0.6, color=BLUE)
    ax.bar_label(bars, [f"{value:,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}" for value in values], padding=3)
    ax.set_yticks(range(len(names)), list(map(escape_label, names)))
    ax.margins(x=0.2)
    padding = max(3 - len(names), 0) / 2
    ax.set_ylim(len(names) - 0.5 + padding, -0.5 - padding)


def _series(entries: list[Entry]) -> tuple[list[str], list[object], Array]:
    """Arrange indexed entries as a table. Return its row labels, its x values and the table, with NaN for a gap.

    The x axis is the position of the index that takes the most values. Each combination of a player and the other
    positions is one row.
    """
    indices = [entry.index if isinstance(entry.index, tuple) else (entry.index,) for entry in entries]
    depth = min(map(len, indices))
    x_axis = max(range(depth), key=lambda position: (len({index[position] for index in indices}), position))
    rows: dict[str, dict[object, float]] = defaultdict(dict)
    for entry, index in zip(entries, indices):
        others = [entry.player, *index[:x_axis], *index[x_axis + 1 :]]
        rows[", ".join(str(part) for part in others if part is not None)][index[x_axis]] = entry.value
    x_values = list(dict.fromkeys(index[x_axis] for index in indices))
    x_values = sorted(x_values) if all(isinstance(x_value, Real) for x_value in x_values) else x_values
    return list(rows), x_values, np.array([[row.get(x_value, np.nan) for x_value in x_values] for row in rows.values()])


def _name_ticks(axis: Axis, names: list[str]) -> None:
    """Label the positions 0, 1, … of an axis with these names, or with evenly spaced ones if they are too many."""
    positions = range(0, len(names), -(-len(names) // MAX_AXIS_TICKS))
    axis.set_ticks(positions, [escape_label(names[position]) for position in positions])
