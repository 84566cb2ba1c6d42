"""The unknowns of a function space, and names for them that no partition changes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.parallel import exchange, first_of

Index = NDArray[np.int64]

_SAMPLES = 256  # for each rank; the shares that they mark out then vary by about 1/√256


@dataclass(frozen=True, eq=False)
class Dofs:
    """The owned entries of `space` that are unknowns, which `free` marks."""

    space: fem.FunctionSpace
    free: NDArray[np.bool_]

    @property
    def comm(self) -> MPI.Comm:
        return self.space.mesh.comm

    @cached_property
    def indices(self) -> Index:
        """The unknowns' global numbers in `space`."""
        start = self.space.dofmap.index_map.local_range[0] * self.space.dofmap.index_map_bs
        return start + np.flatnonzero(self.free)

    @cached_property
    def index_set(self) -> PETSc.IS:
        return PETSc.IS().createGeneral(self.indices.astype(PETSc.IntType), comm=self.comm)

    @cached_property
    def cell_keys(self) -> Index:
        """A number for each owned cell: its place when all cells are sorted by their midpoints."""
        mesh, comm = self.space.mesh, self.comm
        low, high = bounding_box(mesh)
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        midpoints = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], : len(low)].mean(axis=1)
        # The odd offset keeps round coordinates away from the steps, where rounding would show.
        steps = ((midpoints - low) / (high - low).max() * 2**32 + 0.382).astype(np.int64)
        return _places(comm, _packed(steps))

    @cached_property
    def node_keys(self) -> Index:
        """A number for each local node, from the key of a cell that holds it."""
        slots = np.full(self.space.dofmap.list.shape, -1)
        count = slots.shape[1]
        slots[: len(self.cell_keys)] = self.cell_keys[:, None] * count + np.arange(count)
        return largest_at_nodes(self.space, slots).astype(np.int64)

    @cached_property
    def keys(self) -> Index:
        """A number for each unknown that is the same on any number of ranks."""
        size = self.space.dofmap.index_map_bs
        entries = (self.node_keys[:, None] * size + np.arange(size)).ravel()
        return entries[: len(self.free)][self.free]

    def embed(self, unknowns: Array) -> Array:
        """Extend a vector or columns by zero to all owned entries."""
        values = np.zeros((len(self.free), *unknowns.shape[1:]), order="F")
        values[self.free] = unknowns
        return values

    def wrap(self, values: Array) -> fem.Function:
        """Make a function of the owned entries `values`."""
        function = fem.Function(self.space)
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
        return function


def _packed(steps: Index) -> NDArray[np.complex128]:
    """Turn rows of up to three 33-bit integers into numbers that sort as the rows do.

    NumPy orders complex numbers by their real and then their imaginary part, 53 exact bits each.
    """
    x, y, z = np.pad(steps, ((0, 0), (0, 3 - steps.shape[1]))).T
    return ((x << 17) + (y >> 16)) + 1j * (((y & 0xFFFF) << 33) + z)


def _places(comm: MPI.Comm, values: NDArray[Any]) -> Index:
    """Return the place of each of this rank's `values` among those of all ranks, sorted."""
    count = len(values)
    # Quantiles of a sample give each rank a like share, however the values cluster.
    drawn = -(-count * _SAMPLES * comm.size // comm.allreduce(count))
    chosen = np.random.default_rng(comm.rank).choice(count, min(count, drawn), replace=False)
    sample = np.sort(np.concatenate(comm.allgather(values[chosen])))
    sorters = np.searchsorted(
        sample[np.arange(1, comm.size) * len(sample) // comm.size], values, "right"
    )
    senders, items = np.full(count, comm.rank), np.arange(count)
    values, senders, items = exchange(comm, sorters, items, [values, senders, items])
    places = _inverted(np.argsort(values, kind="stable")) + first_of(comm, len(values))
    places, items = exchange(comm, senders, np.arange(len(items)), [places, items])
    return places[_inverted(items)]


def _inverted(permutation: Index) -> Index:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def largest_at_nodes(space: fem.FunctionSpace, values: NDArray[Any]) -> Array:
    """Return, for each local node, the largest of the cells' `values` (cells, 1 or nodes) at it."""
    nodes, layout = space.dofmap.list, space.dofmap.index_map
    largest = np.full(layout.size_local + layout.num_ghosts, -np.inf)
    np.maximum.at(
        largest, nodes.ravel(), np.broadcast_to(values, nodes.shape).ravel().astype(float)
    )
    size, ghosts = (layout.size_local, layout.size_global), layout.ghosts.astype(PETSc.IntType)
    vector = PETSc.Vec().createGhostWithArray(ghosts, largest, size=size, comm=space.mesh.comm)
    vector.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
    vector.ghostUpdate(PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.FORWARD)
    vector.destroy()
    return largest


def with_ghosts(space: fem.FunctionSpace, owned: NDArray[Any]) -> NDArray[Any]:
    """Append to the `owned` entries of a vector its ghost entries."""
    vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    vector.array[: len(owned)] = owned
    vector.scatter_forward()
    return vector.array.astype(owned.dtype)


def bounding_box(mesh: Mesh) -> tuple[Array, Array]:
    """Return the lowest and the highest corner of the whole mesh."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    low = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    return low, np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)


def noise(keys: Index, seed: int = 0) -> Array:
    """Hash `keys` to numbers that look uniform on (−1, 1), by the SplitMix64 finaliser."""
    state = (keys.astype(np.uint64) + np.uint64(1 + (seed << 40))) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**52 - 1.0
