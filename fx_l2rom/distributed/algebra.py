"""PETSc matrices acting on NumPy arrays that hold this rank's entries."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from fx_l2rom.distributed.parallel import first_of
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.reduced.affine import coefficients

Array = NDArray[np.float64]

SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN

_ROUNDING = 1e-13  # of an assembled row: some hundred sums of entries the size of its diagonal


def columnwise(action: Callable[[Any, Any], Any], source: Any, result: Any, values: Array) -> Array:
    """Apply a PETSc `action` to a vector or to each column; its two work vectors are destroyed."""
    columns = np.require(values[:, None] if values.ndim == 1 else values, np.float64, ["F", "W"])
    images = np.empty((result.getLocalSize(), columns.shape[1]), order="F")
    for column, image in zip(columns.T, images.T, strict=True):
        source.placeArray(column)
        result.placeArray(image)
        action(source, result)
        source.resetArray()
        result.resetArray()
    source.destroy()
    result.destroy()
    return images[:, 0] if values.ndim == 1 else images


def apply(matrix: PETSc.Mat, values: Array, *, transpose: bool = False) -> Array:
    """Multiply a vector (n,) or columns (n, k) by `matrix` or its transpose."""
    rows, columns = matrix.getSizes()[::-1] if transpose else matrix.getSizes()
    if 0 in (rows[1], columns[1], *values.shape[1:]):
        return np.zeros((rows[0], *values.shape[1:]))
    # PETSc's product of a transpose with a dense matrix is three times slower than by columns.
    if transpose or values.shape[1:] <= (1,) or not _is_shared_by_all(matrix):
        right, left = matrix.createVecs()
        if transpose:
            return columnwise(matrix.multTranspose, left, right, values)
        return columnwise(matrix.mult, right, left, values)
    values, count = np.require(values, np.float64, ["F", "W"]), (None, values.shape[1])
    images = np.empty((rows[0], count[1]), order="F")
    block = PETSc.Mat().createDense((columns, count), array=values, comm=matrix.comm)
    product = PETSc.Mat().createDense((rows, count), array=images, comm=matrix.comm)
    matrix.matMult(block, product)
    product.destroy()
    block.destroy()
    return images


def _is_shared_by_all(matrix: PETSc.Mat) -> bool:
    """PETSc's product with a dense matrix crashes where a rank owns no rows or no columns."""
    return bool(np.diff([matrix.getOwnershipRanges(), matrix.getOwnershipRangesColumn()]).all())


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
    result = transposed(matrix)
    result.axpy(1.0, matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    result.scale(0.5)
    return result


def from_diagonal(comm: MPI.Comm, values: Array) -> PETSc.Mat:
    """Build a diagonal matrix from each rank's `values`."""
    count, first = len(values), first_of(comm, len(values))
    parts = (values, first + np.arange(count), np.arange(count + 1))
    return from_rows(comm, sparse.csr_array(parts, shape=(count, comm.allreduce(count))))


def zeros(comm: MPI.Comm, rows: int, columns: int) -> PETSc.Mat:
    """Return a matrix without entries, of these local sizes."""
    return from_rows(comm, sparse.csr_array((rows, comm.allreduce(columns))), columns)


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return Aᵀ as a new matrix."""
    return matrix.transpose(PETSc.Mat())


def entrywise(function: Callable[[Array], Array], matrix: PETSc.Mat) -> PETSc.Mat:
    """Apply `function` to the stored entries."""
    pointers, columns, values = matrix.getValuesCSR()
    csr = (pointers, columns, function(values))
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


def scale(matrix: PETSc.Mat, rows: Array | None, columns: Array | None) -> None:
    """Multiply the rows and the columns of `matrix` by these numbers, in place."""
    right, left = matrix.createVecs()
    left.array[:] = 1.0 if rows is None else rows
    right.array[:] = 1.0 if columns is None else columns
    matrix.diagonalScale(left, right)
    left.destroy()
    right.destroy()


def joined(blocks: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
    """Assemble a block matrix, whose local entries are those of its blocks one after another."""
    first = next(block for block in blocks[0] if block is not None)
    nest = PETSc.Mat().createNest(blocks, comm=first.comm)
    matrix = nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    nest.destroy()
    return matrix


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Tell whether A = Aᵀ up to rounding, row by row, since rows differ in scale."""
    probe = _probe(matrix)
    skew = np.abs(apply(matrix, probe) - apply(matrix, probe, transpose=True))
    if not _anywhere(matrix, skew > _ROUNDING * np.abs(diagonal(matrix))):
        return True
    # The diagonal is zero for a pressure, and cancels where a coefficient changes its sign.
    sizes = entrywise(np.abs, matrix)
    is_skew = _anywhere(matrix, skew > _ROUNDING * apply(sizes, probe))
    sizes.destroy()
    return not is_skew


def is_diagonal(matrix: PETSc.Mat) -> bool:
    """Tell whether all entries off the diagonal are zero."""
    probe, entries = _probe(matrix), diagonal(matrix)
    rest = np.abs(apply(matrix, probe) - entries * probe)
    return not _anywhere(matrix, rest > _ROUNDING * np.abs(entries))


def multiple_of(matrix: PETSc.Mat, other: PETSc.Mat) -> float | None:
    """Return t if `matrix` = t `other` up to rounding; `other` has a positive diagonal."""
    comm, probe, sizes = matrix.comm.tompi4py(), _probe(matrix), diagonal(other)
    factor = comm.allreduce(diagonal(matrix).sum()) / (comm.allreduce(sizes.sum()) or 1.0)
    rest = np.abs(apply(matrix, probe) - factor * apply(other, probe))
    return None if _anywhere(matrix, rest > 10 * _ROUNDING * abs(factor) * sizes) else factor


def _probe(matrix: PETSc.Mat) -> Array:
    return np.random.default_rng(matrix.comm.rank).uniform(1, 2, matrix.getLocalSize()[1])


def _anywhere(matrix: PETSc.Mat, marks: NDArray[np.bool_]) -> bool:
    return matrix.comm.tompi4py().allreduce(bool(marks.any()), op=MPI.LOR)


def weights(thetas: Iterable[Theta], points: Array) -> Array:
    """Evaluate `thetas` at `points` (n, d); shape (n, Q)."""
    return coefficients(tuple(thetas), points)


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
class Action:
    """A square matrix that is known by its product with a vector or with columns."""

    comm: MPI.Comm
    rows: int  # on this rank
    function: Callable[[Array], Array]

    @classmethod
    def of(cls, matrix: PETSc.Mat) -> Action:
        return cls(matrix.comm.tompi4py(), matrix.getLocalSize()[0], partial(apply, matrix))

    def __call__(self, values: Array) -> Array:
        return self.function(values)


@dataclass(frozen=True)
class AffineMatrix:
    """Σ θ_q(μ) terms[q], for `aligned` matrices. There may be no terms."""

    thetas: tuple[Theta, ...]
    terms: tuple[PETSc.Mat, ...]
    layout: PETSc.Mat  # any matrix with the terms' sizes and pattern

    @classmethod
    def of(cls, pairs: Iterable[tuple[Theta, PETSc.Mat]], zero: PETSc.Mat) -> AffineMatrix:
        """Add up the matrices of equal θ, which are used up. `zero` stands for an empty sum."""
        sums: dict[Theta, PETSc.Mat] = {}
        for theta, term in pairs:
            if sums.setdefault(theta, term) is not term:
                sums[theta].axpy(1.0, term)
                term.destroy()
        terms = aligned(*sums.values())
        return cls(tuple(sums), terms, terms[0] if terms else zero)

    def __len__(self) -> int:
        return len(self.terms)

    def items(self) -> Iterable[tuple[Theta, PETSc.Mat]]:
        """Pair each θ with its matrix."""
        return zip(self.thetas, self.terms, strict=True)

    def map(self, function: Callable[[PETSc.Mat], PETSc.Mat]) -> AffineMatrix:
        """Apply a linear `function`, which returns a new matrix, to each term."""
        terms = aligned(*map(function, self.terms))
        return AffineMatrix(self.thetas, terms, terms[0] if terms else function(self.layout))

    def weights(self, point: Array) -> Array:
        """Return the θ at one point."""
        return weights(self.thetas, point[None])[0]

    def combine(self, factors: Iterable[float], out: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return Σ factors[q] terms[q], in `out` if it is given."""
        result = self.layout.duplicate() if out is None else out
        result.zeroEntries()
        for factor, term in zip(factors, self.terms, strict=True):
            result.axpy(factor, term, SAME_PATTERN)
        return result

    def __call__(self, point: Array, out: PETSc.Mat | None = None) -> PETSc.Mat:
        return self.combine(self.weights(point), out)

    def at(self, point: Array, *, transpose: bool = False) -> Callable[[Array], Array]:
        """Return the action at μ, without forming the sum."""
        pairs = list(zip(self.weights(point), self.terms, strict=True))
        rows = self.layout.getLocalSize()[transpose]

        def action(values: Array) -> Array:
            images = [c * apply(term, values, transpose=transpose) for c, term in pairs]
            return reduce(np.add, images) if images else np.zeros((rows, *values.shape[1:]))

        return action

    def diagonal(self, point: Array) -> Array:
        """Return this rank's part of the diagonal at μ."""
        parts = (c * diagonal(t) for c, t in zip(self.weights(point), self.terms, strict=True))
        return sum(parts, np.zeros(self.layout.getLocalSize()[0]))


def sharing_pattern(first: AffineMatrix, second: AffineMatrix) -> tuple[AffineMatrix, AffineMatrix]:
    """Replace two sums, of which the first has terms, by copies in one pattern."""
    terms, count = aligned(*first.terms, *second.terms), len(first)
    return (
        AffineMatrix(first.thetas, terms[:count], terms[0]),
        AffineMatrix(second.thetas, terms[count:], terms[0]),
    )


def aligned(*matrices: PETSc.Mat) -> tuple[PETSc.Mat, ...]:
    """Replace `matrices` by copies in one pattern, so that their sums run over plain arrays.

    Equal nonzeros would not do: parallel matrices must also number their ghost columns alike.
    """
    if len(matrices) < 2:
        return matrices
    comm = matrices[0].comm.tompi4py()
    first, *others = (m.getRowIJ() if comm.size == 1 else m.getValuesCSR()[:2] for m in matrices)
    if comm.allreduce(all(all(map(np.array_equal, first, each)) for each in others), op=MPI.LAND):
        if comm.size == 1:
            return matrices
        copies = tuple(entrywise(np.asarray, matrix) for matrix in matrices)
    else:
        pattern = matrices[0].copy()
        for matrix in matrices[1:]:
            pattern.axpy(1.0, matrix)
        copies = tuple(pattern.duplicate() for _ in matrices)
        pattern.destroy()
        for copy, matrix in zip(copies, matrices, strict=True):
            copy.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    for matrix in matrices:
        matrix.destroy()
    return copies
