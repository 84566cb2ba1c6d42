"""What algebraic multigrid must be told of a vector-valued problem.

It gathers nodes into aggregates, so it must know which unknowns share a node. And its coarse spaces
must hold the motions that cost no energy: the translations and the rotations.

PETSc knows only nodes of one size. Where a roller or a plane of symmetry prescribes some of a
node's components, `Inverse` therefore gives multigrid a matrix that has them back, each as an
equation of its own.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from fx_l2rom.distributed.algebra import Array, diagonal, from_rows
from fx_l2rom.distributed.dofs import Dofs, bounding_box
from fx_l2rom.distributed.parallel import first_of, total

_PARTIAL = "fx_l2rom_partial_nodes"
_DEPENDENT = 1e-13  # of the modes' Gram matrix: rounding, as when all the nodes lie on a line


def describe_nodes(matrix: PETSc.Mat, dofs: Dofs) -> None:
    """Give a matrix on the unknowns of `dofs` its block size and the rigid-body modes.

    They outlast a change of its values. A scalar problem needs neither.
    """
    size = dofs.space.dofmap.index_map_bs
    if size == 1:
        return
    free = dofs.free.reshape(-1, size)
    nodes = free.any(axis=1)
    modes = _rigid_modes(dofs, nodes)
    if dofs.comm.allreduce(int(not free[nodes].all())):
        matrix.setAttr(_PARTIAL, (free[nodes], modes))
    else:
        _attach(matrix, size, modes)


def with_whole_nodes(matrix: PETSc.Mat) -> tuple[PETSc.Mat, NDArray[np.intp] | slice]:
    """Return `matrix` with the components that its nodes lack, and where its own rows are in it."""
    if (partial := matrix.getAttr(_PARTIAL)) is None:
        return matrix, slice(None)
    (free, modes), comm = partial, matrix.comm.tompi4py()
    rows, start, size = np.flatnonzero(free), first_of(comm, free.size), comm.allreduce(free.size)

    def scattered(
        values: Array, own: NDArray[np.intp], count: int, at: NDArray[np.intp]
    ) -> PETSc.Mat:
        entries = sparse.coo_array((values, (own, start + at)), shape=(count, size))
        return from_rows(comm, entries, free.size)

    selection = scattered(np.ones(len(rows)), np.arange(len(rows)), len(rows), rows)
    # The new equations are as stiff as the others at their node, so they change no aggregate.
    stiffness = np.zeros(free.shape)
    stiffness[free] = diagonal(matrix)
    lacking = np.flatnonzero(~free)
    added = scattered(stiffness.max(axis=1)[lacking // free.shape[1]], lacking, free.size, lacking)
    product = matrix.ptap(selection)
    added.axpy(1.0, product)
    for temporary in (selection, product):
        temporary.destroy()
    _attach(added, free.shape[1], modes)
    return added, rows


def _rigid_modes(dofs: Dofs, nodes: NDArray[np.bool_]) -> Array:
    """Return an orthonormal basis of the rigid motions of the marked owned nodes."""
    space, size = dofs.space, dofs.space.dofmap.index_map_bs
    low, high = bounding_box(space.mesh)
    points = space.tabulate_dof_coordinates()[: len(nodes), : len(low)][nodes]
    # About a far origin, as in map coordinates, a rotation is all but a translation.
    points = (points - (low + high) / 2) / (high - low).max()
    planes = list(combinations(range(size), 2)) if tuple(space.value_shape) == low.shape else []
    motions = np.zeros((len(points), size, size + len(planes)))
    motions[:, :, :size] = np.eye(size)
    for column, (i, j) in enumerate(planes, size):
        motions[:, i, column], motions[:, j, column] = -points[:, j], points[:, i]
    modes = motions.reshape(len(points) * size, size + len(planes))
    values, vectors = np.linalg.eigh(total(dofs.comm, modes.T @ modes))
    kept = values > _DEPENDENT * values[-1]
    return modes @ (vectors[:, kept] / np.sqrt(values[kept]))


def _attach(matrix: PETSc.Mat, size: int, modes: Array) -> None:
    matrix.setBlockSize(size)
    vectors = [matrix.createVecRight() for _ in modes.T]
    for vector, mode in zip(vectors, modes.T, strict=True):
        vector.array[:] = mode
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
