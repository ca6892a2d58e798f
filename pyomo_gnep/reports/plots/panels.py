"""Draws values by player and index, in a form that suits how many there are."""

from __future__ import annotations

from collections import defaultdict
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.reports.records import Entry

from .figures import BLUE, COLOURS, MOST_BARS, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MOST_TICKS = 12
MOST_MARKERS = 30
LINES = ("-", "--", "-.", ":")  # so that players who do the same can all be seen
MOST_GROUPS = 8  # named indices that are shown as groups of bars


def draw_values(ax: Axes, title: str, entries: list[Entry]) -> None:
    """Bars for single values, lines along an index, and a heat map where the lines would be too many."""
    ax.set_title(as_text(title))
    players = {entry.player for entry in entries}
    if all(entry.index is None for entry in entries) or (len(players) == len(entries) and None not in players):
        is_by_player = len(players) == len(entries) and None not in players
        names = [str(entry.player) if is_by_player else entry.name for entry in entries]
        draw_bars(ax, names, np.array([entry.value for entry in entries]))
        return
    labels, steps, table = _series(entries)
    is_numeric = all(isinstance(step, Real) for step in steps)
    if len(labels) > len(COLOURS):
        is_signed, top = np.nanmin(table) < 0 < np.nanmax(table), np.nanmax(np.abs(table))
        colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if is_signed else {"cmap": "viridis"}
        image = ax.imshow(table, aspect="auto", interpolation="nearest", **colours)
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
        _name_ticks(ax.yaxis, labels)
    else:
        places = np.array(steps, float) if is_numeric else np.arange(len(steps))
        for number, (label, values, colour) in enumerate(zip(labels, table, COLOURS)):
            if is_numeric or len(steps) > MOST_GROUPS:
                style = "." * (len(steps) <= MOST_MARKERS) + LINES[number % len(LINES)]
                ax.plot(places, values, style, color=colour, label=as_text(label))
            else:
                width = 0.8 / len(labels)
                ax.bar(places + (number + 0.5) * width - 0.4, values, width, color=colour, label=as_text(label))
        if any(labels):
            ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    if len(labels) > len(COLOURS) or not is_numeric:
        _name_ticks(ax.xaxis, list(map(str, steps)))
        if not is_numeric and sum(len(str(step)) for step in steps[:MOST_TICKS]) > 24:
            ax.tick_params(axis="x", labelrotation=45)
    elif len(steps) <= MOST_TICKS:
        ax.set_xticks(places)


def draw_bars(ax: Axes, names: list[str], values: Array) -> None:
    """Of many, their values in order."""
    values = np.where(np.isfinite(values), values, np.nan)
    if len(names) > MOST_BARS:
        ax.stairs(-np.sort(-values), np.arange(len(names) + 1) + 0.5, fill=True, color=BLUE)
        ax.set_xlabel(f"all {len(names)}, from the largest: {as_text(names[int(np.argsort(-values)[0])])}")
        return
    bars = ax.barh(range(len(names)), values, height=0.6, color=BLUE)
    ax.bar_label(bars, [f"{value:,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}" for value in values], padding=3)
    ax.set_yticks(range(len(names)), list(map(as_text, names)))
    ax.margins(x=0.2)
    spare = max(3 - len(names), 0) / 2
    ax.set_ylim(len(names) - 0.5 + spare, -0.5 - spare)


def _series(entries: list[Entry]) -> tuple[list[str], list[object], Array]:
    """A row for each player and other index, along the position of the index that takes most values."""
    indices = [entry.index if isinstance(entry.index, tuple) else (entry.index,) for entry in entries]
    depth = min(map(len, indices))
    along = max(range(depth), key=lambda position: (len({index[position] for index in indices}), position))
    rows: dict[str, dict[object, float]] = defaultdict(dict)
    for entry, index in zip(entries, indices):
        others = [entry.player, *index[:along], *index[along + 1 :]]
        rows[", ".join(str(part) for part in others if part is not None)][index[along]] = entry.value
    steps = list(dict.fromkeys(index[along] for index in indices))
    steps = sorted(steps) if all(isinstance(step, Real) for step in steps) else steps
    return list(rows), steps, np.array([[row.get(step, np.nan) for step in steps] for row in rows.values()])


def _name_ticks(axis: Axis, names: list[str]) -> None:
    places = range(0, len(names), -(-len(names) // MOST_TICKS))
    axis.set_ticks(places, [as_text(names[place]) for place in places])
