"""Where a factor is sampled for interpolation: points of the reference cell, and a mask by cell.

A region is None for the whole mesh, rows (cell), or rows (cell, facet of it).
"""

from __future__ import annotations

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.problem.measures import Rows

Mask = NDArray[np.bool_]

# Gauss points of this degree lie between the nodes of every space that is tried.
_TEST_DEGREE = 5


@dataclass(frozen=True, eq=False)
class Nodes:
    """A discontinuous space, sorted cells, and which of their nodes lie in the region."""

    space: fem.FunctionSpace
    cells: Rows
    used: Mask


def nodes_on(mesh: Mesh, region: Rows | None, degree: int) -> Nodes:
    """Return the nodes of this degree that decide a function's values on the region."""
    space = fem.functionspace(mesh, ("DG", degree))
    if region is None or region.shape[1] == 1:
        cells = _cells(mesh, region)
        return Nodes(space, cells, np.ones((len(cells), space.dofmap.list.shape[1]), dtype=bool))
    # The continuous twin has the same nodes. It also finds the cells that touch the facets in a
    # corner only, from which a Dirichlet value may be read just as well.
    twin = fem.functionspace(mesh, ("Lagrange", degree))
    closures = np.array(twin.element.basix_element.entity_closure_dofs[mesh.topology.dim - 1])
    marks = fem.Function(twin).x
    marks.array[twin.dofmap.list[region[:, :1], closures[region[:, 1]]]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    used = marks.array[twin.dofmap.list] > 0
    cells = np.flatnonzero(used.any(axis=1)).astype(np.int32)
    return Nodes(space, cells, used[cells])


def points_between(mesh: Mesh, region: Rows | None) -> tuple[Array, Rows, Mask]:
    """Return reference points that are no nodes, sorted cells, and which lie in the region."""
    kind, dim, cells = mesh.basix_cell(), mesh.topology.dim, _cells(mesh, region)
    if region is None or region.shape[1] == 1:
        points = np.asarray(basix.make_quadrature(kind, _TEST_DEGREE)[0])
        return points, cells, np.ones((len(cells), len(points)), dtype=bool)
    facet = basix.cell.subentity_types(kind)[dim - 1][0]
    local = basix.make_quadrature(facet, _TEST_DEGREE)[0] if dim > 1 else np.empty((1, 0))
    corners = np.asarray(basix.geometry(kind))[np.array(basix.topology(kind)[dim - 1])]
    points = corners[:, :1] + local @ (corners[:, 1:dim] - corners[:, :1])
    used = np.zeros((len(cells), len(corners)), dtype=bool)
    used[np.searchsorted(cells, region[:, 0]), region[:, 1]] = True
    return points.reshape(-1, dim), cells, used.repeat(points.shape[1], axis=1)


def _cells(mesh: Mesh, region: Rows | None) -> Rows:
    if region is not None:
        return np.unique(region[:, 0])
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    return np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
