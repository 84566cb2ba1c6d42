"""PETSc solvers for one matrix, with their convergence checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from fx_l2rom.fem.algebra import Array, through

Options = Mapping[str, Any]

LU: Options = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 60,  # room for the pivots that an indefinite matrix delays
}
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


class ConvergenceError(RuntimeError):
    """A solver did not reach its tolerance."""


class Inverse:
    """Applies the inverse of `matrix`, which may change its values between calls of `update`.

    PETSc's global options under `prefix` take precedence over `options`.
    """

    def __init__(
        self, matrix: PETSc.Mat, options: Options, prefix: str, context: Any = None
    ) -> None:
        self.matrix = matrix
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix)
        if context is not None:
            self.ksp.pc.setType(PETSc.PC.Type.PYTHON)
            self.ksp.pc.setPythonContext(context)
        self._options, self._database = options, PETSc.Options(prefix)
        self._is_empty = matrix.getSize()[0] == 0
        self._is_configured = False
        self.update()

    def update(self) -> None:
        """Factor the current values. The symbolic analysis is kept."""
        if self._is_empty:
            return
        # Factorisations and multigrid read their options during the set-up, not before.
        ours = [key for key in self._options if key not in self._database]
        for key in ours:
            self._database[key] = self._options[key]
        try:
            if not self._is_configured:
                self.ksp.setFromOptions()
                self._is_configured = True
            self.ksp.setUp()
        except PETSc.Error as error:
            raise ConvergenceError(
                f"PETSc could not set up the solver {self._name}: {error}"
            ) from None
        finally:
            for key in ours:
                del self._database[key]
        if self.matrix.comm.tompi4py().allreduce(abs(self.ksp.pc.getFailedReason())):
            raise ConvergenceError(
                f"the solver {self._name} met a singular matrix, or ran out of memory"
            )

    def __call__(self, values: Array, *, transpose: bool = False) -> Array:
        """Solve for a vector (n,) or columns (n, k)."""
        if self._is_empty:
            return values.copy()

        def solve(right: PETSc.Vec, result: PETSc.Vec) -> None:
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(right, result)
            if (reason := self.ksp.getConvergedReason()) < 0:
                names = {
                    code: name
                    for name, code in vars(PETSc.KSP.ConvergedReason).items()
                    if name.startswith("DIVERGED")
                }
                raise ConvergenceError(
                    f"the solver {self._name} did not converge: {names.get(reason, reason)} "
                    f"after {self.ksp.getIterationNumber()} iterations"
                )

        size, comm = self.matrix.getSizes()[0], self.matrix.comm
        right = (
            PETSc.Vec().createMPI(size, comm=comm)
            if comm.size > 1
            else PETSc.Vec().createSeq(size[0], comm=comm)
        )
        return through(solve, right, right.duplicate(), values)

    def destroy(self) -> None:
        """Free the solver and its matrix."""
        self.ksp.destroy()
        self.matrix.destroy()

    @property
    def _name(self) -> str:
        return f"{self.ksp.getOptionsPrefix()!r} ({self.ksp.getType()}, {self.ksp.pc.getType()})"


def positive_inverse(matrix: PETSc.Mat, prefix: str) -> Inverse | None:
    """Factor a symmetric matrix if its inertia shows it to be positive definite."""
    try:
        inverse = Inverse(matrix, CHOLESKY, prefix)
    except ConvergenceError:
        return None
    if matrix.getSize()[0] and inverse.ksp.pc.getFactorMatrix().getMumpsInfog(12) > 0:
        inverse.ksp.destroy()
        return None
    return inverse
