"""PETSc matrices acting on NumPy arrays that hold this rank's entries."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from fx_l2rom.parameters.theta import Theta
from fx_l2rom.reduced.affine import Affine

Array = NDArray[np.float64]

SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


def columnwise(action: Callable[[Any, Any], Any], source: Any, result: Any, values: Array) -> Array:
    """Apply a PETSc `action` to a vector or to each column; its two work vectors are destroyed."""
    columns = values[:, None] if values.ndim == 1 else values
    images = np.empty((result.getLocalSize(), columns.shape[1]), order="F")
    for j in range(columns.shape[1]):
        source.array[:] = columns[:, j]
        action(source, result)
        images[:, j] = result.array_r
    source.destroy()
    result.destroy()
    return images[:, 0] if values.ndim == 1 else images


def apply(matrix: PETSc.Mat, values: Array, *, transpose: bool = False) -> Array:
    """Multiply a vector (n,) or columns (n, k) by `matrix` or its transpose."""
    right, left = matrix.createVecs()
    if transpose:
        return columnwise(matrix.multTranspose, left, right, values)
    return columnwise(matrix.mult, right, left, values)


def diagonal(matrix: PETSc.Mat) -> Array:
    """Return this rank's part of the diagonal."""
    vector = matrix.getDiagonal()
    values = vector.array_r.copy()
    vector.destroy()
    return values


def norm(comm: MPI.Comm, values: Array) -> float:
    """Return the Euclidean norm of a distributed array."""
    return float(np.sqrt(comm.allreduce(np.vdot(values, values))))


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return this rank's rows, with global column numbers."""
    pointers, columns, values = matrix.getValuesCSR()
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return sparse.csr_array((values, columns, pointers), shape=shape)


def from_rows(comm: MPI.Comm, rows: Any, local_columns: int | None = None) -> PETSc.Mat:
    """Build a matrix from each rank's sparse `rows`; by default it is split like a square one."""
    rows = sparse.csr_array(rows)
    rows.sum_duplicates()
    owned = rows.shape[0] if local_columns is None else local_columns
    csr = (
        rows.indptr.astype(PETSc.IntType),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data,
    )
    size = ((rows.shape[0], None), (owned, rows.shape[1]))
    return PETSc.Mat().createAIJ(size, csr=csr, comm=comm)


def symmetric_part(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return (A + Aᵀ) / 2."""
    result = matrix.transpose(PETSc.Mat())
    result.axpy(1.0, matrix)
    result.scale(0.5)
    return result


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Tell whether A = Aᵀ up to rounding, row by row, since rows differ in scale."""
    probe = np.random.default_rng(matrix.comm.rank).uniform(1, 2, matrix.getLocalSize()[0])
    skew = np.abs(apply(matrix, probe) - apply(matrix, probe, transpose=True))
    symmetric = bool((skew <= 1e-13 * np.abs(diagonal(matrix))).all())
    return matrix.comm.tompi4py().allreduce(symmetric, op=MPI.LAND)


def weights(thetas: Iterable[Theta], points: Array) -> Array:
    """Evaluate `thetas` at `points` (n, d); shape (n, Q)."""
    thetas = tuple(thetas)
    return Affine(thetas, np.zeros(len(thetas))).coefficients(points)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C, which inside a `Shell` would leave PETSc's objects beyond repair."""
    if threading.current_thread() is not threading.main_thread() or not callable(
        signal.getsignal(signal.SIGINT)
    ):
        yield
        return
    held: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)


@dataclass
class Shell:
    """The context of a PETSc matrix or preconditioner that is a function of NumPy arrays."""

    action: Callable[[Array], Array] = np.copy

    def mult(self, _: object, source: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.action(source.array_r)

    apply = mult


@dataclass(frozen=True)
class AffineMatrix:
    """Σ θ_q(μ) terms[q], for `aligned` matrices."""

    thetas: tuple[Theta, ...]
    terms: tuple[PETSc.Mat, ...]

    def items(self) -> Iterable[tuple[Theta, PETSc.Mat]]:
        """Pair each θ with its matrix."""
        return zip(self.thetas, self.terms, strict=True)

    def combine(self, coefficients: Iterable[float], out: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return Σ coefficients[q] terms[q], in `out` if it is given."""
        result = self.terms[0].duplicate() if out is None else out
        result.zeroEntries()
        for coefficient, term in zip(coefficients, self.terms, strict=True):
            result.axpy(coefficient, term, SAME_PATTERN)
        return result

    def __call__(self, point: Array, out: PETSc.Mat | None = None) -> PETSc.Mat:
        return self.combine(weights(self.thetas, point[None])[0], out)

    def at(self, point: Array, *, transpose: bool = False) -> Callable[[Array], Array]:
        """Return the action at μ, without forming the sum."""
        pairs = list(zip(weights(self.thetas, point[None])[0], self.terms, strict=True))
        return lambda values: reduce(
            np.add, (c * apply(t, values, transpose=transpose) for c, t in pairs)
        )


def aligned(*matrices: PETSc.Mat) -> tuple[PETSc.Mat, ...]:
    """Replace `matrices` by copies in one pattern, so that their sums run over plain arrays.

    Equal nonzeros would not do: parallel matrices must also number their ghost columns alike.
    """
    pattern = matrices[0].copy()
    for matrix in matrices[1:]:
        pattern.axpy(1.0, matrix)
    copies = tuple(pattern.duplicate() for _ in matrices)
    pattern.destroy()
    for copy, matrix in zip(copies, matrices, strict=True):
        copy.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        matrix.destroy()
    return copies
