"""A reduced model's fields on a mesh that is alive, and their way into a file and back.

A file holds values at nodes, in an order that no partition changes. A mixed space is stored field
after field. A field whose dofs are moments, as Raviart–Thomas's, is stored in the discontinuous
Lagrange space that holds it, since its dofs' signs depend on the partition.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI
import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from fx_l2rom.distributed.algebra import Array, apply, from_rows
from fx_l2rom.distributed.dofs import Dofs, Index, bounding_box
from fx_l2rom.distributed.parallel import on_root, total
from fx_l2rom.distributed.subspaces import Subspace, is_real, owned_size, subspaces
from fx_l2rom.fem_io.stored_mesh import (
    check_mesh,
    check_unmoved,
    coincide,
    gather_mesh,
    sorted_on_root,
)
from fx_l2rom.reduced.field import StoredSpace
from fx_l2rom.reduced.mesh import StoredPart

_ZERO_WEIGHT = 1e-12  # what rounding leaves of a basis function at the other nodes
_RECOVERED = 1e-13  # of a column's largest moment: a correction that is rounding alone
_CORRECTIONS = 100  # each gains a digit or more unless cells are close to degenerate


def nodal_space(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return a space of values at nodes that holds a field which is not mixed."""
    if is_real(space) or space.element.interpolation_ident:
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

    @property
    def count(self) -> int:
        return self.nodes.space.dofmap.index_map.size_global

    @property
    def element(self) -> str:
        space, element = self.field.space, self.field.space.ufl_element()
        shape = f" of shape {tuple(map(int, space.value_shape))}" if len(space.value_shape) else ""
        if is_real(space):
            return f"real{shape}"
        degree = element.embedded_superdegree
        kind = "discontinuous " if element.discontinuous else ""
        return f"{kind}{element.family_name} {degree}{shape}"

    @property
    def keys(self) -> Index:
        """The keys of the local nodes."""
        layout = self.nodes.space.dofmap.index_map
        if is_real(self.nodes.space):
            return np.zeros(layout.size_local + layout.num_ghosts, dtype=np.int64)
        return self.nodes.node_keys

    def located(self) -> tuple[Index, Array]:
        """Return the keys and the coordinates of the owned nodes."""
        space, mesh = self.nodes.space, self.nodes.space.mesh
        owned = space.dofmap.index_map.size_local
        if is_real(space):
            points = np.tile(np.mean(bounding_box(mesh), axis=0), (owned, 1))
        else:
            points = space.tabulate_dof_coordinates()[:owned, : mesh.geometry.dim]
        return self.keys[:owned], points.astype(float)

    def gather(self, basis: Array) -> tuple[StoredPart, Array, Array] | None:
        """Give rank 0 the description, the coordinates and the rows of `basis` for this field."""
        space, comm, columns = self.nodes.space, self.nodes.comm, basis.shape[1]
        keys, points = self.located()
        values = _interpolated(basis[self.field.owned], self.field.space, space)
        values = values.reshape(len(keys), self.size, columns)
        keys, points, values = sorted_on_root(comm, keys, [keys, points, values])

        weights = _corner_weights(space)
        used = np.abs(weights).max(axis=0) > 0
        cell_nodes = self.keys[space.dofmap.list[:, used]]
        (cell_nodes,) = sorted_on_root(comm, self.nodes.cell_keys, [cell_nodes])
        if comm.rank:
            return None
        cells = np.searchsorted(keys, cell_nodes).astype(np.int32)
        is_continuous = self.field.space.ufl_element().sobolev_space.name in ("H1", "H2")
        part = StoredPart(
            self.element, len(keys), self.size, is_continuous, cells, weights[:, used]
        )
        return part, points, values.reshape(len(keys) * self.size, columns)

    def scatter(self, saved: Array, rows: Array) -> Array:
        """Return this rank's own entries of the `rows` of all nodes, which lie at `saved`."""
        comm, (keys, points) = self.nodes.comm, self.located()
        places = np.searchsorted(np.sort(np.concatenate(comm.allgather(keys))), keys)
        if not coincide(comm, points, saved[places]):
            check_unmoved(comm, points, saved, "space")
            raise ValueError("the problem's space has its nodes, but on other cells")
        values = rows[(places[:, None] * self.size + np.arange(self.size)).ravel()]
        return _recovered(values, self.nodes.space, self.field.space)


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

    def nodal(self, basis: Array) -> tuple[LiveSpace, Array]:
        if all(part.nodes.space is part.field.space for part in self._parts):
            return self, basis
        elements = [part.nodes.space.ufl_element() for part in self._parts]
        element = basix.ufl.mixed_element(elements) if len(elements) > 1 else elements[0]
        space = fem.functionspace(self.space.mesh, element)
        values = np.empty((owned_size(space), basis.shape[1]))
        for part, twin in zip(self._parts, subspaces(space), strict=True):
            values[twin.owned] = _interpolated(
                basis[part.field.owned], part.field.space, twin.space
            )
        return LiveSpace(all_dofs(space)), values

    def gather(self, basis: Array) -> tuple[StoredSpace, Array] | None:
        """Collect a few fields on rank 0 to be written."""
        mesh = gather_mesh(self.space.mesh, self.dofs.cell_keys)
        pieces = [piece for part in self._parts if (piece := part.gather(basis))]
        if mesh is None:
            return None
        parts, points, rows = zip(*pieces, strict=True)
        if len(parts) == 1:
            return StoredSpace(points[0], parts[0].size, None, mesh, parts), rows[0]
        entries = [np.repeat(x, part.size, axis=0) for part, x in zip(parts, points, strict=True)]
        components = [np.tile(p.field.first + np.arange(p.size), p.count) for p in self._parts]
        space = StoredSpace(np.vstack(entries), 1, np.concatenate(components), mesh, parts)
        return space, np.vstack(rows)

    def scatter(self, stored: StoredSpace, basis: Array) -> Array:
        """Invert `gather`, or raise on all ranks a ValueError that says how the spaces differ."""
        self._check(stored)
        own, start = np.empty((owned_size(self.space), basis.shape[1])), 0
        for part in self._parts:
            end, block = start + part.count * part.size, stored.block_size
            points = stored.coordinates[start // block : end // block : part.size // block]
            own[part.field.owned], start = part.scatter(points, basis[start:end]), end
        return own

    def on_root(self, action: Callable[[], None]) -> None:
        on_root(self._comm, action)

    @property
    def size(self) -> int:
        return self.space.dofmap.index_map.size_global * self.space.dofmap.index_map_bs

    def total(self, local: Array) -> Array:
        return total(self._comm, local)

    def joined(self, own: Array) -> Array:
        return np.concatenate(self._comm.allgather(own))

    def product(self, rows: Any) -> Callable[[Array], Array]:
        return partial(apply, from_rows(self._comm, rows))

    def _check(self, stored: StoredSpace) -> None:
        # Format 1 knows neither mesh nor element, so only the sizes and the nodes can tell.
        if stored.mesh is not None:
            check_mesh(self.space.mesh, self.dofs.cell_keys, stored.mesh)
            saved, live = (" × ".join(p.element for p in ps) for ps in (stored.parts, self._parts))
            if saved != live:
                raise ValueError(f"its element is {saved}, and the problem's is {live}")
        words = "{:,} dofs in blocks of {}, in {}D".format
        count, dimension = stored.coordinates.shape
        saved = words(count * stored.block_size, stored.block_size, dimension)
        block = self._parts[0].size if len(self._parts) == 1 else 1
        live = words(
            sum(p.count * p.size for p in self._parts), block, self.space.mesh.geometry.dim
        )
        if saved != live:
            raise ValueError(f"its space has {saved}, and the problem's has {live}")

    @property
    def _comm(self) -> MPI.Comm:
        return self.dofs.comm

    @cached_property
    def _parts(self) -> list[_Part]:
        parts = []
        for field in subspaces(self.space):
            space = nodal_space(field.space)
            parts.append(_Part(field, self.dofs if space is self.space else all_dofs(space)))
        return parts


def all_dofs(space: fem.FunctionSpace) -> Dofs:
    """Return the `Dofs` in which every entry is free."""
    return Dofs(space, np.ones(owned_size(space), dtype=bool))


def _corner_weights(space: fem.FunctionSpace) -> Array:
    """Return the values (corners, nodes) of a nodal space's basis at a cell's corners."""
    corners = basix.geometry(space.mesh.basix_cell())
    if is_real(space):
        return np.ones((len(corners), 1))
    weights = space.element.basix_element.tabulate(0, corners)[0, :, :, 0]
    return np.where(np.abs(weights - weights.round()) < _ZERO_WEIGHT, weights.round(), weights)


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


def _recovered(values: Array, nodal: fem.FunctionSpace, space: fem.FunctionSpace) -> Array:
    """Return the columns in `space` that have these `values` in `nodal`.

    On cells that are not affine, a Piola-mapped field is no polynomial. Interpolation then only
    comes close to the way back, and is repeated on what it has missed.
    """
    if space is nodal:
        return values

    def largest(columns: Array) -> Array:
        return np.max(space.mesh.comm.allgather(np.abs(columns).max(axis=0, initial=0.0)), axis=0)

    columns, previous = _interpolated(values, nodal, space), np.inf
    sizes = np.maximum(largest(columns), np.finfo(float).tiny)
    for _ in range(_CORRECTIONS):
        correction = _interpolated(values - _interpolated(columns, space, nodal), nodal, space)
        columns += correction
        change = (largest(correction) / sizes).max(initial=0.0)
        # In map coordinates the Jacobians have fewer digits, and the corrections stall sooner.
        if change < _RECOVERED or previous <= change < np.sqrt(_RECOVERED):
            return columns
        previous = change
    raise ValueError("the cells are too distorted to recover its moments from values at nodes")
