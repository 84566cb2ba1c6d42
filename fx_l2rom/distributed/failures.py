"""Why a PETSc solver failed: the errors, and their reading from PETSc's and MUMPS's codes."""

from __future__ import annotations

import re
from contextlib import suppress

from petsc4py import PETSc


class ConvergenceError(RuntimeError):
    """A solver gave no answer that can be trusted. The subclasses name known causes."""


class SingularError(ConvergenceError):
    """The matrix is singular."""


class IndefiniteError(ConvergenceError):
    """A method for positive definite matrices met one that is not."""


class OutOfMemoryError(ConvergenceError):
    """The solver needs more memory than it can have."""


class MissingSolverError(ConvergenceError):
    """This PETSc does not have the solver."""


Failure = tuple[type[ConvergenceError], str]
"""A kind of error, and the words that follow the solver's name in its message."""

_SINGULAR: Failure = (SingularError, "met a singular matrix")
_NO_MEMORY: Failure = (OutOfMemoryError, "ran out of memory")
_INDEFINITE: Failure = (IndefiniteError, "met a matrix that is not positive definite")

# Values of INFOG(1). For these, MUMPS's user guide advises a larger ICNTL(14).
SHORT_WORKSPACE = frozenset({-8, -9, -11, -12, -14, -15, -17, -20})
_MUMPS: dict[int, Failure] = {
    **dict.fromkeys((-5, -7, -13, -19, *SHORT_WORKSPACE), _NO_MEMORY),
    **dict.fromkeys((-6, -10), _SINGULAR),
    -40: _INDEFINITE,
}
# From petscerror.h: MEM; MAT_LU_ZRPVT and MAT_CH_ZRPVT; UNKNOWN_TYPE and MISSING_FACTOR.
_PETSC: dict[int, Failure] = {
    55: _NO_MEMORY,
    **dict.fromkeys((71, 81), _SINGULAR),
    **dict.fromkeys((86, 92), (MissingSolverError, "is not in this build of PETSc")),
}
_REASONS = {
    code: name
    for name, code in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED")
}


def is_factor(pc: PETSc.PC) -> bool:
    """Tell whether the preconditioner is a complete factorisation."""
    return pc.getType() in (PETSc.PC.Type.LU, PETSc.PC.Type.CHOLESKY)


def mumps_factor(pc: PETSc.PC) -> PETSc.Mat | None:
    """Return the preconditioner's factor, if MUMPS has made one."""
    with suppress(PETSc.Error):
        if is_factor(pc) and pc.getFactorSolverType() == "mumps":
            return pc.getFactorMatrix()
    return None


def of_mumps(code: int) -> Failure:
    """Read a negative INFOG(1)."""
    kind, words = _MUMPS.get(code, (ConvergenceError, "failed"))
    return kind, f"{words} (MUMPS's INFOG(1) = {code})"


def of_error(error: PETSc.Error) -> Failure:
    """Read an error of PETSc, whose text is its code, a traceback and then the cause."""
    kind, words = _PETSC.get(error.ierr, (ConvergenceError, "failed"))
    lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()[1:]]
    causes = [line for line in lines if line.strip() and "() at " not in line]
    return kind, f"{words}: {causes[-1]}" if causes else words


def of_preconditioner(pc: PETSc.PC, reason: int) -> Failure:
    """Read the size of a `PC.FailedReason`."""
    reasons = PETSc.PC.FailedReason
    if reason == reasons.FACTOR_OUTMEMORY:
        return _NO_MEMORY
    if reason in (reasons.FACTOR_STRUCT_ZEROPIVOT, reasons.FACTOR_NUMERIC_ZEROPIVOT):
        return _SINGULAR if is_factor(pc) else (ConvergenceError, "met a zero pivot")
    if reason == reasons.SUBPC_ERROR:
        return ConvergenceError, "could not factor one of its blocks or levels"
    return ConvergenceError, "could not build its preconditioner"


def of_iteration(ksp: PETSc.KSP) -> Failure:
    """Read a negative `KSP.ConvergedReason`."""
    reason, reasons = ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
    words = (
        f"did not converge: {_REASONS.get(reason, reason)} "
        f"after {ksp.getIterationNumber()} iterations"
    )
    if reason in (reasons.DIVERGED_INDEFINITE_MAT, reasons.DIVERGED_INDEFINITE_PC):
        return IndefiniteError, f"met an indefinite matrix or preconditioner, and {words}"
    return ConvergenceError, words
