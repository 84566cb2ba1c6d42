"""An array laid over a mesh: each cell takes the entry at its midpoint."""

from __future__ import annotations

import warnings

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import bounding_box
from fx_l2rom.distributed.parallel import collective, total
from fx_l2rom.io.places import Place

# Mesh generators place nodes to about 1e-12 of the domain's size.
_ON_BORDER = 1e-10
_ODD_ASPECT = 50
_TYPED = 1e-4  # of an extent: coordinates as a file rounds them


def overlay(array: Array, mesh: Mesh) -> Array:
    """Return the value for each cell, ghosts included. Collective."""
    comm, geometry, place = mesh.comm, mesh.geometry, getattr(array, "place", None)
    low, high = bounding_box(mesh)
    # The array's axes run z, y, x. A flat mesh that keeps three coordinates still takes a 2D array.
    axes = np.flatnonzero(high - low > _ON_BORDER * np.max(high - low))[::-1]
    low, high, corners = low[axes], high[axes], geometry.x[:, axes][geometry.dofmaps[0]]
    with collective(comm):
        if place is not None and place.points is not None:
            return np.asarray(array)[_nearest(place.points, axes, corners.mean(axis=1), low, high)]
        array, place = _with_dimension(np.asarray(array), place, len(axes))

    # Shape (cells, nodes of a cell, axes), with the bounding box scaled to the unit cube.
    nodes, edges = (corners - low) / (high - low), _edges(array.shape, place, low, high)
    rounding = 8 * np.finfo(geometry.x.dtype).eps * np.maximum(-low, high) / (high - low)
    midpoints = nodes.mean(axis=1) + _ON_BORDER + rounding
    index = [
        np.searchsorted(own[1:-1], x, "right") for own, x in zip(edges, midpoints.T, strict=True)
    ]

    widths = np.ptp(nodes[: mesh.topology.index_map(mesh.topology.dim).size_local], axis=1)
    sizes = widths.prod(axis=1)
    sums = total(comm, np.append(sizes @ widths, sizes.sum()))
    covered = tuple(int(np.count_nonzero((own > _TYPED) & (own < 1 - _TYPED))) + 1 for own in edges)
    _warn_if_coarse(array.shape if place is None else covered, sums[-1] / sums[:-1])
    if place is None and not np.isnan(array).any():
        _warn_if_implausible(array, high - low)
    return array[tuple(index)]


def _edges(shape: tuple[int, ...], place: Place | None, low: Array, high: Array) -> list[Array]:
    """Return the entries' edges on each axis, where the mesh runs from 0 to 1."""
    if place is None:
        return [np.linspace(0, 1, count + 1) for count in shape]
    own = [(edges - a) / (b - a) for edges, a, b in zip(place.edges, low, high, strict=True)]
    is_inside = all(edges[0] <= _TYPED and edges[-1] >= 1 - _TYPED for edges in own)
    is_spanned = all(edges[1] > 0 and edges[-2] < 1 for edges in own)
    # A smaller mesh at the origin is a scale model. One elsewhere is a part of the map.
    if (
        place.is_located
        and is_inside
        and (is_spanned or (np.abs(low) > _TYPED * (high - low)).any())
    ):
        return own
    return [(edges - edges[0]) / (edges[-1] - edges[0]) for edges in place.edges]


def _nearest(
    points: Array, axes: NDArray[np.intp], midpoints: Array, low: Array, high: Array
) -> NDArray[np.intp]:
    from scipy.spatial import KDTree

    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    if np.ptp(np.delete(points, axes, axis=1), axis=0).any():
        raise ValueError(
            f"the mesh is {len(axes)}D, but the file's points are scattered in more dimensions"
        )
    points = points[:, axes]
    least, most = points.min(axis=0), points.max(axis=0)
    reach = 2 * (most - least) / len(points) ** (1 / len(axes)) + (high - low) / 20
    if (low < least - reach).any() or (high > most + reach).any():
        raise ValueError(
            f"the file's scattered points, from {least[::-1].tolist()} to {most[::-1].tolist()}, "
            f"do not cover the mesh, from {low[::-1].tolist()} to {high[::-1].tolist()}"
        )
    return KDTree(points).query(midpoints + _ON_BORDER * (high - low) * np.sqrt(axes + 1))[1]


def _with_dimension(
    array: Array, place: Place | None, dimension: int
) -> tuple[Array, Place | None]:
    while array.ndim > dimension and 1 in array.shape:
        axis = array.shape.index(1)
        array, place = array.squeeze(axis), place and place.without(axis)
    if array.ndim != dimension:
        advice = "pick one with layer= or --layer" if array.ndim == 3 else "give shape= or --shape"
        raise ValueError(
            f"the mesh is {dimension}D but the array has shape {array.shape}; {advice}"
        )
    return array, place


def _warn_if_coarse(shape: tuple[int, ...], cells_across: NDArray[np.float64]) -> None:
    if np.any(cells_across < (1 - 1e-6) * np.array(shape)):
        warnings.warn(
            f"the mesh is too coarse for the array: about {lengths(np.rint(cells_across))} cells "
            f"lie over {lengths(shape)} entries, so some entries are skipped",
            stacklevel=4,
        )


def _warn_if_implausible(array: NDArray[np.float64], extent: NDArray[np.float64]) -> None:
    if array.ndim < 2 or min(array.shape[-2:]) == 1:
        return
    rows, columns = array.shape[-2:]
    stretch = rows / columns * extent[-1] / extent[-2]
    if min(abs(np.log([rows / columns, stretch]))) > np.log(_ODD_ASPECT):
        cause = "it is far longer than wide, like a list that was wrapped into lines"
    elif _rows_are_swapped(array.ravel()[: rows * columns], rows, columns):
        cause = f"its values are much smoother in {columns} rows of {rows}"
    else:
        return
    warnings.warn(
        f"the array's shape {lengths(array.shape)} looks implausible: {cause}; "
        "check shape= or --shape",
        stacklevel=4,
    )


def _rows_are_swapped(values: NDArray[np.float64], rows: int, columns: int) -> bool:
    """With the true row length, a row resembles the next one, and values jump at its end."""
    if min(rows, columns) < 10:
        return False
    values = np.log(values) if values.min() > 0 else values
    jumps = np.abs(np.diff(values))
    other, own = (np.abs(values[n:] - values[:-n]).mean() for n in (rows, columns))
    other_end, own_end = (jumps[n - 1 :: n].mean() for n in (rows, columns))
    return bool(max(other, jumps.mean()) < 0.6 * own and other_end > 1.5 * own_end)


def lengths(counts: ArrayLike) -> str:
    return " x ".join(f"{length:.0f}" for length in np.ravel(counts))
