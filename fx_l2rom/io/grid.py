"""A stored field as ParaView wants it: points, cells, and arrays on either."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.field import StoredSpace

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Layer:
    """An array of one or three components, with a row for each cell or else for each point."""

    name: str
    is_cellwise: bool
    values: Array


@dataclass(frozen=True, eq=False)
class Grid:
    """The straight-sided cells of a space's mesh, or a cloud of its nodes if it has none."""

    space: StoredSpace
    shape: str
    points: Array  # (points, 3)
    cells: NDArray[np.int64]  # (cells, corners), in Basix's order

    @classmethod
    def of(cls, space: StoredSpace) -> Grid:
        if space.mesh is None:
            points = space.coordinates
            return cls(space, "point", _in_3d(points), np.arange(len(points))[:, None])
        corners = space.mesh.corners
        if all(part.is_continuous or part.is_cellwise for part in space.parts):
            nodes, cells = np.unique(corners.ravel(), return_inverse=True)
        else:
            # A field that jumps needs each cell to have points of its own.
            nodes, cells = corners.ravel(), np.arange(corners.size)
        points = _in_3d(space.mesh.nodes[nodes])
        return cls(space, space.mesh.shape, points, cells.reshape(corners.shape))

    def layers(self, name: str, entries: Array) -> Iterator[Layer]:
        """Give the arrays that show a field. Those of a mixed one are NAME_0, NAME_1 and so on."""
        parts, start = self.space.parts, 0
        if not parts:
            yield from self._split(name, False, entries.reshape(len(self.points), -1), True)
        for k, part in enumerate(parts):
            end = start + part.nodes * part.size
            values, start = entries[start:end].reshape(part.nodes, part.size)[part.cells], end
            if part.is_cellwise:
                shown = values[:, 0]
            else:
                shown = np.empty((len(self.points), part.size))
                shown[self.cells] = part.weights @ values
            label = f"{name}_{k}" if len(parts) > 1 else name
            # A few numbers, such as the rates of two wells, point nowhere.
            yield from self._split(label, part.is_cellwise, shown, part.nodes > 1)

    def _split(self, name: str, is_cellwise: bool, values: Array, may_point: bool) -> list[Layer]:
        size = values.shape[1]
        if size == 1:
            return [Layer(name, is_cellwise, values)]
        if may_point and size == self.space.coordinates.shape[1]:
            return [Layer(name, is_cellwise, _in_3d(values))]
        return [Layer(f"{name}_{k}", is_cellwise, values[:, [k]]) for k in range(size)]


def _in_3d(vectors: Array) -> Array:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
