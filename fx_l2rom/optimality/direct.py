"""A factor of the whole system, which suits every problem.

The matrix is symmetric, so MUMPS's LDLᵀ halves the work and counts the negative eigenvalues. The
minimum exists and is unique exactly if these are as many as the constraints, and none is zero.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import SAME_PATTERN, Array, from_diagonal, joined, scale
from fx_l2rom.distributed.inverse import CHOLESKY, LU, ConvergenceError, Inverse, SingularError
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.optimality.scaling import Scaled
from fx_l2rom.optimality.system import ADJOINT, OptimalitySystem, Triple


class Direct:
    """Solves at one μ after another, keeping the symbolic analysis."""

    iterations = 0

    def __init__(self, system: OptimalitySystem, choices: Choices) -> None:
        self._system, self._choices = system, choices
        self._inverse: Inverse | None = None
        self._scaled: Scaled | None = None  # the system that `_inverse` holds

    def solve(self, point: Array) -> Triple:
        """Return this rank's entries."""
        scaled, inverse = self._factor(point)
        return scaled.optimum(inverse)

    def change_to(self, system: OptimalitySystem) -> None:
        """Go on with another system of the same pattern."""
        self._system, self._scaled = system, None

    def falling_directions(self, point: Array) -> int:
        """Count the independent controls along which the cost falls without end."""
        _, inverse = self._factor(point)
        return inverse.inertia()[0] - self._system.size

    def _factor(self, point: Array) -> tuple[Scaled, Inverse]:
        if self._inverse and self._scaled and np.array_equal(self._scaled.point, point):
            return self._scaled, self._inverse
        scaled, self._scaled = Scaled.of(self._system, point.copy()), None
        matrix = self._assembled(scaled)
        if self._inverse is None:
            kind = self._choices.options.get("pc_type", "cholesky")
            defaults = {"cholesky": CHOLESKY, "lu": LU}.get(kind, {})
            options = {**defaults, **self._choices.options}
            self._inverse = Inverse(matrix, options, self._choices.prefix)
        else:
            matrix.copy(self._inverse.matrix, SAME_PATTERN)
            matrix.destroy()
            self._inverse.update()
        if not self._choices.options:
            _require_regular(scaled, self._inverse)
        self._scaled = scaled
        return scaled, self._inverse

    def _assembled(self, scaled: Scaled) -> PETSc.Mat:
        system = self._system
        blocks = system.matrices(scaled.point)
        # Stored zeros give Λ the pattern of U, so that MUMPS finds their 2 × 2 pivots in one front.
        blocks[ADJOINT][ADJOINT].axpy(1.0, padding := system.stiffness.layout.duplicate())
        blocks[0][0].axpy(1.0, diagonal := from_diagonal(system.comm, 0 * scaled.scales.control))
        first = 0 if blocks[0][0].getSize()[0] else 1
        matrix = joined([row[first:] for row in blocks[first:]])
        for made in (padding, diagonal, *(block for row in blocks for block in row)):
            made.destroy()
        scale(matrix, scaled.factors, scaled.factors)
        return matrix


def _require_regular(scaled: Scaled, inverse: Inverse) -> None:
    """Rounding leaves a singular matrix with tiny pivots. Only a general right side shows them."""
    probe = np.random.default_rng(scaled.system.comm.rank).uniform(1, 2, len(scaled.factors))
    try:
        scaled.solve(inverse, probe)
    except ConvergenceError as error:
        if type(error) is not ConvergenceError:
            raise
        raise SingularError("the optimality system is singular, to rounding") from None
