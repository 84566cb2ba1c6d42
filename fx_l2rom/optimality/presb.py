"""GMRES on the system without its control, preconditioned by PRESB.

Let G ≈ M / c² on smooth functions. With L = c K and Λ = c P the system is balanced:

    ⎡ M   Lᵀ    ⎤ ⎡ U ⎤   ⎡ b   ⎤
    ⎣ L  −c² G  ⎦ ⎣ P ⎦ = ⎣ c d ⎦.

The preconditioner has −(M + L + Lᵀ) as its last block. It takes one solve with H = M + L and one
with Hᵀ, and for c² G = M it puts the spectrum in [½, 1] whatever the mesh, the contrast and β.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import (
    SAME_PATTERN,
    Array,
    Shell,
    apply,
    diagonal,
    norm,
    uninterrupted,
)
from fx_l2rom.distributed.inverse import Inverse
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.optimality.recycling import Recycler
from fx_l2rom.optimality.refinement import refine
from fx_l2rom.optimality.schur import SchurComplement
from fx_l2rom.optimality.system import STATE, OptimalitySystem, Triple

_GMRES = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}
_GOAL = 1e-12  # of a round's residual: as far as one Krylov space carries in double precision
_CHECK = 1e-3  # of a round that only has to show how large the correction is
_FEW_ITERATIONS = 3  # a solve this short is cheaper than a new factor


@dataclass(frozen=True, eq=False)
class _Factor:
    """H at one μ, with the GMRES that it preconditions."""

    inner: Inverse
    krylov: Inverse


class Presb:
    """Solves at one μ after another, keeping its matrices and their symbolic analysis."""

    def __init__(self, system: OptimalitySystem, choices: Choices) -> None:
        self.iterations = 0
        self._system, self._choices = system, choices
        self._schur = SchurComplement(system, choices.prefix)
        self._operator = system.stiffness.layout.duplicate()  # L
        self._mass = system.stiffness.layout.duplicate()  # M
        self._product = Shell()
        self._factor: _Factor | None = None
        self._factored = np.empty(0)  # the coefficients of the terms in H

    def solve(self, point: Array, recycler: Recycler | None = None) -> Triple:
        """Return this rank's entries. Only a `recycler` brings in earlier solves."""
        system, schur = self._system, self._schur.at(point)
        system.observation(point, self._mass)
        balance = self._balance(schur)
        stiff = balance * system.stiffness.weights(point)
        system.stiffness.combine(stiff, self._operator)
        self._product.action = _product(self._mass, self._operator, lambda p: balance**2 * schur(p))
        target = system.right[STATE](point[None])[0]
        right = np.concatenate([target, balance * self._schur.load(point)])

        start = recycler.guess(self._schur, point, balance, right) if recycler else 0 * right
        may_keep = self.iterations <= _FEW_ITERATIONS and norm(system.comm, start) > 0
        factor = self._factorise(np.append(stiff, system.observation.weights(point)), may_keep)
        self.iterations, rounds = 0, 0

        def correct(residual: Array, wanted: float) -> tuple[Array, float]:
            nonlocal rounds
            is_trusted, rounds = self._choices.is_exact, rounds + 1
            goal = (_GOAL, wanted / 10) if is_trusted or rounds == 1 else (_CHECK, 0.0)
            with uninterrupted():
                correction = factor.krylov(residual, goal=goal)
            self.iterations += factor.krylov.iterations
            # With an exact factor the preconditioned residual is the error, up to a small factor.
            # Any other solver has to show by a real correction that it has converged.
            return correction, factor.krylov.residual if is_trusted else norm(
                system.comm, correction
            )

        solution = refine(system.comm, self._product.action, correct, right, start, [len(target)])
        state, scaled = solution.reshape(2, -1)
        if recycler and self.iterations > 1:
            recycler.learn(self._schur, point, np.column_stack([state, scaled]))
        return Triple(self._schur.control(point, balance * scaled), state, balance * scaled)

    def _balance(self, schur: Callable[[Array], Array]) -> float:
        """Return c, from the constant function."""
        ones = np.ones(self._mass.getLocalSize()[0])
        observed, controlled = self._system.comm.allreduce(
            np.array([apply(self._mass, ones).sum(), schur(ones).sum()])
        )
        return float(np.sqrt(observed / controlled)) if observed > 0 and controlled > 0 else 1.0

    def _factorise(self, coefficients: Array, may_keep: bool) -> _Factor:
        """Return GMRES, with H factored for these coefficients or kept from nearby ones."""
        factor, self._factor = self._factor, None
        if factor is not None and may_keep and self._is_near(factor, coefficients):
            self._factor = factor
            return factor
        shifted = self._operator.duplicate() if factor is None else factor.inner.matrix
        self._operator.copy(shifted, SAME_PATTERN)
        shifted.axpy(1.0, self._mass, SAME_PATTERN)
        if factor is None:
            factor = self._first_factor(shifted)
        else:
            factor.inner.update()
        self._factor, self._factored = factor, coefficients
        return factor

    def _first_factor(self, shifted: PETSc.Mat) -> _Factor:
        system, choices = self._system, self._choices
        inner = choices.inner_inverse(shifted, system.structure)
        size = (2 * shifted.getLocalSize()[0], 2 * system.size)
        matrix = PETSc.Mat().createPython((size, size), self._product, comm=system.comm)
        options = {**_GMRES, "ksp_max_it": choices.most_iterations, **choices.options}
        action = _preconditioner(self._mass, inner, is_symmetric=system.structure.is_symmetric)
        return _Factor(inner, Inverse(matrix, options, choices.prefix, Shell(action)))

    def _is_near(self, factor: _Factor, coefficients: Array) -> bool:
        """Tell whether a factor is of nearly this H, so that it still measures the error."""
        if (np.abs(coefficients - self._factored) > np.abs(coefficients) / 3).any():
            return False
        current = diagonal(self._operator) + diagonal(self._mass)
        is_near = (np.abs(current - diagonal(factor.inner.matrix)) <= np.abs(current) / 2).all()
        return self._system.comm.allreduce(bool(is_near), op=MPI.LAND)


def _product(
    mass: PETSc.Mat, operator: PETSc.Mat, schur: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    def action(values: Array) -> Array:
        state, adjoint = np.split(values, 2)
        first = apply(mass, state) + apply(operator, adjoint, transpose=True)
        return np.concatenate([first, apply(operator, state) - schur(adjoint)])

    return action


def _preconditioner(
    mass: PETSc.Mat, inner: Inverse, *, is_symmetric: bool
) -> Callable[[Array], Array]:
    def action(values: Array) -> Array:
        first, second = np.split(values, 2)
        difference = inner(first + second)
        adjoint = inner(first - apply(mass, difference), transpose=not is_symmetric)
        return np.concatenate([difference + adjoint, adjoint])

    return action
