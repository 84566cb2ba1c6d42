"""The look that all figures share. Panels are placed in inches: a layout engine draws twice."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

WIDTH = 10.0
# Okabe and Ito's colours, which stay apart for the colour-blind.
BLUE, ORANGE, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
INK, GREY, PALE = "#1f2933", "#7b8794", "#e4e7eb"

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE = {
    "text.parse_math": False,  # a user's $ is a dollar sign
    "text.color": INK,
    "font.size": 9,
    "figure.dpi": 150,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titlepad": 8,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-3, 4),
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    **{f"{axis}tick.color": GREY for axis in "xy"},
    **{f"{axis}tick.labelcolor": INK for axis in "xy"},
    **{f"{axis}tick.labelsize": 8 for axis in "xy"},
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw in the report's style whatever the user's settings are, and restore those afterwards."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The page's tables show in full a name whose script the figures' font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def sheet(height: float) -> Figure:
    """Return an empty figure as wide as the page."""
    return Figure(figsize=(WIDTH, height))


def panel(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add axes at a place given in inches."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def panels(
    count: int, columns: int, height: float, margin: float = 0.85
) -> tuple[Figure, list[Axes]]:
    """Return a new figure and its `count` plots in reading order, with `margin` left of each."""
    rows, pitch = -(-count // columns), (WIDTH - 0.15) / columns
    figure = sheet(rows * (height + 0.95))
    return figure, [
        panel(
            figure,
            (k % columns) * pitch + margin,
            (rows - 1 - k // columns) * (height + 0.95) + 0.55,
            pitch - margin,
            height,
        )
        for k in range(count)
    ]


def logarithmic(axes: Axes, which: str) -> None:
    """Give the "x" or "y" axis a logarithmic scale; call it once the data are drawn."""
    axes.set(**{f"{which}scale": "log"})
    decades(axes.xaxis if which == "x" else axes.yaxis)


def decades(axis: Axis) -> None:
    """Label a logarithmic axis in plain text, at round values between its limits."""
    low, high = sorted(axis.get_view_interval())
    if high > 100 * low:
        axis.set_major_locator(LogLocator(numticks=7))
        axis.set_major_formatter(FuncFormatter(lambda value, _: _power(value)))
    else:
        steps = (1, 2, 5) if high < 30 * low else (1, 3)
        axis.set_major_locator(LogLocator(subs=steps) if high > 5 * low else MaxNLocator(5))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.5g}"))
    axis.set_minor_locator(NullLocator())


def _power(value: float) -> str:
    return "10" + str(round(np.log10(value))).translate(_SUPERSCRIPTS)


def remark(axes: Axes, text: str) -> None:
    """Say in an empty panel why it is empty."""
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, text, color=GREY, ha="center", va="center", transform=axes.transAxes)


def short(name: str, length: int = 28) -> str:
    """Return a user's name on one line that fits a panel."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= length else name[: length - 1] + "…"


def png(figure: Figure) -> bytes:
    """Render a figure."""
    stream = io.BytesIO()
    FigureCanvasAgg(figure).print_png(stream, pil_kwargs={"compress_level": 4})
    return stream.getvalue()
