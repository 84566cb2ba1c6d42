"""Plots of the outputs' distributions, and of the parameters' shares in their variance."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fx_l2rom.report import canvas
from fx_l2rom.report.canvas import BLUE, GREY, INK
from fx_l2rom.uq.outputs import OutputSample
from fx_l2rom.uq.sensitivity import SobolIndices

MOST_OUTPUTS = 6  # that get a plot; the table lists all
_MOST_PARAMETERS = 10
_LIGHT = "#9cc8e0"


def _columns(count: int) -> int:
    return 2 if count in (1, 2, 4) else 3


def histograms_figure(sample: OutputSample) -> Figure:
    """Return a histogram of each output, with its mean and its central 90 % marked."""
    count = min(len(sample.names), MOST_OUTPUTS)
    figure, plots = canvas.panels(count, _columns(count), 1.8, margin=0.45)
    for axes, name, values in zip(plots, sample.names, sample.values.T, strict=False):
        axes.set(title=canvas.short(name), yticks=[])
        axes.spines["left"].set_visible(False)
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            canvas.remark(axes, f"constant: {values[0]:.6g}")
            continue
        first, low, high, last = np.quantile(values, [0, 0.05, 0.95, 1])
        # Most of a positive output that spans decades would fall into one linear bin.
        is_wide = 0 < 100 * low < high and first > 0
        edges = (np.geomspace if is_wide else np.linspace)(first, last, 49)
        heights, _ = np.histogram(values, edges)
        axes.stairs(heights, edges, fill=True, color=_LIGHT)
        inner = np.clip(edges, low, high)
        axes.stairs(np.where(np.diff(inner) > 0, heights, 0), inner, fill=True, color=BLUE)
        axes.axvline(values.mean(), color=INK, linewidth=1, linestyle="--")
        if is_wide:
            canvas.logarithmic(axes, "x")
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure


def sobol_figure(indices: SobolIndices, parameters: tuple[str, ...]) -> Figure:
    """Return for each output the indices of the parameters that matter most to it."""
    count, shown = min(len(indices.names), MOST_OUTPUTS), min(len(parameters), _MOST_PARAMETERS)
    figure, plots = canvas.panels(count, _columns(count), 0.6 + 0.22 * shown, margin=1.15)
    rows = np.arange(shown)
    for k, axes in enumerate(plots):
        order = np.argsort(-indices.total.value[k], kind="stable")[:shown]
        for shift, index, colour, label in (
            (-0.18, indices.first_order, BLUE, "first order"),
            (0.18, indices.total, _LIGHT, "total"),
        ):
            axes.barh(
                rows + shift,
                index.value[k, order],
                0.36,
                xerr=index.error[k, order],
                color=colour,
                label=label,
                error_kw={"ecolor": GREY, "elinewidth": 0.8},
            )
        axes.set_yticks(rows, [canvas.short(parameters[j], 12) for j in order])
        axes.set(title=canvas.short(indices.names[k], 22), xlabel="share of the variance")
        axes.set(xlim=(0, max(1.0, axes.get_xlim()[1])), ylim=(shown - 0.4, -0.6))
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="x")
    plots[0].legend(loc="lower right")
    return figure
