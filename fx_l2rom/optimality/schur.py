"""Eliminating the control. Where C = 0 and R is definite, F = R⁻¹ (r + BᵀΛ), which leaves

⎡ M   Kᵀ ⎤ ⎡ U ⎤   ⎡ b           ⎤
⎣ K  −G  ⎦ ⎣ Λ ⎦ = ⎣ d + B R⁻¹ r ⎦,      G = B R⁻¹ Bᵀ, the Schur complement.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, diagonal, is_diagonal, scale, transposed
from fx_l2rom.distributed.inverse import CHOLESKY, DIAGONAL, JACOBI_CG, Inverse
from fx_l2rom.optimality.system import OptimalitySystem


def control_inverse(matrix: PETSc.Mat, prefix: str, *, is_mass: bool) -> Inverse:
    """Invert a definite matrix on the controls, by the cheapest means that its kind allows."""
    options = DIAGONAL if is_diagonal(matrix) else JACOBI_CG if is_mass else CHOLESKY
    return Inverse(matrix, options, prefix + "mass_")


def explicit_schur(left: PETSc.Mat, penalty: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """Return left · penalty⁻¹ · rightᵀ, which is sparse since `penalty` is diagonal."""
    pull = transposed(right)
    scale(pull, 1 / diagonal(penalty), None)
    result = left.matMult(pull)
    pull.destroy()
    return result


class SchurComplement:
    """G as its factors, since R⁻¹ is dense for a continuous control, or as the system has it."""

    def __init__(self, system: OptimalitySystem, prefix: str) -> None:
        self._system, self._prefix = system, prefix
        self._inverse: Inverse | None = None
        self._inverted = np.empty(0)

    def penalty_inverse(self, point: Array) -> Callable[[Array], Array]:
        """Return the action of R(μ)⁻¹, which holds until the next call."""
        penalty = self._system.penalty
        thetas = penalty.weights(point)
        if not penalty:
            return np.copy
        if self._inverse is None or (len(penalty) > 1 and (thetas != self._inverted).any()):
            if self._inverse is not None:
                self._inverse.destroy()
            self._inverse, is_mass = None, not self._system.structure.has_derivatives
            self._inverse = control_inverse(penalty(point), self._prefix, is_mass=is_mass)
            self._inverted = thetas
        inverse, ratio = self._inverse, self._inverted[0] / thetas[0] if len(thetas) == 1 else 1.0
        return lambda values: ratio * inverse(values)

    def at(self, point: Array) -> Callable[[Array], Array]:
        """Return the action of G(μ)."""
        system = self._system
        if system.schur:
            return system.schur.at(point)
        push, pull = system.coupling.at(point), system.coupling.at(point, transpose=True)
        inverse = self.penalty_inverse(point)
        return lambda adjoint: push(inverse(pull(adjoint)))

    def shape_at(self, point: Array) -> tuple[float, Array]:
        """Return s and a signature, such that G(μ) / s is the same wherever the signature is."""
        system, size, signature = self._system, 1.0, []
        for matrix, power in ((system.schur, 1), (system.coupling, 2), (system.penalty, -1)):
            thetas = matrix.weights(point)
            largest = np.abs(thetas).max(initial=0.0) or 1.0
            size *= largest**power
            signature.append(thetas / largest)
        return size, np.concatenate(signature)

    def control(self, point: Array, adjoint: Array) -> Array:
        """Return F = R⁻¹ (r + BᵀΛ)."""
        pulled = self._system.coupling.at(point, transpose=True)(adjoint)
        return self.penalty_inverse(point)(self._system.right[0](point[None])[0] + pulled)

    def load(self, point: Array) -> Array:
        """Return d + B R⁻¹ r."""
        preference, _, load = self._system.right
        result = load(point[None])[0]
        if preference.thetas:
            preferred = self.penalty_inverse(point)(preference(point[None])[0])
            result = result + self._system.coupling.at(point)(preferred)
        return result
