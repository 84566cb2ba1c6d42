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
from functools import cached_property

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
    weights,
)
from fx_l2rom.distributed.inverse import Inverse
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.optimality.refinement import ACCURACY, refine
from fx_l2rom.optimality.schur import SchurComplement
from fx_l2rom.optimality.system import STATE, OptimalitySystem, Triple

_GMRES = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}
_GOAL = 1e-12  # of a round's residual: as far as one Krylov space carries in double precision
_CHECK = 1e-3  # of a round that only has to show how large the correction is
_ROUGH = 1e-7  # accuracies from here up are asked for with a margin of 30, which multigrid may use
_SIMILAR = 5.0  # a ratio of θ over which an old interpolation cost multigrid no iterations
_FEW_ITERATIONS = 4  # a solve this short is cheaper than a new factor
_ALIKE = 5.0  # a ratio of blocks, whose square is the most by which the error is then underrated
_REMEMBERED = 64  # values of c, as many as a block of points has


@dataclass(frozen=True, eq=False)
class _Factor:
    """H at one μ, with the GMRES that it preconditions."""

    inner: Inverse
    gmres: Inverse


class Presb:
    """Solves at one μ after another, keeping its matrices and their symbolic analysis."""

    def __init__(self, system: OptimalitySystem, choices: Choices) -> None:
        self.iterations = 0
        self.schur = SchurComplement(system, choices.prefix)
        self.factored: Array | None = None  # the `coefficients` of the factor
        self._founded: Array | None = None  # and those of multigrid's interpolation
        self._system, self._choices = system, choices
        self._product = Shell()
        self._factor: _Factor | None = None
        self._is_alike = False  # the blocks are as PRESB assumes
        self._check = _CHECK  # by which a round must lower the residual to show the error
        self._balances: dict[bytes, float] = {}

    @cached_property
    def _operator(self) -> PETSc.Mat:
        """L, which a sweep with a guide never needs."""
        return self._system.stiffness.layout.duplicate()

    @cached_property
    def _mass(self) -> PETSc.Mat:
        """M."""
        return self._system.stiffness.layout.duplicate()

    @property
    def has_factor(self) -> bool:
        """Tell whether H is inverted exactly."""
        return self._choices.is_exact

    @property
    def is_trusted(self) -> bool:
        """Tell whether the preconditioned residual is the error, up to a small factor."""
        return self.has_factor and self._is_alike

    def solve(self, point: Array, start: Array | None = None, accuracy: float = ACCURACY) -> Triple:
        """Return this rank's entries. `start` has the columns U and Λ of an approximation."""
        system, schur, (balance,) = self._system, self.schur.at(point), self.balances(point[None])
        self._evaluate(point)
        self._product.action = _product(self._mass, self._operator, lambda p: balance**2 * schur(p))
        target = system.right[STATE](point[None])[0]
        right = np.concatenate([target, balance * self.schur.load(point)])
        first = 0 * right if start is None else (start / [1, balance]).T.ravel()
        may_keep = self.iterations <= _FEW_ITERATIONS and norm(system.comm, first) > 0
        factor = (self._factor if may_keep and self._is_near(point) else None) or self.factor(point)
        self.iterations, rounds = 0, 0
        is_rough = accuracy >= _ROUGH and self._choices.is_plain_multigrid
        is_trusted = self.is_trusted or (is_rough and self._is_alike)

        def correct(residual: Array, wanted: float) -> tuple[Array, float]:
            nonlocal rounds
            rounds += 1
            goal = (max(_GOAL, accuracy / 100), wanted / 10)
            with uninterrupted():
                correction = factor.gmres(
                    residual, goal=goal if is_trusted or rounds == 1 else (self._check, 0.0)
                )
            self.iterations += factor.gmres.iterations
            # Any other solver has to show by a real correction that it has converged.
            error = factor.gmres.residual if is_trusted else norm(system.comm, correction)
            return correction, error

        cuts = [len(target)]
        solution = refine(system.comm, self._product.action, correct, right, first, cuts, accuracy)
        state, adjoint = solution.reshape(2, -1) * [[1], [balance]]
        return Triple(self.schur.control(point, adjoint), state, adjoint)

    def balances(self, points: Array) -> Array:
        """Return c at each point, from the constant function."""
        system, found = self._system, np.empty(len(points))
        parts = (system.observation, system.schur, system.coupling, system.penalty)
        for k, thetas in enumerate(np.hstack([weights(part.thetas, points) for part in parts])):
            if (key := thetas.tobytes()) not in self._balances:
                ones = np.ones(system.stiffness.layout.getLocalSize()[0])
                sums = [system.observation.at(points[k])(ones), self.schur.at(points[k])(ones)]
                observed, controlled = system.comm.allreduce(np.sum(sums, axis=1))
                if len(self._balances) >= _REMEMBERED:
                    self._balances.clear()
                self._balances[key] = (
                    np.sqrt(observed / controlled) if min(observed, controlled) > 0 else 1.0
                )
            found[k] = self._balances[key]
        return found

    def coefficients(self, point: Array) -> Array:
        """Return those of the terms of K, and then of M, in H."""
        stiff = self.balances(point[None])[0] * self._system.stiffness.weights(point)
        return np.append(stiff, self._system.observation.weights(point))

    def factor(self, point: Array) -> _Factor:
        """Factor H at μ."""
        self._evaluate(point)
        factor, self._factor, self.factored = self._factor, None, None
        shifted = self._operator.duplicate() if factor is None else factor.inner.matrix
        self._operator.copy(shifted, SAME_PATTERN)
        shifted.axpy(1.0, self._mass, SAME_PATTERN)
        coefficients = self.coefficients(point)
        is_similar = factor is not None and ratio(coefficients, self._founded) <= _SIMILAR
        if factor is None:
            factor = self._first_factor(shifted)
        else:
            factor.inner.update(is_similar=is_similar)
        self._factor, self.factored = factor, coefficients
        self._founded = self._founded if is_similar else coefficients
        mismatch = self._mismatch(point, factor.inner)
        self._is_alike = mismatch <= _ALIKE
        self._check = max(_CHECK / mismatch**2, _GOAL)
        return factor

    @property
    def inner(self) -> Inverse:
        """The inverse of the last H."""
        assert self._factor is not None
        return self._factor.inner

    def _mismatch(self, point: Array, inner: Inverse) -> float:
        """Return 1 if c² G is like M, as PRESB assumes, and else how large they are against L.

        The preconditioned matrix then has eigenvalues as small as one over the square of that.
        """
        comm, ones = self._system.comm, np.ones(self._mass.getLocalSize()[0])
        schur, square = self.schur.at(point), self.balances(point[None])[0] ** 2
        rows = np.abs([apply(self._mass, ones), square * schur(ones)])
        if comm.allreduce(bool((rows.max(axis=0) <= _ALIKE * rows.min(axis=0)).all()), op=MPI.LAND):
            return 1.0
        smooth = inner(rows.sum(axis=0))
        lower = comm.allreduce(smooth @ (apply(self._mass, smooth) + square * schur(smooth)))
        leading = abs(comm.allreduce(smooth @ apply(self._operator, smooth)))
        return max(lower / max(leading, _GOAL * lower, np.finfo(float).tiny), 1.0)

    def _evaluate(self, point: Array) -> None:
        stiffness = self._system.stiffness
        self._system.observation(point, self._mass)
        stiffness.combine(self.coefficients(point)[: len(stiffness)], self._operator)

    def _first_factor(self, shifted: PETSc.Mat) -> _Factor:
        system, choices = self._system, self._choices
        inner = choices.inner_inverse(shifted, system.structure)
        size = (2 * shifted.getLocalSize()[0], 2 * system.size)
        matrix = PETSc.Mat().createPython((size, size), self._product, comm=system.comm)
        options = {**_GMRES, "ksp_max_it": choices.most_iterations, **choices.options}
        action = _preconditioner(self._mass, inner, is_symmetric=system.structure.is_symmetric)
        return _Factor(inner, Inverse(matrix, options, choices.prefix, Shell(action)))

    def _is_near(self, point: Array) -> bool:
        """Tell whether the factor is of nearly this H, so that it still measures the error."""
        coefficients = self.coefficients(point)
        if (
            self.factored is None
            or (abs(coefficients - self.factored) > abs(coefficients) / 3).any()
        ):
            return False
        current = diagonal(self._operator) + diagonal(self._mass)
        is_near = np.abs(current - diagonal(self.inner.matrix)) <= np.abs(current) / 2
        return self._system.comm.allreduce(bool(is_near.all()), op=MPI.LAND)


def ratio(coefficients: Array, others: Array | None) -> float:
    """Return the largest factor between two sets of θ, which is infinite if a sign differs."""
    if others is None or (np.sign(coefficients) != np.sign(others)).any():
        return np.inf
    ratios = coefficients[others != 0] / others[others != 0]
    return float(np.maximum(ratios, 1 / ratios).max(initial=1.0))


def _product(
    mass: PETSc.Mat, operator: PETSc.Mat, schur: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    def action(values: Array) -> Array:
        state, adjoint = values.reshape(2, -1)
        first = apply(mass, state) + apply(operator, adjoint, transpose=True)
        return np.concatenate([first, apply(operator, state) - schur(adjoint)])

    return action


def _preconditioner(
    mass: PETSc.Mat, inner: Inverse, *, is_symmetric: bool
) -> Callable[[Array], Array]:
    def action(values: Array) -> Array:
        first, second = values.reshape(2, -1)
        difference = inner(first + second)
        adjoint = inner(first - apply(mass, difference), transpose=not is_symmetric)
        return np.concatenate([difference + adjoint, adjoint])

    return action
