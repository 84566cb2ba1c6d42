"""The multiscale basis R as a distributed sparse matrix, with one column for each function."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from fx_l2rom.distributed.algebra import diagonal, from_rows, local_rows
from fx_l2rom.distributed.dofs import noise
from fx_l2rom.distributed.inverse import ConvergenceError, positive_inverse
from fx_l2rom.distributed.parallel import exchange, first_of, on_root
from fx_l2rom.multiscale.local import factor
from fx_l2rom.multiscale.products import triple_product
from fx_l2rom.multiscale.spectral import Neighbourhood
from fx_l2rom.optimality.operators import Operators

_ENTRIES_AT_ONCE = 200_000  # a rank, so that those waiting for their owner take a few MB
_PREFIX = "fx_l2rom_gram_"
# The least eigenvalue of the Gram matrix of unit functions: five digits above its rounding. What is
# dropped is lost to √_LEAST_PIVOT in L², which the energy magnifies by the root of the contrast.
_LEAST = 1e-11
_LEAST_PIVOT = 10 * _LEAST  # a pivot overstates the eigenvalue
_INVOLVED = 1e-7  # of a nearly null vector's largest entry; a smaller one has no say in a pivot
_MOST_DENSE = 15_000  # functions, whose dense Gram matrix takes 1.8 GB


def basis_matrix(operators: Operators, neighbourhoods: Sequence[Neighbourhood]) -> PETSc.Mat:
    """Set the ranks' functions side by side, in the order of their grid nodes."""
    comm, bounds = operators.comm, operators.mass.getOwnershipRanges()
    widths = np.array([n.functions.shape[1] for n in neighbourhoods], dtype=np.int64)
    firsts = first_of(comm, int(widths.sum())) + np.cumsum(widths) - widths
    start, stop = operators.mass.getOwnershipRange()

    # PETSc wants each row's number of entries in its owner's columns, and in the others.
    rows = np.concatenate([np.empty(0, np.int64), *(n.rows for n in neighbourhoods)])
    counts = np.repeat(widths, [len(n.rows) for n in neighbourhoods])
    batches = 1 + comm.allreduce(int(counts.sum()), op=MPI.MAX) // _ENTRIES_AT_ONCE
    is_own = (start <= rows) & (rows < stop)
    inside = np.bincount(rows[is_own] - start, counts[is_own], stop - start)
    sent = np.flatnonzero(~is_own)
    owners = np.searchsorted(bounds, rows[sent], side="right") - 1
    rows, counts = exchange(comm, owners, sent, [rows, counts])
    outside = np.bincount(rows - start, counts, stop - start)
    size = ((stop - start, None), (int(widths.sum()), comm.allreduce(int(widths.sum()))))
    basis = PETSc.Mat().create(comm)
    basis.setSizes(size)
    basis.setType(PETSc.Mat.Type.AIJ)
    # petsc4py reads an array of one number as the count for all rows, which is the same.
    lengths = tuple(part.astype(PETSc.IntType) if len(part) else 0 for part in (inside, outside))
    basis.setPreallocationNNZ(lengths)

    for batch in np.array_split(np.arange(len(neighbourhoods)), batches):
        for k in batch.tolist():
            columns = np.arange(firsts[k], firsts[k] + widths[k], dtype=PETSc.IntType)
            n = neighbourhoods[k]
            basis.setValues(n.rows.astype(PETSc.IntType), columns, n.functions)
        basis.assemble(PETSc.Mat.AssemblyType.FLUSH)
    basis.assemble()
    return basis


def replicated(matrix: PETSc.Mat) -> sparse.csr_array:
    """Give every rank the whole of a coarse matrix, and free the distributed one."""
    parts = matrix.comm.tompi4py().allgather(local_rows(matrix))
    matrix.destroy()
    return sparse.csr_array(sparse.vstack(parts))


def independent_columns(basis: PETSc.Mat, mass: PETSc.Mat) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return the independent columns R of `basis`, which is used up, and the distributed Rᵀ M R."""
    gram = triple_product(basis, mass)
    kept = independent(gram)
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


def independent(gram: PETSc.Mat) -> NDArray[np.bool_]:
    """Mark a well-conditioned set that spans what the functions with this Gram matrix span.

    Overlapping neighbourhoods repeat each other when they are small or their functions many. Only
    pivoting reveals the rank, and that is dense, so it is kept to the functions that are involved.
    """
    comm, size = gram.comm.tompi4py(), gram.getSize()[0]
    squares = np.concatenate(comm.allgather(diagonal(gram)))
    if not (np.isfinite(squares) & (squares > 0)).all():
        raise ConvergenceError("a multiscale function has no finite, positive norm")
    # The slight noise decides among equal pivots, which rounding otherwise would.
    scale = (1 + 1e-4 * noise(np.arange(size))) / np.sqrt(squares)
    own = scale[slice(*gram.getOwnershipRange())]
    unit = sparse.csr_array(local_rows(gram) * own[:, None] * scale)
    if _is_well_conditioned(comm, unit):
        return np.ones(size, dtype=bool)
    parts = comm.gather(unit)
    return on_root(comm, lambda: _thinned(sparse.csr_array(sparse.vstack(parts))))


def _thinned(unit: sparse.csr_array) -> NDArray[np.bool_]:
    """Drop functions from an ill-conditioned set until it is no longer so."""
    kept, remaining = np.ones(unit.shape[0], dtype=bool), unit
    while True:
        involved = np.flatnonzero(kept)[_involved(remaining)]
        if len(involved) > _MOST_DENSE:
            raise ValueError(
                f"{len(involved)} multiscale functions nearly repeat each other; use fewer coarse "
                "cells, modes or rounds of enrichment"
            )
        _, order, rank, _ = dpstrf(unit[involved][:, involved].toarray(), tol=_LEAST_PIVOT)
        # There is a nearly null vector, so one function goes even if no pivot shows it.
        kept[involved[order[min(rank, len(involved) - 1) :] - 1]] = False
        remaining = unit[kept][:, kept]
        if _is_well_conditioned(MPI.COMM_SELF, remaining):
            return kept


def _is_well_conditioned(comm: MPI.Comm, rows: sparse.csr_array) -> bool:
    identity = sparse.eye_array(*rows.shape, k=first_of(comm, rows.shape[0]))
    lowered = from_rows(comm, rows - _LEAST * identity)
    inverse = positive_inverse(lowered, _PREFIX)
    (lowered if inverse is None else inverse).destroy()
    return inverse is not None


def _involved(unit: sparse.csr_array) -> NDArray[np.bool_]:
    """Mark the entries of the nearly null vectors, which inverse iteration brings out.

    They are also the proof that a function may go: a failed factorisation alone is none.
    """
    solve = factor(unit + _LEAST * sparse.eye_array(unit.shape[0]))
    probes = np.column_stack([noise(np.arange(unit.shape[0]), seed) for seed in range(1, 4)])
    vectors = solve(solve(probes))
    if not np.vdot(vectors, unit @ vectors) < _LEAST_PIVOT * np.vdot(vectors, vectors):
        raise ConvergenceError(
            f"the solver {_PREFIX!r} failed to factor the Gram matrix of the multiscale functions, "
            "although they are independent; check the PETSc options with that prefix"
        )
    sizes = np.linalg.norm(vectors, axis=1)
    return sizes > _INVOLVED * sizes.max()
