"""The colours, limits and helpers that all plots share. Matplotlib is imported only when a figure is made."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from pyomo_gnep.errors import ModelError
from pyomo_gnep.names import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The labels of more bars than this would overlap.
MAX_PLOT_BARS = 20
# Anything below this share of the largest value is drawn as about zero.
MIN_VISIBLE_SHARE = 1e-6
# The colours follow Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#555555"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def check_plot_path(path: str) -> None:
    """Refuse, before a long solve, a file that could not be written."""
    formats = new_figure((1, 1)).canvas.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats or not Path(path).parent.is_dir():
        raise ModelError(f"The plot cannot be saved as {path}. Give a .png, .svg or .pdf file in a folder that exists.")


def new_figure(size: tuple[float, float]) -> Figure:
    """Return a figure of this width and height in inches. It is made without pyplot, so it opens no window."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it with `pip install matplotlib`.") from None
    return Figure(figsize=size, layout="constrained")


def escape_label(name: str) -> str:
    """Escape a user's name, so that matplotlib neither reads $ as mathematics nor hides it for a leading underscore."""
    return " " * name.startswith("_") + printable(name).replace("$", r"\$")
