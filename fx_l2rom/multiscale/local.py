"""Serial algebra on one neighbourhood: Dirichlet solves, and eigenproblems by SLEPc."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from slepc4py import SLEPc

from fx_l2rom.distributed.algebra import Array, from_rows
from fx_l2rom.distributed.dofs import Index, noise
from fx_l2rom.distributed.inverse import ConvergenceError

_SHIFT = -0.1  # below the spectrum, since a Neumann problem is singular
_CLUSTER = 1e-6
_SUPERNODAL = 20_000  # nonzeros, beyond which MUMPS beats the factorisation of PETSc


def factor(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """Factor a positive semidefinite matrix; a shift at rounding level pins any floating part."""
    if matrix.shape[0] == 0:
        return np.copy
    shifted = sparse.csc_array(matrix + sparse.diags_array(1e-15 * matrix.diagonal()))
    options = {"SymmetricMode": True}
    return splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve


def extend(matrix: sparse.csr_array, values: Array, is_given: NDArray[np.bool_]) -> Array:
    """Make the columns `values` harmonic away from the entries that are given."""
    rows, result = matrix[~is_given], values.copy()
    result[~is_given] -= factor(rows[:, ~is_given])(rows @ values)
    return result


def orthonormal(columns: Array, floor: float) -> Array:
    """Return an orthonormal basis of the directions in which `columns` exceed `floor`."""
    if columns.size == 0:
        return columns[:, :0]
    left, values, _ = linalg.svd(columns, full_matrices=False, lapack_driver="gesvd")
    return left[:, values > floor]


def canonical(columns: Array) -> Array:
    """Rotate orthonormal `columns` into a basis that their span and the order of the rows fix.

    An SVD or an eigensolver leaves signs, and rotations among equal values, to rounding. They would
    decide which functions are dropped as dependent, and so change the space.
    """
    probes = noise(np.arange(columns.size)).reshape(columns.shape[::-1]).T
    rotation, triangle = np.linalg.qr(columns.T @ probes)
    return columns @ (rotation * np.copysign(1.0, triangle.diagonal()))


def finite(values: Array) -> Array:
    """Refuse NaN, which fails every comparison and so would pass for a negligible function."""
    if not np.isfinite(values).all():
        raise ConvergenceError("a local problem of the multiscale model has no finite solution")
    return values


def lowest_modes(
    stiffness: sparse.csr_array, weight: Array, count: int, keys: Index, within: Array | None = None
) -> tuple[Array, Array]:
    """Return the `count` lowest pairs of K φ = λ diag(weight) φ, or as many as there are.

    The columns `within`, if given, span the φ. If the cut falls inside a repeated eigenvalue, the
    part that is kept is fixed by the entries' `keys`, not by rounding.
    """
    if within is not None:
        within = orthonormal(np.sqrt(weight)[:, None] * within / _lengths(within, weight), 1e-7)
        within /= np.sqrt(weight)[:, None]
    size = len(weight) if within is None else within.shape[1]
    count, spare = min(count, size), 2
    if count == 0:
        return np.empty(0), np.empty((len(weight), 0))
    while True:
        wanted = min(count + spare, size)
        if within is None:
            values, vectors = _eigenpairs(stiffness, weight, wanted, noise(keys))
        else:
            projected = sparse.csr_array(within.T @ (stiffness @ within))
            values, vectors = _eigenpairs(
                (projected + projected.T) / 2, np.ones(size), size, np.ones(size)
            )
            vectors = within @ vectors
        tied = np.flatnonzero(
            np.abs(values - values[count - 1]) <= _CLUSTER * (values[count - 1] - _SHIFT)
        )
        if tied[-1] < len(values) - 1 or len(values) == size:
            break
        spare *= 4
    if tied[-1] >= count:
        probes = np.column_stack([noise(keys, seed + 1) for seed in range(count - tied[0])])
        rotation, _ = np.linalg.qr(vectors[:, tied].T @ (np.sqrt(weight)[:, None] * probes))
        vectors[:, tied[0] : count] = vectors[:, tied] @ rotation
    return values[:count], vectors[:, :count]


def _lengths(columns: Array, weight: Array) -> Array:
    return np.sqrt(np.maximum(weight @ columns**2, np.finfo(float).tiny))


def _eigenpairs(
    stiffness: sparse.csr_array, weight: Array, count: int, start: Array
) -> tuple[Array, Array]:
    # Unit scale keeps PETSc's absolute pivot test out of the way of SI units.
    scale = weight.max()
    left = from_rows(MPI.COMM_SELF, stiffness / scale)
    right = from_rows(MPI.COMM_SELF, sparse.diags_array(weight / scale))
    vector, solver = left.createVecRight(), SLEPc.EPS().create(MPI.COMM_SELF)
    try:
        solver.setOperators(left, right)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setTarget(_SHIFT)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        if len(weight) <= 3 * count + 20:
            solver.setType(SLEPc.EPS.Type.LAPACK)
            solver.getST().setType(SLEPc.ST.Type.SHIFT)
        else:
            solver.setDimensions(count, 3 * count + 6)
            solver.setTolerances(1e-11, 200)
            vector.array[:] = start
            solver.setInitialSpace(vector)
            solver.getST().setMatStructure(left.Structure.SUBSET_NONZERO_PATTERN)
            preconditioner = solver.getST().getKSP().getPC()
            preconditioner.setType("cholesky")
            if stiffness.nnz > _SUPERNODAL:
                preconditioner.setFactorSolverType("mumps")
            else:
                preconditioner.setFactorOrdering("nd")
                preconditioner.setFactorPivot(zeropivot=0.0)
        solver.setOptionsPrefix("fx_l2rom_local_")
        solver.setFromOptions()
        solver.solve()
        if (found := solver.getConverged()) < count:
            raise ConvergenceError(f"SLEPc found {found} of {count} local eigenpairs")
        values, vectors = np.empty(count), np.empty((len(weight), count))
        for k in range(count):
            values[k] = solver.getEigenpair(k, vector).real
            vectors[:, k] = vector.array_r
    finally:
        for made in (solver, vector, left, right):
            made.destroy()
    return values, vectors / _lengths(vectors, weight)
