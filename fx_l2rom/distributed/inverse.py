"""PETSc solvers for one matrix, with their convergence checked."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Protocol

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg

from fx_l2rom.distributed import failures
from fx_l2rom.distributed.algebra import Array, Shell
from fx_l2rom.distributed.failures import (
    ConvergenceError,
    IndefiniteError,
    MissingSolverError,
    OutOfMemoryError,
    SingularError,
)
from fx_l2rom.distributed.guard import Guard
from fx_l2rom.distributed.multigrid import with_whole_nodes
from fx_l2rom.distributed.options import Options, effective_options, published

__all__ = [
    "CHOLESKY",
    "INERTIA",
    "JACOBI_CG",
    "LU",
    "MULTIGRID_CG",
    "MULTIGRID_CYCLE",
    "SKEW_SMOOTHER",
    "ConvergenceError",
    "IndefiniteError",
    "Inverse",
    "Invertible",
    "MissingSolverError",
    "Options",
    "OutOfMemoryError",
    "SingularError",
    "effective_options",
    "positive_inverse",
]

LU: Options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# LDLᵀ with pivoting, so also for indefinite matrices. ICNTL(13) = 1 keeps the last front from
# ScaLAPACK, whose pivots MUMPS does not count.
CHOLESKY: Options = {**LU, "pc_type": "cholesky", "mat_mumps_icntl_13": 1}
# Pivots that vanish to rounding are counted, and are an error only in a solve.
INERTIA: Options = {**CHOLESKY, "mat_mumps_icntl_24": 1}
MULTIGRID_CYCLE: Options = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,  # aggregates stop at a jump of the coefficient
    "pc_gamg_threshold_scale": 0.5,  # or the coarse matrices fill up, and take long to form
    "pc_gamg_aggressive_coarsening": 0,
    # On flat cells, such as a reservoir's, this takes half the time of Jacobi's smoother.
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "icc",
    "mg_levels_ksp_max_it": 1,
    # At a high contrast its largest eigenvalue stands alone, and PETSc's ten steps miss it.
    "mg_levels_esteig_ksp_max_it": 20,
    "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.2",
}
SKEW_SMOOTHER: Options = {
    "mg_levels_pc_type": "jacobi",
    "mg_levels_ksp_max_it": 2,
    "pc_gamg_threshold_scale": 1.0,
}
_CG: Options = {"ksp_type": "cg", "ksp_rtol": 1e-14, "ksp_max_it": 2000}
MULTIGRID_CG: Options = {**MULTIGRID_CYCLE, **_CG, "ksp_rtol": 1e-12}
JACOBI_CG: Options = {**_CG, "pc_type": "jacobi"}


class Invertible(Protocol):
    """A `matrix` whose inverse can be applied to a vector or to columns."""

    @property
    def matrix(self) -> PETSc.Mat: ...

    def __call__(self, values: Array) -> Array: ...

    def destroy(self) -> None: ...


# Percent above MUMPS's own estimate, which the pivots that an indefinite matrix delays can outgrow
# many times.
_WORKSPACES = (200, 1000, 10_000)
_BLOCK = 32  # columns solved at once: MUMPS's own ICNTL(27), beyond which only memory grows


class Inverse:
    """Applies the inverse of `matrix`, whose values may change if `update` is called next.

    PETSc's global options under `prefix` take precedence over `options`. No answer depends on the
    units: right-hand sides are scaled to about unit norm, and `ksp_atol` counts from a first
    residual of 1. Every method is collective, and a failure is a `ConvergenceError`, after which
    the inverse can be used again.

    After a call, `iterations` is their number and `residual` the norm that the Krylov method last
    saw, in the caller's units. For columns they are the sum and the largest.
    """

    def __init__(
        self, matrix: PETSc.Mat, options: Options, prefix: str, preconditioner: Shell | None = None
    ) -> None:
        self.matrix, self.ksp = matrix, PETSc.KSP()
        self.iterations, self.residual = 0, 0.0
        self._options, self._prefix = effective_options(options, prefix), prefix
        self._preconditioner = preconditioner
        self._caught: list[BaseException] = []
        self._is_empty = matrix.getSize()[0] == 0
        self._is_sound = self._has_solved = False
        self._tolerances = (0.0, 0.0)  # relative and absolute, as PETSc has read them
        self._rows: NDArray[np.intp] | slice = slice(None)  # of the matrix, in the solver's own
        self.update()

    def update(self, *, is_similar: bool = False) -> None:
        """Set up for the current values.

        A factorisation keeps its symbolic analysis. Multigrid keeps its interpolation if the matrix
        `is_similar` to the one that it was made for.
        """
        if "aij" in self.matrix.getType() and not np.isfinite(self.matrix.norm()):
            self._is_sound = False
            raise self._error(ConvergenceError, "was given a matrix with NaN or infinity")
        self._checked(partial(self._set_up, is_similar))

    def __call__(
        self, values: Array, *, transpose: bool = False, goal: tuple[float, float] | None = None
    ) -> Array:
        """Solve for a vector (n,) or columns (n, k).

        `goal` is a relative and an absolute tolerance, the latter in the units of `residual`. Each
        holds unless the options have `ksp_rtol` or `ksp_atol` in its place.
        """
        self.iterations, self.residual = 0, 0.0
        columns = values[:, None] if values.ndim == 1 else values
        images = np.zeros(columns.shape, order="F")
        sizes = _norms(self._comm, columns)
        if not np.isfinite(sizes).all():
            raise self._error(ConvergenceError, "was given a right-hand side with NaN or infinity")
        if sizes.any():
            if not self._is_sound:
                self.update()
            solve = partial(self._solve, columns, sizes, images, transpose, goal)
            self._checked(solve, is_routine=self._has_solved)
            self._has_solved = True
        return images[:, 0] if values.ndim == 1 else images

    def loosen(self, relative: float) -> None:
        """From now on stop at this relative residual, whatever the options say."""
        self._options["ksp_rtol"], self._tolerances = relative, (relative, self._tolerances[1])

    def inertia(self) -> tuple[int, int, int]:
        """Count the negative, zero and positive eigenvalues, under `CHOLESKY` or `INERTIA`."""
        if self._is_empty:
            return 0, 0, 0
        if not self._is_sound:
            self.update()
        factor = failures.mumps_factor(self.ksp.pc)
        if (
            factor is None
            or self.ksp.pc.getType() != PETSc.PC.Type.CHOLESKY
            or (self._comm.size > 1 and factor.getMumpsIcntl(13) <= 0)
        ):
            raise ValueError(
                f"the solver {self._name} cannot count eigenvalues: that needs MUMPS's Cholesky "
                "factorisation with mat_mumps_icntl_13 = 1"
            )
        # `Mat.getInertia` reads the same two numbers, but refuses to without ICNTL(24).
        negative, zero = factor.getMumpsInfog(12), factor.getMumpsInfog(28)
        return negative, zero, self.matrix.getSize()[0] - negative - zero

    def destroy(self) -> None:
        """Free the solver and its matrix."""
        self.ksp.destroy()
        self.matrix.destroy()

    def _checked(
        self, step: Callable[[], failures.Failure | None], *, is_routine: bool = False
    ) -> None:
        """Run a step, again with more workspace while MUMPS asks for it, and raise its failure."""
        while True:
            try:
                # Sub-solvers and factorisations read their options as late as the first solve.
                with nullcontext() if is_routine else published(self._options, self._prefix):
                    failure = step()
            except PETSc.Error as error:
                self._is_sound = False
                if error.__cause__ is not None:
                    self._caught.append(error.__cause__)
                failure = failures.of_error(error)
            if self._caught:
                del self._caught[1:]
                raise self._caught.pop()
            if failure is None:
                return
            factor = failures.mumps_factor(self.ksp.pc)
            if factor is None or (code := factor.getMumpsInfog(1)) >= 0:
                raise self._error(*failure)
            # MUMPS refuses all further work on a factor that has failed.
            self._is_sound = False
            larger = [size for size in _WORKSPACES if size > factor.getMumpsIcntl(14)]
            factor.destroy()
            if code not in failures.SHORT_WORKSPACE or not larger:
                raise self._error(*failures.of_mumps(code))
            self._options["mat_mumps_icntl_14"], is_routine = larger[0], False

    def _set_up(self, is_similar: bool = False) -> failures.Failure | None:
        may_keep = is_similar or "pc_gamg_reuse_interpolation" in self._options
        if self._is_sound and (
            failures.is_factor(self.ksp.pc) or (may_keep and isinstance(self._rows, slice))
        ):
            # Without this, PETSc puts the factorisation off until the next solve.
            self.ksp.setOperators(*self.ksp.getOperators())
        else:
            self._create()
        self._is_sound = self._has_solved = False
        if not self._is_empty:
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        if reason := self._comm.allreduce(abs(self.ksp.pc.getFailedReason()), MPI.MAX):
            return failures.of_preconditioner(self.ksp.pc, reason)
        self._is_sound = True
        return None

    def _create(self) -> None:
        self._is_sound, comm, operator = False, self.matrix.comm, self.matrix
        self.ksp.destroy()
        self.ksp.create(comm).setOptionsPrefix(self._prefix)
        if operator.getType() == PETSc.Mat.Type.PYTHON:
            guard = Guard(operator.getPythonContext(), self._comm, self._caught)
            operator = PETSc.Mat().createPython(operator.getSizes(), guard, comm=comm)
        elif self._options.get("pc_type") == PETSc.PC.Type.GAMG:
            operator, self._rows = with_whole_nodes(operator)
        self.ksp.setOperators(operator)
        if operator is not self.matrix:
            operator.destroy()  # the solver has its own reference, and frees it in its turn
        if self._preconditioner is not None:
            self.ksp.pc.setType(PETSc.PC.Type.PYTHON)
            self.ksp.pc.setPythonContext(Guard(self._preconditioner, self._comm, self._caught))
        self.ksp.setFromOptions()
        self._tolerances = self.ksp.getTolerances()[:2]

    def _solve(
        self,
        columns: Array,
        sizes: Array,
        images: Array,
        transpose: bool,
        goal: tuple[float, float] | None,
    ) -> failures.Failure | None:
        """Fill `images` where the `sizes` of the `columns` are not zero."""
        if not self._is_sound and (failure := self._set_up()):
            return failure
        factor = failures.mumps_factor(self.ksp.pc)
        if factor is not None and (zero := factor.getMumpsInfog(28)):
            return SingularError, f"met a singular matrix, with {zero} zero pivots"
        relative, absolute = self._goal(goal)
        if not relative < 1:
            return ConvergenceError, "did not converge: ksp_rtol and ksp_atol must be below 1"
        is_direct = failures.is_factor(self.ksp.pc) and self.ksp.getType() == "preonly"
        scales = np.ldexp(0.5, np.frexp(sizes)[1])  # powers of 2, which round nothing
        wanted, width = np.flatnonzero(sizes), _BLOCK if is_direct else 1
        for start in range(0, len(sizes), width) if is_direct else wanted:
            block = slice(start, start + width)
            scale = scales[block]
            self.ksp.setTolerances(rtol=relative, atol=absolute / scale[0])
            rows = np.divide(columns.T[block], scale[:, None], order="C")
            self._solve_block(rows, images.T[block], transpose)
            images[:, block] *= scale
            if self.ksp.getConvergedReason() < 0:
                self._is_sound = not self._comm.allreduce(bool(self.ksp.pc.getFailedReason()))
                return failures.of_iteration(self.ksp)
            self.iterations += len(scale) if is_direct else self.ksp.getIterationNumber()
            self.residual = max(self.residual, self.ksp.getResidualNorm() * scale[0])
        found = _norms(self._comm, images)[wanted]
        if not np.isfinite(found).all():
            return SingularError if is_direct else ConvergenceError, "gave NaN or infinity"
        if not found.all() and not 0 < self.residual <= absolute:
            return ConvergenceError, "did not converge: it gave zero for a non-zero right-hand side"
        return None

    def _goal(self, goal: tuple[float, float] | None) -> tuple[float, float]:
        """Return the relative tolerance, and the absolute one in the caller's units."""
        relative, floor = self._tolerances
        if goal is not None and "ksp_rtol" not in self._options:
            relative = goal[0]
        if "ksp_atol" in self._options:
            # A preconditioned residual has the solution's units, which no scaling here removes.
            return max(relative, floor), 0.0
        return relative, 0.0 if goal is None else goal[1]

    def _solve_block(self, rows: Array, images: Array, transpose: bool) -> None:
        """Solve for each of `rows`, into the rows of `images`."""
        if len(rows) == 1:
            result, right = self.ksp.getOperators()[0].createVecs()
            right.array[self._rows] = rows[0]
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(right, result)
            images[0] = result.array_r[self._rows]
        else:
            size, comm = (self.matrix.getSizes()[0], (None, len(rows))), self.matrix.comm
            right, result = (
                PETSc.Mat().createDense(size, array=x.T, comm=comm) for x in (rows, images)
            )
            (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(right, result)
        right.destroy()
        result.destroy()

    def _error(self, kind: type[ConvergenceError], words: str) -> ConvergenceError:
        return kind(f"the solver {self._name} {words}")

    @property
    def _comm(self) -> MPI.Comm:
        return self.matrix.comm.tompi4py()

    @property
    def _name(self) -> str:
        keys = ("ksp_type", "pc_type", "pc_factor_mat_solver_type")
        parts = ", ".join(str(self._options[key]) for key in keys if key in self._options)
        return f"{self._prefix!r} ({parts or 'default'})"


def _norms(comm: MPI.Comm, columns: Array) -> Array:
    """Return each column's norm. BLAS and `hypot` square nothing, so no units overflow."""
    local = np.array([linalg.norm(column, check_finite=False) for column in columns.T], dtype=float)
    if comm.size == 1:
        return local
    parts = np.empty((comm.size, len(local)))
    comm.Allgather(local, parts)
    return np.hypot.reduce(parts)


def positive_inverse(
    matrix: PETSc.Mat, prefix: str, ordering: Options | None = None
) -> Inverse | None:
    """Factor a symmetric matrix, or give None if it is singular or indefinite."""
    try:
        inverse = Inverse(matrix, {**INERTIA, **(ordering or {})}, prefix)
    except (SingularError, IndefiniteError):
        return None
    if any(inverse.inertia()[:2]):
        inverse.ksp.destroy()
        return None
    return inverse
