"""Where an array's entries lie, for files that say so."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

_SAME = 1e-6  # of an axis's length: coordinates that differ by their rounding
_FILLED = 0.6  # of a lattice, which points must fill; the midpoints of halved squares fill half


@dataclass(frozen=True)
class Place:
    """The `edges` of the entries along each of the array's axes, or else a point for each entry.

    Edges are coordinates if the array `is_located`, and otherwise give only the widths.
    """

    edges: tuple[Array, ...] = ()
    is_located: bool = True
    points: Array | None = None  # (entries, 2 or 3), as x, y, z

    @property
    def shape(self) -> tuple[int, ...]:
        return (
            tuple(len(each) - 1 for each in self.edges)
            if self.points is None
            else self.points.shape[:1]
        )

    @property
    def is_even(self) -> bool:
        widths = map(np.diff, self.edges)
        return self.points is None and all(np.ptp(each) <= 1e-3 * each.max() for each in widths)

    def without(self, axis: int) -> Place:
        return replace(self, edges=self.edges[:axis] + self.edges[axis + 1 :])


class Placed(np.ndarray[Any, Any]):
    """An array that brings its `place` along, through arithmetic and to other ranks."""

    place: Place | None

    def __new__(cls, values: ArrayLike, place: Place) -> Placed:
        array = np.asarray(values).view(cls)
        array.place = place
        return array

    def __array_finalize__(self, source: Any) -> None:
        self.place = getattr(source, "place", None)

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        return array[()] if scalar else super().__array_wrap__(array, context, scalar)

    def __reduce__(self) -> tuple[Any, ...]:
        return Placed, (np.asarray(self), self.place)


def edges_around(centres: Array) -> Array:
    """Return the edges halfway between ascending `centres`."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    inner = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - inner[0], inner, 2 * centres[-1] - inner[-1]]


def ascending(values: NDArray[Any], coordinates: Array, axis: int) -> tuple[NDArray[Any], Array]:
    """Flip an axis whose coordinates descend."""
    steps = np.diff(coordinates)
    if not (np.isfinite(coordinates).all() and ((steps > 0).all() or (steps < 0).all())):
        raise ValueError("the coordinates along an axis neither rise nor fall throughout")
    return (
        (np.flip(values, axis), coordinates[::-1]) if (steps < 0).any() else (values, coordinates)
    )


def on_lattice(
    points: Array, values: NDArray[Any], sizes: Array | None = None
) -> tuple[NDArray[Any], Place] | None:
    """Arrange values at `points` (n, d) as [y, x] or [z, y, x], if those nearly fill a lattice.

    `sizes` (n, d) are the widths of the entries, where they are known. Holes become NaN.
    """
    indices, edges = [], []
    for axis in reversed(range(points.shape[1])):
        order = np.argsort(column := points[:, axis])
        gap = _SAME * np.ptp(column) + 1e-13 * np.abs(column).max()
        is_new = np.r_[True, np.diff(column[order]) > gap]
        index = np.empty(len(order), dtype=np.intp)
        index[order] = np.cumsum(is_new) - 1
        centres, own = column[order[is_new]], None if sizes is None else sizes[order[is_new], axis]
        indices.append(index)
        edges.append(
            edges_around(centres)
            if own is None or not own.all()
            else np.r_[centres - own / 2, centres[-1] + own[-1] / 2]
        )
    shape = tuple(len(each) - 1 for each in edges)
    if _FILLED * math.prod(shape) > len(points):
        return None
    places = np.ravel_multi_index(indices, shape)
    if (repeats := np.bincount(places)[places] > 1).any():
        raise ValueError(f"there are several values at {points[repeats][0].tolist()}")
    array = np.full(shape, np.nan)
    array.ravel()[places] = values
    return array, Place(tuple(edges))


def at_points(
    points: Array, values: NDArray[Any], sizes: Array | None = None
) -> tuple[NDArray[Any], Place]:
    """Arrange the values on a lattice, or else leave them scattered."""
    if not (len(points) and np.isfinite(points).all()):
        raise ValueError("there are no points, or a coordinate is not finite")
    if points.shape[1] == 3 and not np.ptp(points[:, 2]):
        points = points[:, :2]
    return on_lattice(points, values, sizes) or (values, Place(points=points))
