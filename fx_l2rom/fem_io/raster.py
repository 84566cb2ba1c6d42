"""Functions sampled on a small grid of pixels. Each rank fills in the pixels of its own cells."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh, create_geometry
from numpy.typing import NDArray

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Index, bounding_box
from fx_l2rom.distributed.parallel import collective, total

# Pixels sit a little off centre, and so off the faces of regular meshes, where a piecewise
# constant has two values and the partition would choose between them.
_OFFSETS = 0.5 + 1e-3 * np.sqrt([2.0, 3.0, 5.0])
_REACH = 1e-8  # the share of the mesh's size by which a pixel may miss its cell


@dataclass(frozen=True, eq=False)
class Raster:
    """Pixels over a mesh's bounding box, in the plane of two axes; its methods are collective.

    An image has shape (rows, columns, components), with row 0 lowest, and NaN where it shows
    nothing. Every rank gets the same one.
    """

    mesh: Mesh
    axes: tuple[int, int]  # those along a row and along a column
    box: Array  # (2, 3): the lowest and the highest corner
    shape: tuple[int, int]
    pixels: Index  # the flat numbers of this rank's pixels
    points: Array  # (pixels, 3)
    cells: NDArray[np.int32]

    def sample(self, function: fem.Function) -> Array:
        """Return the values at the pixels. In 3D the plane cuts through the middle of the box."""
        space = function.function_space
        with collective(self.mesh.comm):
            if space.ufl_element().embedded_superdegree == 0:
                values = _by_node(function)[space.dofmap.list[self.cells, 0]]
            else:
                values = function.eval(self.points, self.cells)
        return self._mean(self.pixels, values.reshape(-1, space.value_size))

    def project(self, function: fem.Function, entries: NDArray[np.bool_]) -> Array:
        """Return the mean of the nodal values in or behind each pixel, of the owned `entries`.

        This shows what `sample` would miss, such as a function that lives on the boundary.
        """
        space = function.function_space
        nodes = np.flatnonzero(entries.reshape(-1, space.value_size).any(axis=1))
        low, high = self.box[:, self.axes]
        places = space.tabulate_dof_coordinates()[nodes][:, self.axes] - low
        counts = np.array(self.shape[::-1])
        steps = places / np.where(high > low, high - low, 1) * counts + _OFFSETS[:2] - 0.5
        columns, rows = np.clip(steps.astype(np.int64), 0, counts - 1).T
        return self._mean(rows * counts[0] + columns, _by_node(function)[nodes])

    def _mean(self, pixels: Index, values: Array) -> Array:
        sums = np.zeros((self.shape[0] * self.shape[1], 1 + values.shape[1]))
        np.add.at(sums, pixels, np.column_stack([np.ones(len(pixels)), values]))
        sums = total(self.mesh.comm, sums).reshape(*self.shape, -1)
        return sums[..., 1:] / np.where(sums[..., :1] > 0, sums[..., :1], np.nan)


def rasters(mesh: Mesh, pixels: int) -> list[Raster]:
    """Return one plane of at most `pixels` a side for a flat mesh, and three for one in 3D."""
    box = np.pad(bounding_box(mesh), ((0, 0), (0, 3 - mesh.geometry.dim)))
    lengths = box[1] - box[0]
    spanned = np.flatnonzero(lengths).tolist()
    planes = [(0, 1), (0, 2), (1, 2)]
    if len(spanned) < 3:
        planes = [next(plane for plane in planes if set(spanned) <= set(plane))]
    owned = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    tree = geometry.bb_tree(mesh, mesh.topology.dim, entities=owned)

    result = []
    for across, up in planes:
        # A thin domain is drawn stretched, so its short side keeps a fair share of pixels.
        longest = max(lengths[across], lengths[up])
        columns, rows = (
            round(pixels * max(lengths[axis] / longest, 0.4)) if lengths[axis] else 1
            for axis in (across, up)
        )
        shares = np.tile(0.5 + (_OFFSETS - 0.5) / pixels, (rows, columns, 1))
        shares[..., across] = (np.arange(columns) + _OFFSETS[across]) / columns
        shares[..., up] = (np.arange(rows)[:, None] + _OFFSETS[up]) / rows
        points = box[0] + shares.reshape(-1, 3) * lengths
        found, cells = _locate(mesh, tree, points, lengths.max())
        result.append(Raster(mesh, (across, up), box, (rows, columns), found, points[found], cells))
    return result


def _locate(
    mesh: Mesh, tree: geometry.BoundingBoxTree, points: Array, size: float
) -> tuple[Index, NDArray[np.int32]]:
    """Return the points that lie in this rank's cells, and those cells; `size` is the mesh's."""
    candidates = geometry.compute_collisions_points(tree, points)
    cells = candidates.array
    pixels = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    # DOLFINx measures distances to an absolute tolerance, which loses pixels of a tiny domain.
    scale = 2.0 ** -round(np.log2(size))  # a power of 2, which rounds nothing
    distances = geometry.squared_distance(
        _scaled(mesh, scale), mesh.topology.dim, cells, scale * points[pixels]
    )
    nearest = np.full(len(points), _REACH**2)
    np.minimum.at(nearest, pixels, distances)
    mesh.comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MIN)
    is_hit = distances <= nearest[pixels]
    found, first = np.unique(pixels[is_hit], return_index=True)
    return found, cells[is_hit][first]


def _scaled(mesh: Mesh, factor: float) -> Mesh:
    """Return a mesh with the same topology and coordinates of its own, times `factor`."""
    old = mesh.geometry
    x = factor * old.x[:, : old.dim]
    new = create_geometry(
        old.index_map(), old.dofmaps[0], old.cmaps[0], x, old.input_global_indices
    )
    # DOLFINx has no Python constructor for a mesh from its two parts.
    return Mesh(type(mesh._cpp_object)(mesh.comm, mesh.topology._cpp_object, new._cpp_object), None)


def _by_node(function: fem.Function) -> Array:
    return function.x.array.reshape(-1, function.function_space.value_size)
