"""A reduced model's fields on a mesh that is alive, and their way into a file and back.

A file holds values at nodes, in an order that no partition changes. A mixed space is stored field
after field. A field whose dofs are moments, as Raviart–Thomas's, is stored in the discontinuous
Lagrange space that holds it, since its dofs' signs depend on the partition.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI
import numpy as np
from dolfinx import fem

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Dofs, Index, bounding_box
from fx_l2rom.distributed.parallel import on_root
from fx_l2rom.distributed.subspaces import (
    Subspace,
    is_lagrange,
    is_real,
    owned_size,
    subspaces,
)
from fx_l2rom.reduced.field import StoredSpace


def nodal_space(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return a space of values at nodes that holds a field which is not mixed."""
    if is_lagrange(space) or is_real(space):
        return space
    degree = space.ufl_element().embedded_superdegree
    return fem.functionspace(space.mesh, ("DG", degree, tuple(space.value_shape)))


@dataclass(frozen=True, eq=False)
class _Part:
    """One field of the space, and the nodes at which it is stored."""

    field: Subspace
    nodes: Dofs

    @property
    def size(self) -> int:
        return self.nodes.space.dofmap.index_map_bs

    def located(self) -> tuple[Index, Array]:
        """Return the keys and the coordinates of the owned nodes."""
        space, mesh = self.nodes.space, self.nodes.space.mesh
        owned = space.dofmap.index_map.size_local
        if is_real(space):
            return np.arange(owned), np.tile(np.mean(bounding_box(mesh), axis=0), (owned, 1))
        points = space.tabulate_dof_coordinates()[:owned, : mesh.geometry.dim]
        return self.nodes.node_keys[:owned], points


@dataclass(frozen=True, eq=False)
class LiveSpace:
    """The `FieldSpace` of a function space. Rows are this rank's own entries."""

    dofs: Dofs
    is_loaded: bool = False

    @property
    def ranks(self) -> int:
        return self._comm.size

    @property
    def space(self) -> fem.FunctionSpace:
        return self.dofs.space

    def wrap(self, values: Array) -> fem.Function:
        return self.dofs.wrap(values)

    def gather(self, basis: Array) -> tuple[StoredSpace, Array] | None:
        """Collect a few fields on rank 0 to be written."""
        pieces = []
        for part in self._parts:
            keys, points = part.located()
            values = _interpolated(basis[part.field.owned], part.field.space, part.nodes.space)
            shares = self._comm.gather(
                (keys, points, values.reshape(len(keys), part.size, basis.shape[1]))
            )
            if shares is not None:
                keys, points, values = (np.concatenate(each) for each in zip(*shares, strict=True))
                order = np.argsort(keys)
                pieces.append(
                    (points[order], values[order].reshape(len(keys) * part.size, basis.shape[1]))
                )
        if not pieces:
            return None
        return self._stored([x for x, _ in pieces]), np.vstack([rows for _, rows in pieces])

    def on_root(self, action: Callable[[], None]) -> None:
        on_root(self._comm, action)

    def _stored(self, points: list[Array]) -> StoredSpace:
        if len(points) == 1:
            return StoredSpace(points[0], self._parts[0].size)
        pairs = list(zip(self._parts, points, strict=True))
        return StoredSpace(
            np.vstack([np.repeat(each, part.size, axis=0) for part, each in pairs]),
            1,
            np.concatenate([np.tile(p.field.first + np.arange(p.size), len(x)) for p, x in pairs]),
        )

    @property
    def _comm(self) -> MPI.Comm:
        return self.dofs.comm

    @cached_property
    def _parts(self) -> list[_Part]:
        parts = []
        for field in subspaces(self.space):
            space = nodal_space(field.space)
            everywhere = Dofs(space, np.ones(owned_size(space), dtype=bool))
            parts.append(_Part(field, self.dofs if space is self.space else everywhere))
        return parts


def _interpolated(columns: Array, source: fem.FunctionSpace, target: fem.FunctionSpace) -> Array:
    if target is source:
        return columns
    given, wanted = fem.Function(source), fem.Function(target)
    images = np.empty((owned_size(target), columns.shape[1]))
    for column, image in zip(columns.T, images.T, strict=True):
        given.x.array[: len(column)] = column
        given.x.scatter_forward()
        wanted.interpolate(given)
        image[:] = wanted.x.array[: len(image)]
    return images
