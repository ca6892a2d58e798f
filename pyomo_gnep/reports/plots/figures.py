"""What all plots share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from pyomo_gnep.errors import ModelError
from pyomo_gnep.names import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_BARS = 20  # more names than this overlap
VISIBLE_SHARE = 1e-6  # of the largest value: anything less is drawn as about zero
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")  # after Okabe and Ito


def check_target(path: str) -> None:
    """Refuse, before a long solve, a file that could not be written."""
    formats = new_figure((1, 1)).canvas.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats or not Path(path).parent.is_dir():
        raise ModelError(f"The plot cannot be saved as {path}. Give a .png, .svg or .pdf file in a folder that exists.")


def new_figure(size: tuple[float, float]) -> Figure:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it with `pip install matplotlib`.") from None
    return Figure(figsize=size, layout="constrained")


def as_text(name: str) -> str:
    """A user's name, which must not be read as mathematics, nor left out of a legend for its leading underscore."""
    return " " * name.startswith("_") + printable(name).replace("$", r"\$")
