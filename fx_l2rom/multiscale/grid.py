"""A box grid laid over the mesh's bounding box.

A block is the set of fine cells whose midpoints lie in one box, so blocks follow holes, corners and
cells that do not line up with the grid. The neighbourhood of a grid node is the blocks around it.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh
from scipy import sparse

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Index, bounding_box

ON_LINE = 1e-9  # in boxes: far above the rounding of coordinates, far below any cell


@dataclass(frozen=True, eq=False)
class Grid:
    """`shape` boxes of `size`, from the corner `low`. Boxes and nodes are numbered in C order."""

    low: Array
    size: Array
    shape: tuple[int, ...]

    @classmethod
    def over(cls, mesh: Mesh, coarse: int | Sequence[int]) -> Grid:
        """Use `coarse` boxes along the longest side, or along each axis if it is a sequence."""
        if mesh.geometry.dim != mesh.topology.dim:
            raise ValueError("a multiscale model on a surface or a curve is not supported")
        low, high = bounding_box(mesh)
        counts = np.atleast_1d(np.asarray(coarse, dtype=object))
        if len(counts) not in (1, len(low)) or not all(
            isinstance(n, int | np.integer) and n > 0 for n in counts
        ):
            raise ValueError(
                f"coarse must be a positive integer or {len(low)} of them, not {coarse}"
            )
        if np.ndim(coarse) == 0:
            counts = np.maximum(1, np.rint(counts[0] * (high - low) / (high - low).max()))
        shape = tuple(int(n) for n in np.broadcast_to(counts, low.shape))
        cells = mesh.topology.index_map(mesh.topology.dim).size_global
        if np.prod(shape, dtype=float) > cells:
            raise ValueError(
                f"the coarse grid {shape} is finer than the mesh of {cells} cells; "
                "use fewer coarse cells, or plain FEM"
            )
        return cls(low, (high - low) / shape, shape)

    @property
    def node_shape(self) -> tuple[int, ...]:
        return tuple(n + 1 for n in self.shape)

    def position(self, points: Array) -> Array:
        """Return `points` (..., 3) in units of boxes, shape (..., dimension)."""
        return (points[..., : len(self.shape)] - self.low) / self.size

    def box(self, positions: Array) -> Index:
        """Return the box that holds each position along each axis; the upper one on a line."""
        return np.clip(np.floor(positions + ON_LINE), 0, np.subtract(self.shape, 1)).astype(
            np.int64
        )

    def number(self, boxes: Index) -> Index:
        return np.ravel_multi_index(tuple(boxes.T), self.shape)

    def around(self, layers: int = 0) -> sparse.csr_array:
        """Return which boxes (columns) lie around each node (rows), with extra `layers` of them."""
        nodes = np.indices(self.node_shape).reshape(len(self.shape), -1).T
        offsets = itertools.product(range(-1 - layers, 1 + layers), repeat=len(self.shape))
        boxes = nodes[:, None] + np.array(list(offsets))
        rows, columns = np.nonzero(((boxes >= 0) & (boxes < self.shape)).all(axis=2))
        entries = (np.ones(len(rows)), (rows, self.number(boxes[rows, columns])))
        return sparse.csr_array(entries, shape=(len(nodes), int(np.prod(self.shape))))


def colour(node: Index) -> int:
    """Number a node by the parity of its indices. Neighbourhoods of one colour do not overlap."""
    return int(np.ravel_multi_index(tuple(node % 2), (2,) * len(node)))


def hats(positions: Array) -> Array:
    """Return the multilinear hats at `positions`, summed by colour; shape (n, 2^dimension)."""
    odd = 1 - np.abs(positions % 2 - 1)
    values = np.ones((len(positions), 1))
    for along in odd.T:
        values = (values[:, :, None] * np.column_stack([1 - along, along])[:, None]).reshape(
            len(positions), 2 * values.shape[1]
        )
    return values
