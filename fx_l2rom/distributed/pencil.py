"""Proved ends of the spectrum of A v = λ X v, for a symmetric A and a positive definite X.

Lanczos finds a value that some eigenvalue is near, which need not be the extreme one. So it only
proposes a λ, and Sylvester's law of inertia decides: no eigenvalue exceeds λ if λ X − A is positive
definite. Without a factor the proposal stands as an estimate. Where diagonal dominance gives a
sharp proof, neither is needed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fx_l2rom.distributed.algebra import (
    Array,
    Shell,
    apply,
    diagonal,
    entrywise,
    from_diagonal,
    is_diagonal,
    multiple_of,
    uninterrupted,
)
from fx_l2rom.distributed.dofs import Index, noise
from fx_l2rom.distributed.dominance import Perron
from fx_l2rom.distributed.inverse import ConvergenceError, Invertible, Options, positive_inverse

SLACK = 1e-11  # what rounding may take from a zero eigenvalue, against the largest
_TOLERANCE = 1e-2  # of a proposal; this only costs sharpness
_SHARP = 0.1  # a proved value is sought to within this share of one that failed
_PREFIX = "fx_l2rom_energy_"


def is_positive(matrix: PETSc.Mat, ordering: Options) -> bool:
    """Tell whether a symmetric matrix is positive definite, and free it."""
    comm = matrix.comm.tompi4py()
    answer = comm.allreduce(bool((diagonal(matrix) > 0).all()), op=MPI.LAND)
    if answer and not is_diagonal(matrix):
        inverse = positive_inverse(matrix, _PREFIX, ordering)
        answer = inverse is not None
        if inverse is not None:
            inverse.ksp.destroy()
    matrix.destroy()
    return answer


def regularised(matrix: PETSc.Mat, slacks: Array | float = SLACK) -> PETSc.Mat:
    """Add `slacks` times its diagonal to a copy of `matrix`; a row of zeros gets the slack's sign.

    With a positive slack, a semidefinite matrix becomes definite. With a negative one, only a
    definite matrix stays so.
    """
    is_void = apply(entrywise(np.abs, matrix), np.ones(matrix.getLocalSize()[1])) == 0
    result = from_diagonal(
        matrix.comm.tompi4py(), np.where(is_void, np.sign(slacks), slacks * diagonal(matrix))
    )
    result.axpy(1.0, matrix)
    return result


@dataclass(frozen=True, eq=False)
class Pencil:
    """X, with its inverse. Every method is collective."""

    matrix: PETSc.Mat
    inverse: Invertible
    keys: Index  # of the rows, for a start that no partition changes
    ordering: Options | None  # for the factors that prove; None if there may be none
    smooth: Array | None = None  # a vector near the softest mode, if one is known

    def ceiling(self, matrix: PETSc.Mat, enough: float = 0.0) -> float:
        """Bound the largest eigenvalue of a semidefinite A, sharply or by less than `enough`."""
        if self.matrix.getSize()[0] == 0:
            return 0.0
        if (factor := multiple_of(matrix, self.matrix)) is not None:
            return factor * (1 + SLACK)
        if (found := self._perron.ceiling(matrix, enough)) is not None:
            return found
        return self.ceiling_of(partial(apply, matrix), partial(self._exceeds, matrix))

    def ceiling_of(self, action: Callable[[Array], Array], holds: Callable[[float], bool]) -> float:
        """Bound it for an A known by its `action`; `holds(λ)` tells whether λ X − A is definite."""
        value, error = self.dominant(action)
        return self._proved(holds, abs(value), error, abs(value))

    def ends(self, matrix: PETSc.Mat) -> tuple[float, float]:
        """Enclose all eigenvalues of any symmetric A."""
        first, error = self.dominant(partial(apply, matrix))
        sign, size = (1.0 if first >= 0 else -1.0), abs(first)
        # Seen from beyond one end of the spectrum, the other end is the dominant one.
        distance, other_error = self.dominant(
            lambda v: 2 * size * apply(self.matrix, v) - sign * apply(matrix, v)
        )
        near = self._proved(partial(self._exceeds, matrix, sign=sign), size, error, size)
        far = self._proved(
            partial(self._exceeds, matrix, sign=-sign), distance - 2 * size, other_error, size
        )
        return (-far, near) if sign > 0 else (-near, far)

    def dominant(self, action: Callable[[Array], Array]) -> tuple[float, float]:
        """Return a Ritz value near the eigenvalue that is largest in size, and its residual."""
        energy, comm = self.matrix, self.matrix.comm.tompi4py()
        if energy.getSize()[0] == 0:
            return 0.0, 0.0
        # With this scaling the start has as much energy in soft regions as in stiff ones.
        start = (0.5 + noise(self.keys)) / np.sqrt(diagonal(energy))
        image = action(start)
        squares = comm.allreduce(
            np.array([image @ self.inverse(image), start @ apply(energy, start)])
        )
        if (unit := np.sqrt(abs(squares[0] / squares[1]))) == 0:
            return 0.0, 0.0
        shell = Shell(lambda v: action(v) / unit)
        operator = PETSc.Mat().createPython(energy.getSizes(), shell, comm=comm)
        vector, solver = energy.createVecRight(), SLEPc.EPS().create(comm)
        vector.array[:] = start
        solver.setOperators(operator, energy)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        # SLEPc resets its own solver when it ends, so ours is only called from it.
        ksp = solver.getST().getKSP()
        ksp.setType(PETSc.KSP.Type.PREONLY)
        ksp.pc.setType(PETSc.PC.Type.PYTHON)
        ksp.pc.setPythonContext(Shell(self.inverse))
        solver.setDimensions(1, min(6, energy.getSize()[0]))
        solver.setTolerances(_TOLERANCE, 300)
        solver.setInitialSpace(vector)
        try:
            with uninterrupted():
                solver.solve()
            if solver.getConverged() == 0:
                raise ConvergenceError("SLEPc did not converge on a constant of the error bounds")
            value = unit * solver.getEigenvalue(0).real
            return value, abs(value) * solver.getErrorEstimate(0)
        except PETSc.Error as error:
            raise error.__cause__ or ConvergenceError(f"SLEPc failed: {error}") from None
        finally:
            for made in (solver, vector, operator):
                made.destroy()

    @cached_property
    def _perron(self) -> Perron:
        start = np.ones(self.matrix.getLocalSize()[0]) if self.smooth is None else self.smooth
        return Perron(self.matrix, self.inverse, start)

    def _exceeds(self, matrix: PETSc.Mat, value: float, sign: float = 1.0) -> bool:
        """Tell whether `value` X − `sign` A is positive definite."""
        difference = self.matrix.copy()
        difference.scale(value)
        difference.axpy(-sign, matrix)
        return is_positive(difference, self.ordering or {})

    def _proved(
        self, holds: Callable[[float], bool], guess: float, error: float, size: float
    ) -> float:
        """Return a value above `guess`, and not far above the least, for which `holds`."""
        step = max(error, _TOLERANCE * size)
        if size == 0 or self.ordering is None:
            return guess + step
        # Zero is where a semidefinite term ends, and min-θ hangs on finding it exactly.
        zeros = [slack * size for slack in (SLACK, 1e4 * SLACK) if slack * size > guess - 2 * step]
        failed = None
        for value in sorted([*(guess + step * 4.0 ** np.arange(24)), *zeros]):
            if holds(value):
                break
            failed = value
        else:
            raise ConvergenceError("inertia proved no constant for the error bounds")
        while failed is not None and value - failed > _SHARP * max(abs(value), size):
            middle = (value + failed) / 2
            failed, value = (failed, middle) if holds(middle) else (middle, value)
        return float(value)
