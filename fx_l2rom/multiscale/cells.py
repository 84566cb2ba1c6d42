"""Sharing the neighbourhoods among the ranks, and sending each rank the cells that it needs."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray
from scipy import sparse

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Dofs, Index, largest_at_nodes, with_ghosts
from fx_l2rom.distributed.parallel import exchange, first_of, total
from fx_l2rom.multiscale.grid import ON_LINE, Grid

OVERSAMPLING = 0.25  # in boxes


@dataclass(frozen=True, eq=False)
class Region:
    """Some of a rank's cells. An entry is one component at one node."""

    cells: Index
    nodes: Index  # into the rank's nodes
    connectivity: Index  # (cells, nodes of a cell), into `nodes`
    is_inner: NDArray[np.bool_]  # all cells at the node are in the region

    def assemble(self, matrices: Array) -> sparse.csr_array:
        """Sum this region's element `matrices`, with natural conditions all round."""
        size = matrices.shape[-1] // self.connectivity.shape[1]
        entries = (self.connectivity[:, :, None] * size + np.arange(size)).reshape(
            len(self.cells), -1
        )
        entries = entries.astype(np.int32)
        width, order = entries.shape[1], len(self.nodes) * size
        places = (np.repeat(entries, width, axis=1).ravel(), np.tile(entries, width).ravel())
        return sparse.csr_array((matrices.ravel(), places), shape=(order, order))


@dataclass(frozen=True, eq=False)
class Cells:
    """The fine data of one rank's neighbourhoods, in an order that no partition changes."""

    grid: Grid
    owned: Index  # the numbers of this rank's grid nodes
    reach: sparse.csr_array  # the boxes held for each grid node
    starts: Index  # where each box's cells begin
    connectivity: Index  # (cells, nodes of a cell)
    midpoints: Array  # (cells, dimension), in boxes
    matrices: Array  # (cells, references, n, n)
    keys: Index  # (nodes,)
    positions: Array  # (nodes, dimension), in boxes; a node between blocks is moved onto the line
    valences: Index  # (nodes,): the number of the mesh's cells at it
    rows: Index  # (nodes, components): the global number of the unknown, or −1
    lifts: Array  # (nodes, components, terms): the Dirichlet values

    @property
    def components(self) -> int:
        return self.rows.shape[1]

    def region(self, cells: Index) -> Region:
        nodes, connectivity = np.unique(self.connectivity[cells], return_inverse=True)
        is_inner = np.bincount(connectivity.ravel()) == self.valences[nodes]
        return Region(cells, nodes, connectivity.reshape(len(cells), -1), is_inner)

    def around(self, node: int, margin: float = 0.0) -> Index:
        """Return the cells of a grid node's neighbourhood, widened by `margin` boxes."""
        boxes = self.reach.indices[self.reach.indptr[node] : self.reach.indptr[node + 1]]
        cells = np.concatenate([np.arange(self.starts[box], self.starts[box + 1]) for box in boxes])
        offsets = self.midpoints[cells] + ON_LINE - np.unravel_index(node, self.grid.node_shape)
        return cells[((offsets >= -1 - margin) & (offsets < 1 + margin)).all(axis=1)]


def distribute(
    states: Dofs, grid: Grid, matrices: Array, lifts: Array, *, oversampled: bool
) -> Cells:
    """Give each rank a run of grid nodes of about equal work, with the cells around them."""
    comm, space = states.comm, states.space
    nodes, size = space.dofmap.list, space.dofmap.index_map_bs
    geometry = space.mesh.geometry
    midpoints = grid.position(geometry.x[geometry.dofmaps[0]].mean(axis=1))
    boxes = grid.box(midpoints)
    count = len(matrices)
    numbers = grid.number(boxes[:count])

    work = grid.around() @ total(comm, np.bincount(numbers, minlength=int(np.prod(grid.shape))))
    owners = ((np.cumsum(work) - work / 2) * comm.size / work.sum()).astype(np.int64)
    active = np.flatnonzero(work)
    ownership = sparse.csr_array(
        (np.ones(len(active)), (active, owners[active])), shape=(len(work), comm.size)
    )
    reach = grid.around(layers=int(oversampled))
    sent, ranks = sparse.csr_array(reach.T @ ownership)[numbers].nonzero()

    first = first_of(comm, len(states.indices))
    rows = np.where(states.free, first + np.cumsum(states.free) - 1, -1)
    values = np.array([with_ghosts(space, lift) for lift in lifts]).T
    at_nodes = [
        states.node_keys,
        _snapped(space, grid, boxes),
        _valences(space, count),
        with_ghosts(space, rows).reshape(-1, size),
        values.reshape(len(states.node_keys), size, len(lifts)),
    ]
    needed, to = np.divmod(
        np.unique(nodes[sent].astype(np.int64) * comm.size + ranks[:, None]), comm.size
    )
    at_nodes = exchange(comm, to, needed, at_nodes)
    keys, once = np.unique(at_nodes[0], return_index=True)

    at_cells = [numbers, states.cell_keys, states.node_keys[nodes], midpoints, matrices]
    numbers, labels, corners, midpoints, matrices = exchange(comm, ranks, sent, at_cells)
    order = np.lexsort((labels, numbers))
    return Cells(
        grid,
        active[owners[active] == comm.rank],
        reach,
        np.searchsorted(numbers[order], np.arange(reach.shape[1] + 1)),
        np.searchsorted(keys, corners[order]),
        midpoints[order],
        matrices[order],
        *(array[once] for array in at_nodes),
    )


def _snapped(space: fem.FunctionSpace, grid: Grid, boxes: Index) -> Array:
    """Move each node into all the boxes of its cells, so that hats end where neighbourhoods do."""
    upper = np.column_stack([largest_at_nodes(space, along[:, None]) for along in boxes.T])
    lower = np.column_stack([-largest_at_nodes(space, -along[:, None]) for along in boxes.T])
    if space.mesh.comm.allreduce(bool((upper - lower > 1).any()), op=MPI.LOR):
        raise ValueError(
            f"the coarse grid {grid.shape} is finer than some of the mesh's cells; "
            "use fewer coarse cells, or plain FEM"
        )
    positions = np.clip(grid.position(space.tabulate_dof_coordinates()), upper, lower + 1)
    return np.where(np.abs(positions - np.rint(positions)) < ON_LINE, np.rint(positions), positions)


def _valences(space: fem.FunctionSpace, owned_cells: int) -> Index:
    counts = la.vector(space.dofmap.index_map)
    counts.array[:] = np.bincount(
        space.dofmap.list[:owned_cells].ravel(), minlength=len(counts.array)
    )
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return counts.array.astype(np.int64)
