"""Sharing the neighbourhoods among the ranks, and sending each rank the cells that it needs.

The mesh's own partition cuts through neighbourhoods. So each rank is given a run of grid nodes, and
a copy of every fine cell in the boxes around them. After that, local problems need no messages.

      +-------+-------+-------+      +  a grid node (a corner of the coarse boxes)
      | . . . | . . . |       |      O  a grid node of this rank, in `Cells.owned`
      | . . . | . . . |       |      .  a fine cell that this rank holds
      +-------O-------+-------+
      | : : : | : : : |       |      :  the same, and in the neighbourhood of the lower O,
      | : : : | : : : |       |         which `Cells.around` lists and a `Region` numbers
      +-------O-------+-------+
      | : : : | : : : |       |      With oversampling a rank also holds the next layer of
      | : : : | : : : |       |      boxes. `Cells.boxes` lists those held for each grid node.
      +-------+-------+-------+

`Cells` is two tables. The cells are sorted by box and then by key, and the fine nodes by key. A key
is a number that depends on position alone, so a local matrix has the same order on any ranks.

                     one row a cell                          one row a fine node
                     matrices  midpoints  connectivity       keys  positions  valences  rows  lifts
    starts[0] -> 0   [ ... ]   [ ... ]    0 1 3 4 ---+   0    ...
                 1   [ ... ]   [ ... ]    1 2 4 5    |   :
    starts[1] -> 2   [ ... ]   [ ... ]    3 4 6 7    +-> 4    ...

A "node" is a fine one, where the state has a value, unless it is called a grid node. An "entry" is
one component of the state at one node. A "reference" is a parameter value of `references.py`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

from mpi4py import MPI
import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray
from scipy import sparse

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Dofs, Index, largest_at_nodes, with_ghosts
from fx_l2rom.distributed.parallel import exchange, first_of, total
from fx_l2rom.multiscale.grid import ON_LINE, Grid

OVERSAMPLING = 0.25  # in boxes: how far a widened neighbourhood reaches into the next layer


@dataclass(frozen=True, eq=False)
class Region:
    """Some of a rank's cells, with their nodes numbered from 0."""

    cells: Index  # rows of the table of cells
    nodes: Index  # rows of the table of nodes
    connectivity: Index  # (cells, nodes of a cell), as places in `nodes`
    is_inner: NDArray[np.bool_]  # (nodes,): all the mesh's cells at the node are in the region

    def assemble(self, matrices: Array) -> sparse.csr_array:
        """Sum this region's element `matrices`, with natural conditions all round."""
        corners = self.connectivity.shape[1]
        pointers, columns, places = _pattern(
            self.connectivity.tobytes(), corners, matrices.shape[-1] // corners
        )
        order = len(pointers) - 1
        entries = np.bincount(places, matrices.ravel())
        return sparse.csr_array((entries, columns.copy(), pointers.copy()), shape=(order, order))


@lru_cache(maxsize=4)
def _pattern(connectivity: bytes, corners: int, components: int) -> tuple[Index, Index, Index]:
    """Return a CSR pattern, and the place in it of each number in the element matrices.

    On a regular mesh, one region after another has the same connectivity.
    """
    nodes = np.frombuffer(connectivity, dtype=np.int64).reshape(-1, corners)
    entries = (nodes[:, :, None] * components + np.arange(components)).reshape(len(nodes), -1)
    order = entries.max() + 1
    pairs = (entries[:, :, None] * order + entries[:, None, :]).ravel()
    distinct, places = np.unique(pairs, return_inverse=True)
    pointers = np.searchsorted(distinct, order * np.arange(order + 1))
    return pointers.astype(np.int32), (distinct % order).astype(np.int32), places


@dataclass(frozen=True, eq=False)
class Cells:
    """The fine cells and nodes of one rank's neighbourhoods. Lengths are in units of boxes."""

    grid: Grid
    owned: Index  # the numbers of this rank's grid nodes
    boxes: sparse.csr_array  # (grid nodes, boxes): those that a grid node's local problems need
    starts: Index  # (boxes + 1,): the row at which each box's cells begin
    connectivity: Index  # (cells, nodes of a cell): rows of the table of nodes
    midpoints: Array  # (cells, dimension)
    matrices: Array  # (cells, references, entries of a cell, entries of a cell): the stiffness
    keys: Index  # (nodes,)
    positions: Array  # (nodes, dimension); a node between the cells of two boxes is on their line
    valences: Index  # (nodes,): how many cells of the whole mesh meet there
    rows: Index  # (nodes, components): the row in the fine matrices, or −1 for a Dirichlet value
    lifts: Array  # (nodes, components, terms): the Dirichlet values
    is_steered: NDArray[np.bool_]  # (nodes, components): a Dirichlet control sets the value freely

    @property
    def components(self) -> int:
        return self.rows.shape[1]

    def region(self, cells: Index) -> Region:
        """Number the nodes of these rows of the table of cells."""
        corners = self.connectivity.take(cells, axis=0)
        first = corners.min()
        counts = np.bincount((corners - first).ravel())
        nodes = np.flatnonzero(counts)
        is_inner = counts[nodes] == self.valences[first + nodes]
        places = np.empty(len(counts), dtype=np.int64)
        places[nodes] = np.arange(len(nodes))
        return Region(cells, first + nodes, places[corners - first], is_inner)

    def around(self, node: int, margin: float = 0.0) -> Index:
        """Return the cells of a grid node's neighbourhood, widened by `margin` boxes."""
        boxes = self.boxes.indices[self.boxes.indptr[node] : self.boxes.indptr[node + 1]]
        cells = np.concatenate([np.arange(self.starts[box], self.starts[box + 1]) for box in boxes])
        is_within = np.ones(len(cells), dtype=bool)
        for axis, centre in enumerate(np.unravel_index(node, self.grid.node_shape)):
            offsets = self.midpoints[cells, axis] + ON_LINE - centre
            is_within &= (offsets >= -1 - margin) & (offsets < 1 + margin)
        return cells[is_within]


def distribute(
    states: Dofs,
    grid: Grid,
    matrices: Array,
    lifts: Array,
    is_steered: NDArray[np.bool_],
    *,
    oversampled: bool,
) -> Cells:
    """Give each rank a run of grid nodes of about equal work, with the cells around them."""
    comm, space = states.comm, states.space
    nodes, size = space.dofmap.list, space.dofmap.index_map_bs
    geometry = space.mesh.geometry
    midpoints = grid.position(geometry.x[geometry.dofmaps[0]].mean(axis=1))
    boxes = grid.box(midpoints)
    count = len(matrices)
    numbers = grid.number(boxes[:count])

    # A grid node's work is the number of its cells. The ranks cut the running total evenly.
    work = grid.around() @ total(comm, np.bincount(numbers, minlength=int(np.prod(grid.shape))))
    owners = ((np.cumsum(work) - work / 2) * comm.size / work.sum()).astype(np.int64)
    active = np.flatnonzero(work)
    ownership = sparse.csr_array(
        (np.ones(len(active)), (active, owners[active])), shape=(len(work), comm.size)
    )
    needs = grid.around(layers=int(oversampled))
    # Cell sent[i] goes to ranks[i]: to every rank with a grid node that needs the cell's box.
    sent, ranks = sparse.csr_array(needs.T @ ownership)[numbers].nonzero()

    first = first_of(comm, len(states.indices))
    rows = np.where(states.free, first + np.cumsum(states.free) - 1, -1)
    values = np.array([with_ghosts(space, lift) for lift in lifts]).T
    at_nodes = [
        states.node_keys,
        _positions(space, grid, boxes),
        _valences(space, count),
        with_ghosts(space, rows).reshape(-1, size),
        values.reshape(len(states.node_keys), size, len(lifts)),
        with_ghosts(space, is_steered).reshape(-1, size),
    ]
    # A node goes along with its cells. Several ranks may send it, and one copy is kept.
    pairs = np.sort(nodes[sent].astype(np.int64) * comm.size + ranks[:, None], axis=None)
    needed, to = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], comm.size)
    at_nodes = exchange(comm, to, needed, at_nodes)
    keys, once = np.unique(at_nodes[0], return_index=True)

    at_cells = [numbers, states.cell_keys, states.node_keys[nodes], midpoints, matrices]
    numbers, cell_keys, corners, midpoints, matrices = exchange(comm, ranks, sent, at_cells)
    order = np.lexsort((cell_keys, numbers))
    return Cells(
        grid,
        active[owners[active] == comm.rank],
        needs,
        np.searchsorted(numbers[order], np.arange(needs.shape[1] + 1)),
        np.searchsorted(keys, corners[order]),
        midpoints[order],
        matrices[order],
        *(array[once] for array in at_nodes),
    )


def _positions(space: fem.FunctionSpace, grid: Grid, boxes: Index) -> Array:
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
