"""The multiscale basis R as a distributed sparse matrix, with one column for each function."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from fx_l2rom.fem.algebra import from_rows, local_rows
from fx_l2rom.fem.assembly import Operators
from fx_l2rom.fem.inverse import positive_inverse
from fx_l2rom.multiscale.spectral import Neighbourhood


def basis_matrix(operators: Operators, neighbourhoods: Sequence[Neighbourhood]) -> PETSc.Mat:
    """Set the ranks' functions side by side, in the order of their grid nodes."""
    local, size = operators.mass.getSizes()[0]
    lengths = [len(n.rows) for n in neighbourhoods for _ in range(n.functions.shape[1])]
    rows = [np.tile(n.rows.astype(PETSc.IntType), n.functions.shape[1]) for n in neighbourhoods]
    values = [n.functions.T.ravel() for n in neighbourhoods]
    csr = (
        np.concatenate([[], *values]),
        np.concatenate([np.empty(0, PETSc.IntType), *rows]),
        np.cumsum([0, *lengths], dtype=PETSc.IntType),
    )
    del rows, values
    transposed = from_rows(operators.comm, sparse.csr_array(csr, shape=(len(lengths), size)), local)
    del csr
    basis = transposed.transpose(PETSc.Mat())
    transposed.destroy()
    return basis


def replicated(matrix: PETSc.Mat) -> sparse.csr_array:
    """Give every rank the whole of a coarse matrix, and free the distributed one."""
    parts = matrix.comm.tompi4py().allgather(local_rows(matrix))
    matrix.destroy()
    return sparse.csr_array(sparse.vstack(parts))


def independent(gram: sparse.csr_array) -> NDArray[np.bool_]:
    """Mark a linearly independent set among the functions with this Gram matrix.

    Overlapping neighbourhoods can repeat each other when they are small or their modes many. The
    pivot of a function that repeats earlier ones is all due to the shift, and grows with it.
    """
    scale = sparse.diags_array(1 / np.sqrt(gram.diagonal()))
    unit, identity = scale @ gram @ scale, sparse.eye_array(gram.shape[0])
    lowered = from_rows(MPI.COMM_SELF, unit - 1e-11 * identity)
    if (inverse := positive_inverse(lowered, "fx_l2rom_gram_")) is not None:
        inverse.destroy()
        return np.ones(gram.shape[0], dtype=bool)
    lowered.destroy()

    def pivots(shift: float) -> NDArray[np.float64]:
        shifted = sparse.csc_array(unit + shift * identity)
        lu = splu(
            shifted,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        return lu.U.diagonal()[lu.perm_c]

    return pivots(1e-12) < 2 * pivots(1e-13)
