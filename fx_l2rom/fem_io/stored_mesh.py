"""A live mesh on its way into a model file, and the check that a file's mesh is the live one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.parallel import exchange
from fx_l2rom.reduced.mesh import StoredMesh

# Of the largest coordinate: a mesh that was written with 15 digits passes, and in map coordinates
# a node may move by less than a micrometre.
_ROUNDING = 5e-14


def sorted_on_root(
    comm: MPI.Comm, keys: Index, arrays: Sequence[NDArray[Any]]
) -> list[NDArray[Any]]:
    """Give rank 0 the rows of all ranks in the order of their `keys`, and the others no rows."""
    keys, *arrays = exchange(comm, np.zeros(len(keys), int), np.arange(len(keys)), [keys, *arrays])
    order = np.argsort(keys)
    return [array[order] for array in arrays]


def gather_mesh(mesh: Mesh, cell_keys: Index) -> StoredMesh | None:
    """Return the whole mesh on rank 0, and None elsewhere."""
    geometry, layout = mesh.geometry, mesh.geometry.index_map()
    numbers = np.concatenate([np.arange(*layout.local_range), layout.ghosts])
    owned = slice(layout.size_local)
    (cells,) = sorted_on_root(mesh.comm, cell_keys, [numbers[geometry.dofmaps[0]]])
    (nodes,) = sorted_on_root(mesh.comm, numbers[owned], [geometry.x[owned, : geometry.dim]])
    if mesh.comm.rank:
        return None
    # Nodes follow their last mention, as those of a space do, so P1 shares the mesh's arrays.
    last = np.full(len(nodes), -1)
    np.maximum.at(last, cells.ravel(), np.arange(cells.size))
    order = np.argsort(last)
    cells = np.argsort(order).astype(np.int32)[cells]
    return StoredMesh(mesh.topology.cell_name(), nodes[order].astype(float), cells)


def check_mesh(mesh: Mesh, cell_keys: Index, stored: StoredMesh) -> None:
    """Raise on all ranks a ValueError that says how `mesh` differs from the `stored` one."""
    geometry, topology, comm = mesh.geometry, mesh.topology, mesh.comm
    sizes = topology.index_map(topology.dim).size_global, geometry.index_map().size_global
    words = "{:,} {} cells on {:,} nodes in {}D".format
    live = words(sizes[0], topology.cell_name(), sizes[1], geometry.dim)
    saved = words(len(stored.cells), stored.shape, *stored.nodes.shape)
    if live != saved:
        raise ValueError(f"its mesh has {saved}, and the problem's has {live}")

    nodes = geometry.x[:, : geometry.dim]
    cells = nodes[geometry.dofmaps[0][: len(cell_keys)]]
    saved_cells = stored.nodes[stored.cells[cell_keys]]
    if coincide(comm, cells, saved_cells):
        return
    check_unmoved(comm, nodes, stored.nodes, "mesh")
    if coincide(comm, np.sort(cells, axis=1), np.sort(saved_cells, axis=1)):
        raise ValueError("its mesh has the problem's cells, but lists their nodes in another order")
    raise ValueError(
        "its mesh has the problem's nodes, but joins them into other cells, as by another diagonal"
    )


def coincide(comm: MPI.Comm, points: Array, saved: Array) -> bool:
    """Tell whether each rank's `points` are its `saved` ones, up to rounding."""
    size = comm.allreduce(np.abs(saved).max(initial=0.0), op=MPI.MAX)
    return comm.allreduce(np.abs(points - saved).max(initial=0.0), op=MPI.MAX) <= _ROUNDING * size


def check_unmoved(comm: MPI.Comm, points: Array, saved: Array, what: str) -> None:
    """Raise on all ranks unless each of their `points` is among all the `saved` ones."""
    distances, nearest = KDTree(saved).query(points)
    if not coincide(comm, points, saved[nearest]):
        distance = comm.allreduce(distances.max(initial=0.0), op=MPI.MAX)
        raise ValueError(
            f"the nodes of the problem's {what} have moved: one is {distance:.3g} from the "
            "nearest in the file"
        )
