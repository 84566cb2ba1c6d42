"""The local eigenproblem K φ = λ W φ, with a diagonal weight W, by SLEPc.

With ψ = W^½ φ it is the standard problem of A = W^-½ K W^-½ + σ I, whose Lanczos iteration on A⁻¹
needs one solve a step and no product with W. Lanczos sees one mode of a repeated eigenvalue, and
the others only if rounding brings them in. So the inertia of A − τ I counts the eigenvalues below
the cut τ, and any that are missing are sought in the complement of those found.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

from fx_l2rom.distributed import failures
from fx_l2rom.distributed.algebra import Array, from_rows
from fx_l2rom.distributed.dofs import Index, noise
from fx_l2rom.distributed.inverse import ConvergenceError
from fx_l2rom.multiscale.local import finite, orthonormal

_PREFIX = "fx_l2rom_local_"
_SHIFT = 0.1  # σ, as a Neumann problem is singular; the weight puts the next eigenvalue near 1
_CLUSTER = 1e-6  # eigenvalues as close as this, relatively, are too close to tell their modes apart
# Accuracy needs far less. But the modes of a repeated eigenvalue are the same on any ranks only as
# far as they have converged.
_TOLERANCE = 1e-8
_BACKWARD_ERROR = 1e-8  # of a solve; a sound factor gives 1e-16, and a failed one about 1
_SUPERNODAL = 20_000  # nonzeros, beyond which MUMPS beats the factorisation of PETSc
_KEPT = 6  # solvers: a line of neighbourhoods has two ends, and a few sizes between them


class Eigensolver:
    """Solves one neighbourhood after another. Those of one pattern share its symbolic analysis."""

    def __init__(self) -> None:
        self._recent: dict[tuple[int, bytes, bytes], tuple[SLEPc.EPS, PETSc.Mat]] = {}

    def __enter__(self) -> Eigensolver:
        return self

    def __exit__(self, *_: object) -> None:
        self._keep(0)

    def lowest_modes(
        self,
        stiffness: sparse.csr_array,
        weight: Array,
        count: int,
        keys: Index,
        within: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return the `count` lowest pairs, or as many as there are.

        The columns `within`, if given, span the φ. If the cut falls inside a repeated eigenvalue,
        the part that is kept is fixed by the entries' `keys`, not by rounding.
        """
        root = np.sqrt(weight)[:, None]
        if within is not None:
            within = orthonormal(root * within / _lengths(within, weight), 1e-7) / root
        size = len(weight) if within is None else within.shape[1]
        if (count := min(count, size)) == 0:
            return np.empty(0), np.empty((len(weight), 0))
        with _named_errors():
            if within is None:
                found = self._lanczos(stiffness, weight, count, keys)
                values, vectors = found or _dense(stiffness, weight)
            else:
                projected = within.T @ (stiffness @ within)
                values, vectors = _dense(
                    sparse.csr_array(projected + projected.T) / 2, np.ones(size)
                )
                vectors = within @ vectors
        values, vectors = finite(values), finite(vectors / _lengths(vectors, weight))
        last = values[count - 1]
        tied = np.flatnonzero(np.abs(values - last) <= _CLUSTER * (abs(last) + _SHIFT))
        if tied[-1] >= count:
            probes = np.column_stack([noise(keys, seed + 1) for seed in range(count - tied[0])])
            rotation, _ = np.linalg.qr(vectors[:, tied].T @ (root * probes))
            vectors[:, tied[0] : count] = vectors[:, tied] @ rotation
        return values[:count], vectors[:, :count]

    def _lanczos(
        self, stiffness: sparse.csr_array, weight: Array, count: int, keys: Index
    ) -> tuple[Array, Array] | None:
        """Return all pairs up to the cluster of number `count`, or None if the problem is small."""
        stiffness.sum_duplicates()
        root, columns = np.sqrt(weight), stiffness.indices
        rows = np.repeat(np.arange(len(weight)), np.diff(stiffness.indptr))
        entries = stiffness.data / (root.take(rows) * root.take(columns))
        entries[rows == columns] += _SHIFT
        shifted = sparse.csr_array((entries, columns, stiffness.indptr), shape=stiffness.shape)
        values, vectors, wanted, cut = np.empty(0), np.empty((len(weight), 0)), count, np.inf
        while len(values) + _steps(wanted) < len(weight):
            solver, matrix = self._solver(shifted, wanted)
            _start(solver, shifted, root / root.max(), noise(keys, len(values)), vectors)
            new_values, new_vectors = _solve(solver, matrix, wanted)
            values = np.append(values, new_values)
            order = np.argsort(values)
            values, vectors = values[order], np.hstack([vectors, new_vectors])[:, order]
            if new_values.min() < cut:
                cut = (1 + 10 * _CLUSTER) * values[count - 1]
                if (below := _count_below(solver, matrix, cut)) is None or below > sum(
                    values < cut
                ):
                    wanted = 1
                    continue
            return values - _SHIFT, vectors / root[:, None]
        return None

    def _solver(self, shifted: sparse.csr_array, count: int) -> tuple[SLEPc.EPS, PETSc.Mat]:
        pattern = (count, shifted.indptr.tobytes(), shifted.indices.tobytes())
        if pattern in self._recent:
            solver, matrix = self._recent[pattern] = self._recent.pop(pattern)
            matrix.setValuesCSR(shifted.indptr, shifted.indices, shifted.data)
            matrix.assemble()
            solver.setOperators(matrix)
            return solver, matrix
        self._keep(_KEPT - 1)
        solver, matrix = SLEPc.EPS().create(MPI.COMM_SELF), from_rows(MPI.COMM_SELF, shifted)
        self._recent[pattern] = solver, matrix
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setTarget(0.0)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.setDimensions(count, _steps(count))
        solver.setTolerances(_TOLERANCE, 200)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        inner = solver.getST().getKSP()
        inner.setType("preonly")
        inner.pc.setType("cholesky")
        if shifted.nnz > _SUPERNODAL:
            inner.pc.setFactorSolverType("mumps")
        else:
            inner.pc.setFactorOrdering("nd")
        solver.setOptionsPrefix(_PREFIX)
        solver.setFromOptions()
        if _factor_package(solver) == "mumps":
            # Like PETSc's own factor it shall not pivot, as delayed pivots outgrow its workspace.
            inner.setOperators(matrix)
            inner.pc.setFactorSetUpSolverType()
            inner.pc.getFactorMatrix().setMumpsCntl(1, 0.0)
        return solver, matrix

    def _keep(self, count: int) -> None:
        while len(self._recent) > count:
            for made in self._recent.pop(next(iter(self._recent))):
                made.destroy()


def _steps(count: int) -> int:
    """Size the Krylov space so that `count` pairs converge without a restart, as a rule."""
    return 2 * count + 14


def _start(
    solver: SLEPc.EPS, shifted: sparse.csr_array, root: Array, start: Array, known: Array
) -> None:
    """Start from φ = `start` after one solve, in the complement of the `known` ψ.

    The solve rids the start, and so the modes, of roughness in stiff cells. It also shows whether
    the options have left an exact solver, which SLEPc takes on trust.
    """
    rough, smooth, *others = (
        PETSc.Vec().createWithArray(column.copy(), comm=PETSc.COMM_SELF)
        for column in (root * start, start, *known.T)
    )
    solver.getST().apply(rough, smooth)
    residual = np.abs(shifted @ smooth.array_r - rough.array_r)
    scale = np.abs(shifted.diagonal() * smooth.array_r) + np.abs(rough.array_r)
    if not root @ residual <= _BACKWARD_ERROR * (root @ scale) < np.inf:
        raise ConvergenceError(f"the local eigensolver {_PREFIX!r} has no exact linear solver")
    solver.setInitialSpace(smooth)
    if others:
        solver.setDeflationSpace(others)


def _factor_package(solver: SLEPc.EPS) -> str | None:
    pc = solver.getST().getKSP().pc
    return (pc.getFactorSolverType() or "petsc") if pc.getType() == "cholesky" else None


def _count_below(solver: SLEPc.EPS, matrix: PETSc.Mat, cut: float) -> int | None:
    """Count the eigenvalues below `cut`, if the factor can tell. `matrix` is overwritten."""
    if (package := _factor_package(solver)) not in ("petsc", "mumps"):
        return None
    pc = solver.getST().getKSP().pc
    matrix.shift(-cut)
    pc.setUp()
    factor = pc.getFactorMatrix()
    return factor.getMumpsInfog(12) if package == "mumps" else factor.getInertia()[0]


@contextmanager
def _named_errors() -> Iterator[None]:
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        # slepc4py wraps PETSc's error in a SystemError.
        cause = error if isinstance(error, PETSc.Error) else error.__cause__
        if not isinstance(cause, PETSc.Error):
            raise
        kind, words = failures.of_error(cause)
        raise kind(f"the local eigensolver {_PREFIX!r} {words}") from None


def _dense(stiffness: sparse.csr_array, weight: Array) -> tuple[Array, Array]:
    """Return all pairs of a problem that is too small for a Krylov space."""
    # Unit scale keeps PETSc's absolute tests out of the way of SI units.
    left = from_rows(MPI.COMM_SELF, stiffness / weight.max())
    right = from_rows(MPI.COMM_SELF, sparse.diags_array(weight / weight.max()))
    solver = SLEPc.EPS().create(MPI.COMM_SELF)
    try:
        solver.setOperators(left, right)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        solver.setType(SLEPc.EPS.Type.LAPACK)
        return _solve(solver, left, len(weight))
    finally:
        for made in (solver, left, right):
            made.destroy()


def _solve(solver: SLEPc.EPS, matrix: PETSc.Mat, count: int) -> tuple[Array, Array]:
    """Return the pairs that converge, which must be `count` or more."""
    solver.solve()
    if (found := solver.getConverged()) < count:
        raise ConvergenceError(
            f"the local eigensolver {_PREFIX!r} found {found} of {count} eigenpairs"
        )
    work = matrix.createVecRight()
    values, vectors = np.empty(found), np.empty((work.getSize(), found), order="F")
    for k in range(found):
        values[k] = solver.getEigenpair(k, work).real
        vectors[:, k] = work.array_r
    return values, vectors


def _lengths(columns: Array, weight: Array) -> Array:
    return np.sqrt(np.maximum(weight @ columns**2, np.finfo(float).tiny))
