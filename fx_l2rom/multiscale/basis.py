"""The multiscale basis R as a distributed sparse matrix, with one column for each function."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from fx_l2rom.distributed.algebra import from_rows, local_rows
from fx_l2rom.distributed.dofs import noise
from fx_l2rom.distributed.inverse import positive_inverse
from fx_l2rom.distributed.parallel import exchange, first_of
from fx_l2rom.multiscale.local import factor
from fx_l2rom.multiscale.products import triple_product
from fx_l2rom.multiscale.spectral import Neighbourhood
from fx_l2rom.optimality.assembly import Operators

_LEAST = 1e-10  # eigenvalue of the Gram matrix of unit functions
_MOST_DENSE = 15_000


def basis_matrix(operators: Operators, neighbourhoods: Sequence[Neighbourhood]) -> PETSc.Mat:
    """Set the ranks' functions side by side, in the order of their grid nodes."""
    comm, bounds = operators.comm, operators.mass.getOwnershipRanges()
    widths = np.array([n.functions.shape[1] for n in neighbourhoods], dtype=PETSc.IntType)
    firsts = (first_of(comm, int(widths.sum())) + np.cumsum(widths) - widths).astype(PETSc.IntType)
    width = comm.allreduce(int(widths.max(initial=0)), op=MPI.MAX)

    # Whole rows of a neighbourhood go to their owners, far quicker than a parallel transpose.
    lengths = np.array([len(n.rows) for n in neighbourhoods], dtype=np.int64)
    rows, values = np.empty(lengths.sum(), dtype=np.int64), np.zeros((lengths.sum(), width))
    for n, end in zip(neighbourhoods, np.cumsum(lengths), strict=True):
        rows[end - len(n.rows) : end] = n.rows
        values[end - len(n.rows) : end, : n.functions.shape[1]] = n.functions
    owners = np.searchsorted(bounds, rows, side="right") - 1
    parts = [rows, np.repeat(firsts, lengths), np.repeat(widths, lengths), values]
    rows, firsts, counts, values = exchange(comm, owners, np.arange(len(rows)), parts)
    del parts

    order, steps = np.argsort(rows, kind="stable"), np.arange(width, dtype=PETSc.IntType)
    is_real = steps < counts[order, None]
    values, columns = values[order][is_real], (firsts[order, None] + steps)[is_real]
    start, stop = operators.mass.getOwnershipRange()
    pointers = np.append(0, np.bincount(rows - start, counts, stop - start).cumsum())
    shape = (stop - start, comm.allreduce(int(widths.sum())))
    matrix = sparse.csr_array((values, columns, pointers.astype(PETSc.IntType)), shape=shape)
    return from_rows(comm, matrix, int(widths.sum()))


def replicated(matrix: PETSc.Mat) -> sparse.csr_array:
    """Give every rank the whole of a coarse matrix, and free the distributed one."""
    parts = matrix.comm.tompi4py().allgather(local_rows(matrix))
    matrix.destroy()
    return sparse.csr_array(sparse.vstack(parts))


def independent_columns(basis: PETSc.Mat, mass: PETSc.Mat) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return the independent columns R of `basis`, which is used up, and the distributed Rᵀ M R."""
    gram = triple_product(basis, mass)
    kept = independent(replicated(gram.copy()))
    if kept.all():
        return basis, gram
    comm, (first, last) = basis.comm, basis.getOwnershipRangeColumn()
    start, stop = basis.getOwnershipRange()
    rows = PETSc.IS().createStride(stop - start, start, 1, comm=comm)
    numbers = (first + np.flatnonzero(kept[first:last])).astype(PETSc.IntType)
    columns = PETSc.IS().createGeneral(numbers, comm=comm)
    result = basis.createSubMatrix(rows, columns), gram.createSubMatrix(columns, columns)
    for used in (basis, gram, rows, columns):
        used.destroy()
    return result


def independent(gram: sparse.csr_array) -> NDArray[np.bool_]:
    """Mark a well-conditioned set that spans what the functions with this Gram matrix span.

    Overlapping neighbourhoods repeat each other when they are small or their functions many. Only
    pivoting reveals the rank, and that is dense, so it is kept to the functions that are involved.
    """
    size = gram.shape[0]
    # The slight noise decides among equal pivots, which rounding otherwise would.
    scale = sparse.diags_array((1 + 1e-4 * noise(np.arange(size))) / np.sqrt(gram.diagonal()))
    unit, kept = sparse.csr_array(scale @ gram @ scale), np.ones(size, dtype=bool)
    while not _is_well_conditioned(remaining := unit[kept][:, kept]):
        involved = np.flatnonzero(kept)[_involved(remaining)]
        if len(involved) > _MOST_DENSE:
            raise ValueError(
                f"{len(involved)} multiscale functions nearly repeat each other; use fewer coarse "
                "cells, modes or rounds of enrichment"
            )
        _, order, rank, _ = dpstrf(unit[involved][:, involved].toarray(), tol=100 * _LEAST)
        kept[involved[order[min(rank, len(involved) - 1) :] - 1]] = False
    return kept


def _is_well_conditioned(unit: sparse.csr_array) -> bool:
    lowered = from_rows(MPI.COMM_SELF, unit - _LEAST * sparse.eye_array(unit.shape[0]))
    return positive_inverse(lowered, "fx_l2rom_gram_") is not None


def _involved(unit: sparse.csr_array) -> NDArray[np.bool_]:
    """Mark the entries of the nearly null vectors, which inverse iteration brings out."""
    solve = factor(unit + _LEAST * sparse.eye_array(unit.shape[0]))
    probes = np.column_stack([noise(np.arange(unit.shape[0]), seed) for seed in range(1, 4)])
    sizes = np.linalg.norm(solve(solve(probes)), axis=1)
    return sizes > 1e-7 * sizes.max()
