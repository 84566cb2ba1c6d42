"""Plots of how the stages converged, and of the errors that they left."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fx_l2rom.parameters.distributions import LogNormal, LogUniform
from fx_l2rom.report import canvas
from fx_l2rom.report.canvas import BLUE, GREEN, INK, ORANGE, PURPLE
from fx_l2rom.report.content import Array, Findings

_ROUNDING = 1e-16  # where a logarithmic axis shows an error of zero
_COLOURS = {"multiscale": GREEN, "rom": ORANGE, "ddrom": BLUE, "fine": INK}
_COLOURS |= {"control": PURPLE, "state": GREEN, "cost": INK}

QUANTITIES = ["control", "state", "cost"]


def stages(findings: Findings) -> dict[str, tuple[str, str]]:
    """Return the name of each measured model and of its reference, by the key of its error."""
    named = {
        "multiscale": ("GMsFEM", "fine FEM"),
        "rom": ("projection", findings.reference),
        "ddrom": ("L² fit", findings.reference),
        "fine": ("saved model", "fine FEM"),
    }
    if findings.spectra is None:
        del named["multiscale"], named["fine"]  # the fit is the saved model
    return named


def convergence_figure(findings: Findings) -> Figure:
    """Return the local spectra if there are any, the projection's bounds and the fit's errors."""
    count = 2 if findings.spectra is None else 3
    figure, plots = canvas.panels(count, count, 2.3)
    if findings.spectra is not None:
        _spectra(plots[0], findings.spectra)
    _projection(plots[-2], findings)
    _fit(plots[-1], findings)
    for axes in plots:
        if axes.lines:
            axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
            axes.grid(axis="y")
    return figure


def _spectra(axes: Axes, spectra: Array) -> None:
    axes.set(title="Local spectra", xlabel="mode", ylabel="eigenvalue")
    # The constants and the rigid motions have eigenvalue zero, up to rounding.
    shown = np.where(spectra > 1e-10 * np.nanmax(spectra, initial=0), spectra, np.nan)
    if np.isnan(shown).all():
        return canvas.remark(axes, "all eigenvalues are zero")
    shown = shown[:: -(-len(shown) // 400)]
    modes = np.broadcast_to(np.arange(1, shown.shape[1] + 1), shown.shape)
    lines, alpha = list(np.stack([modes, shown], axis=-1)), min(0.8, 2.2 / len(shown) ** 0.5)
    axes.add_collection(LineCollection(lines, colors=GREEN, alpha=alpha, linewidths=0.7))
    axes.plot(modes.ravel(), shown.ravel(), ".", color=GREEN, alpha=0.6, markeredgewidth=0)
    canvas.logarithmic(axes, "y")


def _projection(axes: Axes, findings: Findings) -> None:
    projection = findings.model.projection
    label = f"largest relative error {findings.summary['bounds']['kind']}"
    step = "round" if findings.summary["tolerance"]["sought"] else "rank"
    if step == "round" and findings.summary.get("active"):
        label = "twice the worst error at new snapshots"
    axes.set(title="Projection", xlabel=step, ylabel=label)
    history = np.empty(0) if projection is None else projection.history
    if not np.isfinite(history).any():
        return canvas.remark(axes, "no finite bound yet" if len(history) else "no snapshots")
    ranks = np.arange(1, len(history) + 1)
    axes.plot(ranks, np.maximum(history, _ROUNDING), "o-", color=ORANGE)
    axes.set_xlim(0.7, len(history) + 0.3)
    canvas.logarithmic(axes, "y")


def _fit(axes: Axes, findings: Findings) -> None:
    axes.set(title="L² fit", xlabel="step", ylabel="relative error on the samples")
    records = [each for each in (findings.uncorrected, findings.model.fit) if each is not None]
    if not any(each.history.any() and len(each.history) > 1 for each in records):
        return canvas.remark(axes, "the projection is kept")
    first = "the projection" if findings.summary["tolerance"]["sought"] else findings.reference
    labels = f"to {first}", "correction to fine FEM"
    for record, colour, label in zip(records, (BLUE, PURPLE), labels, strict=False):
        marker = "o" if len(record.history) < 30 else ""
        axes.plot(np.maximum(record.history, _ROUNDING), marker=marker, color=colour, label=label)
    if len(records) > 1:
        axes.legend(loc="upper right")
    canvas.logarithmic(axes, "y")


def draw_errors(axes: Axes, findings: Findings, column: int, keys: list[str]) -> None:
    """Plot the errors `keys` at the unseen points against the parameter in `column`."""
    parameters, named = findings.model.parameters, stages(findings)
    name = parameters.names[column]
    axes.set(title="Relative error at unseen points", xlabel=canvas.short(name))
    if not any(findings.errors[key].any() for key in keys):
        return canvas.remark(axes, "all errors are zero")
    for key in keys:
        errors = np.maximum(findings.errors[key], _ROUNDING)
        places = findings.test_points[: len(errors), column]
        order = np.argsort(places)
        shape = {"multiscale": "s", "fine": "x"}.get(key, "o-" if len(parameters) == 1 else "o")
        size = {"multiscale": 6, "fine": 4.5}.get(key, 3)
        axes.plot(
            places[order],
            errors[order],
            shape,
            ms=size,
            color=_COLOURS[key],
            label=named.get(key, (key,))[0],
        )
    if keys == QUANTITIES:
        axes.axhline(
            findings.summary["tolerance"]["value"], color=ORANGE, linestyle="--", linewidth=1
        )
    canvas.logarithmic(axes, "y")
    low, high = axes.get_ylim()
    axes.set_ylim(low, high * (high / low) ** 0.15)  # room for the legend
    if isinstance(parameters.distributions[name], LogUniform | LogNormal):
        canvas.logarithmic(axes, "x")
    axes.grid(axis="y")
    axes.legend(loc="upper right", ncols=len(keys), borderaxespad=0, columnspacing=1.2)


def errors_figure(findings: Findings, column: int) -> Figure:
    """Return the errors against one parameter, and the budget of their means."""
    figure, named = canvas.sheet(3.5), stages(findings)
    draw_errors(canvas.panel(figure, 0.75, 0.55, 4.5, 2.55), findings, column, list(named))
    axes = canvas.panel(figure, 6.75, 0.55, 3.1, 2.55)
    axes.set(title="The outputs' error budget", xlabel="mean relative error")
    means = np.array([findings.summary["errors"][key] for key in named])
    low = means[means > 0].min() / 10 if means.any() else _ROUNDING
    shown, rows = np.maximum(means, low), np.arange(len(named))
    axes.barh(rows, shown - low, 0.5, left=low, color=[_COLOURS[key] for key in named])
    for row, place, mean in zip(rows, shown, means, strict=True):
        label = f"{mean:.1e}" if mean else "0"
        axes.annotate(label, (place, row), (4, 0), textcoords="offset points", va="center")
    axes.set_xlim(low, shown.max() * max(shown.max() / low, 1e6) ** 0.35)
    canvas.logarithmic(axes, "x")
    axes.set_yticks(rows, [f"{name}\nagainst {other}" for name, other in named.values()])
    axes.tick_params(axis="y", length=0)
    axes.invert_yaxis()
    return figure
