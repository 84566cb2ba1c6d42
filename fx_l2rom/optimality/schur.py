"""Eliminating the control. Where C = 0 and R is definite, F = R⁻¹ (r + BᵀΛ), which leaves

⎡ M   Kᵀ ⎤ ⎡ U ⎤   ⎡ b           ⎤
⎣ K  −G  ⎦ ⎣ Λ ⎦ = ⎣ d + B R⁻¹ r ⎦,      G = B R⁻¹ Bᵀ, the Schur complement.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations_with_replacement

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, apply, diagonal, is_diagonal, scale, transposed
from fx_l2rom.distributed.inverse import CHOLESKY, JACOBI_CG, Inverse, Invertible
from fx_l2rom.optimality.system import OptimalitySystem
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.reduced.affine import Affine

Terms = list[tuple[Theta, Callable[[Array], Array]]]
"""An affine sum of matrices, each known by its action on columns."""


@dataclass(frozen=True, eq=False)
class DiagonalInverse:
    """Stands in for the `Inverse` of a diagonal matrix, at a tenth of its overhead."""

    matrix: PETSc.Mat
    reciprocals: Array

    def __call__(self, values: Array) -> Array:
        return (self.reciprocals * values.T).T

    def destroy(self) -> None:
        self.matrix.destroy()


def control_inverse(matrix: PETSc.Mat, prefix: str, *, is_mass: bool) -> Invertible:
    """Invert a definite matrix on the controls, by the cheapest means that its kind allows."""
    if is_diagonal(matrix):
        return DiagonalInverse(matrix, 1 / diagonal(matrix))
    return Inverse(matrix, JACOBI_CG if is_mass else CHOLESKY, prefix + "mass_")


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
        self._inverse: Invertible | None = None
        self._inverted = np.empty(0)

    def penalty_inverse(self, point: Array) -> Callable[[Array], Array]:
        """Return the action of R(μ)⁻¹, which holds until the next call."""
        penalty = self._system.penalty
        thetas = penalty.weights(point)
        if len(penalty) > 1:
            return self._inverse_for(thetas)
        return (lambda values: self._term_inverse(values) / thetas[0]) if penalty else np.copy

    def at(self, point: Array) -> Callable[[Array], Array]:
        """Return the action of G(μ)."""
        system = self._system
        if system.schur:
            return system.schur.at(point)
        push, pull = system.coupling.at(point), system.coupling.at(point, transpose=True)
        inverse = self.penalty_inverse(point)
        return lambda adjoint: push(inverse(pull(adjoint)))

    def terms(self) -> Terms | None:
        """Return the symmetric affine terms of G, or None if R has several and so G has none."""
        system = self._system
        if system.schur:
            return [(theta, partial(apply, term)) for theta, term in system.schur.items()]
        if len(system.penalty) != 1:
            return None

        def action(left: PETSc.Mat, right: PETSc.Mat, adjoint: Array) -> Array:
            pairs = [(left, right)] if left is right else [(left, right), (right, left)]
            images = (
                apply(b, self._term_inverse(apply(c, adjoint, transpose=True))) for b, c in pairs
            )
            return reduce(np.add, images)

        return [
            (s * t / system.penalty.thetas[0], partial(action, left, right))
            for (s, left), (t, right) in combinations_with_replacement(system.coupling.items(), 2)
        ]

    def _term_inverse(self, values: Array) -> Array:
        """Invert the one term of R."""
        if self._inverse is None:
            trace = self._system.comm.allreduce(diagonal(self._system.penalty.terms[0]).sum())
            self._inverted = np.sign([trace])
        images = self._inverse_for(self._inverted)(values)
        return images if self._inverted[0] > 0 else -images

    def _inverse_for(self, thetas: Array) -> Invertible:
        if self._inverse is None or (thetas != self._inverted).any():
            if self._inverse is not None:
                self._inverse.destroy()
            self._inverse, is_mass = None, not self._system.structure.has_derivatives
            matrix = self._system.penalty.combine(thetas)
            self._inverse = control_inverse(matrix, self._prefix, is_mass=is_mass)
            self._inverted = thetas
        return self._inverse

    def affine_load(self) -> Affine:
        """Return d + B R⁻¹ r, where R has at most one term."""
        system = self._system
        preference, _, load = system.right
        return load.plus(
            (s * t / system.penalty.thetas[0], apply(coupling, self._term_inverse(term)))
            for t, term in preference.items()
            for s, coupling in system.coupling.items()
        )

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
