"""Pictures of fields: one plane for a flat domain, three slices for a solid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fx_l2rom.report.canvas import PALE, WIDTH, decades, panel, remark, sheet
from fx_l2rom.report.content import Array, Findings, Picture, Plane, Scene

_NAMES = "x₁", "x₂", "x₃"
_MOST_STRETCHED = 4.0


def coefficient_colours(picture: Picture) -> ScalarMappable:
    """Return a colour scale that is logarithmic at high contrast."""
    low, high = _range(picture)
    norm = LogNorm(low, high) if 0 < 30 * low < high else Normalize(low, high)
    return ScalarMappable(norm, "cividis")


def mean_colours(picture: Picture) -> ScalarMappable:
    """Return a colour scale that is centred on zero if both signs matter."""
    low, high = _range(picture)
    size = max(-low, high)
    if min(-low, high) > 0.05 * size:
        return ScalarMappable(Normalize(-size, size), "RdBu_r")
    return ScalarMappable(Normalize(low, high), "viridis")


def _spread_colours(picture: Picture) -> ScalarMappable:
    """Return a colour scale from zero up."""
    return ScalarMappable(Normalize(0, _range(picture)[1]), "magma")


def _values(picture: Picture) -> Array:
    return np.concatenate([image[np.isfinite(image)] for image in picture.images])


def _constant(picture: Picture) -> float | None:
    """Return the picture's only value, if it has no pattern but rounding errors."""
    values = _values(picture)
    if len(values) == 0:
        return 0.0
    return float(values[0]) if np.ptp(values) <= 1e-9 * abs(values[0]) else None


def _range(picture: Picture) -> tuple[float, float]:
    if (value := _constant(picture)) is not None:
        return (value - abs(value) / 2, value + abs(value) / 2) if value else (0.0, 1.0)
    values = _values(picture)
    return float(values.min()), float(values.max())


def _size(plane: Plane, width: float, height: float) -> tuple[float, float]:
    """Return the largest size within the given one that has the plane's shape, unless too thin."""
    left, right, bottom, top = plane.extent
    aspect = (top - bottom) / (right - left) if top > bottom and right > left else 0.6
    aspect = float(np.clip(aspect, 1 / _MOST_STRETCHED, _MOST_STRETCHED))
    width = min(width, height / aspect)
    return width, width * aspect


def draw_maps(
    figure: Figure,
    scene: Scene,
    picture: Picture,
    colours: ScalarMappable,
    title: str,
    place: tuple[float, float, float, float],
    count: int,
) -> None:
    """Draw the first `count` planes in a row, and a colour bar.

    `place` is the first one's left and top edge, and the width and height that each may take.
    """
    left, top, *room = place
    tallest = 0.0
    for k, plane in enumerate(scene.planes[:count]):
        width, height = _size(plane, *room)
        axes = panel(figure, left, top - height, width, height)
        label = title if k == 0 else ""
        if plane.level is not None:
            across = _NAMES[3 - sum(plane.axes)]
            cut = f"along {across}" if picture.is_nodal else f"{across} = {plane.level:.3g}"
            label = f"{label}, {cut}" if label else cut
        axes.set_title(label)
        domain = scene.coefficient.images[k]
        if _draw(axes, plane, picture.images[k], colours, domain if picture.is_nodal else None):
            return
        left, tallest = left + width + (0.72 if k + 1 < count else 0.1), max(tallest, height)
    bar = figure.colorbar(colours, cax=panel(figure, left, top - tallest, 0.1, tallest))
    bar.outline.set_visible(False)
    if (value := _constant(picture)) is not None:
        bar.set_ticks([value], labels=[f"{value:.4g}"])
    elif isinstance(colours.norm, LogNorm):
        decades(bar.ax.yaxis)
    else:
        bar.ax.yaxis.set_major_locator(MaxNLocator(5 if tallest > 1.2 else 3))
        bar.ax.yaxis.set_major_formatter("{x:.4g}")


def _draw(
    axes: Axes, plane: Plane, image: Array, colours: ScalarMappable, domain: Array | None
) -> bool:
    """Draw one image, as dots over `domain` if that is given. Tell if it needs no colour bar."""
    left, right, bottom, top = plane.extent
    axes.set_xlabel(_NAMES[plane.axes[0]], labelpad=-6)
    if bottom == top:
        axes.plot(
            np.linspace(left, right, image.size), image.ravel(), "." if domain is not None else "-"
        )
        axes.set_xticks([left, right])
        return True
    axes.set_ylabel(_NAMES[plane.axes[1]], labelpad=-6, rotation=0, va="center", ha="right")
    axes.spines[:].set_visible(False)
    backdrop = image if domain is None else domain
    axes.imshow(
        backdrop,
        **(
            {"norm": colours.norm, "cmap": colours.cmap}
            if domain is None
            else {"cmap": ListedColormap([PALE])}
        ),
        extent=plane.extent,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    if domain is not None:
        rows, columns = np.nonzero(np.isfinite(image))
        axes.scatter(
            left + (right - left) * (columns + 0.5) / image.shape[1],
            bottom + (top - bottom) * (rows + 0.5) / image.shape[0],
            c=colours.to_rgba(image[rows, columns]),
            s=30,
            marker="s",
            linewidths=0,
            clip_on=False,
        )
    elif np.isnan(image).all():
        remark(axes, "no cell in this plane")
    axes.set_xticks([left, right], [f"{left:.4g}", f"{right:.4g}"])
    axes.set_yticks([bottom, top], [f"{bottom:.4g}", f"{top:.4g}"])
    axes.tick_params(length=0, pad=5)
    return False


def gallery(scene: Scene, items: Sequence[tuple[str, Picture, ScalarMappable]]) -> Figure:
    """Return titled pictures two to a row, or with a row of slices for each."""
    count = len(scene.planes)
    columns, room = (2, (3.3, 2.6)) if count == 1 else (1, (2.25, 1.9))
    sizes = [_size(plane, *room) for plane in scene.planes]
    pitch = max(height for _, height in sizes) + 0.8
    used = sum(width + 0.72 for width, _ in sizes) + 0.9
    margin = max((WIDTH - columns * used) / 2, 0) + 0.65
    rows = -(-len(items) // columns)
    figure = sheet(rows * pitch)
    for k, (title, picture, colours) in enumerate(items):
        place = (margin + k % columns * used, (rows - k // columns) * pitch - 0.4, *room)
        draw_maps(figure, scene, picture, colours, title, place, count)
    return figure


def fields_figure(findings: Findings) -> Figure:
    """Return the mean and the standard deviation of each field."""
    items = []
    for name, (mean, spread) in findings.fields.items():
        if not len(findings.model.parameters):
            items.append((name.capitalize(), mean, mean_colours(mean)))
            continue
        items.append((f"Mean {name}", mean, mean_colours(mean)))
        items.append((f"Spread of the {name}", spread, _spread_colours(spread)))
    return gallery(findings, items)


def shares_figure(findings: Findings) -> Figure:
    """Return how often each limit holds the control, all on one scale."""
    colours = ScalarMappable(Normalize(0, 1), "YlOrBr")
    items = [(f"How often {title}", each, colours) for title, each in findings.active.items()]
    return gallery(findings, items)
