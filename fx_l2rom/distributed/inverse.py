"""PETSc solvers for one matrix, with their convergence checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, Shell, columnwise

Options = Mapping[str, Any]

LU: Options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
CHOLESKY: Options = {**LU, "pc_type": "cholesky"}
MULTIGRID_CYCLE: Options = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,  # aggregates stop at a jump of the coefficient
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_pc_type": "jacobi",
}
_CG: Options = {"ksp_type": "cg", "ksp_rtol": 1e-14, "ksp_atol": 0.0, "ksp_max_it": 2000}
MULTIGRID_CG: Options = {**MULTIGRID_CYCLE, **_CG, "ksp_rtol": 1e-12}
JACOBI_CG: Options = {**_CG, "pc_type": "jacobi"}
DIAGONAL: Options = {"ksp_type": "preonly", "pc_type": "jacobi"}

_WORKSPACES = (200, 1000, 10_000)  # percent above MUMPS's own estimate
_REASONS = {
    code: name
    for name, code in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED")
}


class ConvergenceError(RuntimeError):
    """A solver did not reach its tolerance."""


class Inverse:
    """Applies the inverse of `matrix`, whose values may change if `update` is called next.

    PETSc's global options under `prefix` take precedence over `options`.
    """

    def __init__(
        self, matrix: PETSc.Mat, options: Options, prefix: str, preconditioner: Shell | None = None
    ) -> None:
        self.matrix, self.ksp = matrix, PETSc.KSP()
        self._options, self._prefix, self._preconditioner = options, prefix, preconditioner
        self._is_empty = matrix.getSize()[0] == 0
        self.update()

    def update(self) -> None:
        """Factor the current values. The symbolic analysis is kept."""
        failure = self._set_up()
        # The pivots that an indefinite matrix delays can outgrow MUMPS's estimate many times.
        for workspace in _WORKSPACES:
            if failure == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                self.ksp.destroy()
                self._options = {**self._options, "mat_mumps_icntl_14": workspace}
                failure = self._set_up()
        if failure:
            is_full = failure == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
            cause = "ran out of memory" if is_full else "met a singular matrix"
            raise ConvergenceError(f"the solver {self._name} {cause}")

    def __call__(self, values: Array, *, transpose: bool = False) -> Array:
        """Solve for a vector (n,) or columns (n, k)."""
        if self._is_empty:
            return values.copy()

        def solve(right: PETSc.Vec, result: PETSc.Vec) -> None:
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(right, result)
            if (reason := self.ksp.getConvergedReason()) < 0:
                raise ConvergenceError(
                    f"the solver {self._name} did not converge: {_REASONS.get(reason, reason)} "
                    f"after {self.ksp.getIterationNumber()} iterations"
                )

        right, result = self.matrix.createVecs()
        return columnwise(solve, right, result, values)

    def destroy(self) -> None:
        """Free the solver and its matrix."""
        self.ksp.destroy()
        self.matrix.destroy()

    def _set_up(self) -> int:
        """Return why the preconditioner failed on any rank, or 0."""
        # Factorisations and multigrid read their options during the set-up, not before.
        database = PETSc.Options(self._prefix)
        ours = [key for key in self._options if key not in database]
        for key in ours:
            database[key] = self._options[key]
        try:
            if not self.ksp:
                self.ksp.create(self.matrix.comm).setOptionsPrefix(self._prefix)
                self.ksp.setOperators(self.matrix)
                if self._preconditioner is not None:
                    self.ksp.pc.setType(PETSc.PC.Type.PYTHON)
                    self.ksp.pc.setPythonContext(self._preconditioner)
                self.ksp.setFromOptions()
            if not self._is_empty:
                self.ksp.setUp()
        except PETSc.Error as error:
            raise ConvergenceError(f"PETSc could not set up {self._name}: {error}") from None
        finally:
            for key in ours:
                del database[key]
        return self.matrix.comm.tompi4py().allreduce(abs(self.ksp.pc.getFailedReason()), MPI.MAX)

    @property
    def _name(self) -> str:
        return f"{self._prefix!r} ({self.ksp.getType()}, {self.ksp.pc.getType()})"


def positive_inverse(
    matrix: PETSc.Mat, prefix: str, ordering: Options | None = None
) -> Inverse | None:
    """Factor a symmetric matrix if its inertia shows it to be positive definite."""
    try:
        inverse = Inverse(matrix, {**CHOLESKY, **(ordering or {})}, prefix)
    except ConvergenceError:
        return None
    if matrix.getSize()[0] and inverse.ksp.pc.getFactorMatrix().getMumpsInfog(12) > 0:
        inverse.ksp.destroy()
        return None
    return inverse
