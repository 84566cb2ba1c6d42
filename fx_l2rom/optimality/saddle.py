"""The solver of the balanced system: preconditioned GMRES, or MUMPS where that does not suit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal, get_args

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import (
    SAME_PATTERN,
    Array,
    Shell,
    diagonal,
    norm,
    uninterrupted,
    weights,
)
from fx_l2rom.distributed.inverse import (
    CHOLESKY,
    LU,
    MULTIGRID_CYCLE,
    ConvergenceError,
    Inverse,
    Options,
)
from fx_l2rom.optimality import balanced
from fx_l2rom.optimality.elimination import Eliminated
from fx_l2rom.optimality.recycling import Recycler

Method = Literal["factor", "multigrid", "direct"]
Corrector = Callable[[Array, float, float], tuple[Array, float]]
"""From a residual, a relative and an absolute goal, to a correction and the error that remains."""

_ACCURACY = 1e-10  # of U and of P, each against its own norm
_STAGNATION = 1e-6  # corrections that rounding keeps above this make the answer worthless
_ROUNDS = 8
_FEW_ITERATIONS = 3
_GMRES = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}


class SaddleSolver:
    """Solves at one μ after another, keeping its matrices and their symbolic analysis."""

    def __init__(self, system: Eliminated, method: Method, options: Options, prefix: str) -> None:
        if method not in get_args(Method):
            raise ValueError(f"solver must be one of {get_args(Method)}, not {method!r}")
        has_preconditioner = "pc_type" in options or "pc_type" in PETSc.Options(prefix)
        self.method: Method = "direct" if has_preconditioner else method
        self.iterations = 0
        self._system, self._options, self._prefix = system, options, prefix
        self._operator = system.stiffness.terms[0].duplicate()
        self._product = Shell()
        self._inner: Inverse | None = None
        self._krylov: Inverse | None = None
        self._whole: Inverse | None = None
        self._factored = np.empty(0)
        overridden = any(
            key.startswith((prefix + "ksp", prefix + "inner")) for key in PETSc.Options().getAll()
        )
        self._is_default = method == "factor" and not options and not overridden

    def solve(self, point: Array, recycler: Recycler | None = None) -> tuple[Array, Array]:
        """Return this rank's entries of U and Λ. Only a `recycler` brings in earlier solves."""
        system, points = self._system, point[None]
        if not (penalty := weights([system.penalty], points).item()) > 0:
            raise ValueError(
                f"beta must be positive, but is {penalty / 2:g} at μ = {point.tolist()}"
            )
        scale = np.sqrt(penalty) / system.schur_scale
        right = np.stack([system.target(points)[0], scale * system.load(points)[0]])
        was_quick, self.iterations = self.iterations <= _FEW_ITERATIONS, 0
        if norm(system.comm, right) == 0:
            return right[0], right[1]
        coefficients = scale * weights(system.stiffness.thetas, points)[0]
        system.stiffness.combine(coefficients, self._operator)
        self._product.action = balanced.product(system, self._operator, point)
        start = recycler.guess(point, coefficients, right) if recycler else np.zeros_like(right)
        keep_factor = was_quick and norm(system.comm, start) > 0
        try:
            solution = self._iterate(coefficients, right, start, keep_factor=keep_factor)
            if solution is None:
                solution = self._refine(self._factor_whole(point), right, np.zeros_like(right))
        except ConvergenceError as error:
            raise ConvergenceError(f"no solution at μ = {point.tolist()}: {error}") from None
        if recycler and self.iterations > 1:
            recycler.learn(point, solution)
        return solution[0], scale * solution[1]

    def _iterate(
        self, coefficients: Array, right: Array, start: Array, *, keep_factor: bool
    ) -> Array | None:
        """Run GMRES, or give None if the solver is the direct one or turns to it for good."""
        if self.method == "direct":
            return None
        try:
            krylov = self._precondition(coefficients, keep_factor=keep_factor)
            return self._refine(partial(self._gmres, krylov), right, start)
        except ConvergenceError:
            if not self._is_default:
                raise
        for solver in filter(None, (self._inner, self._krylov)):
            solver.destroy()
        self.method, self.iterations, self._inner, self._krylov = "direct", 0, None, None
        return None

    def _refine(self, correct: Corrector, right: Array, solution: Array) -> Array:
        """Correct by the true residual until both blocks are accurate, however unlike in size."""
        comm, previous = self._system.comm, np.inf
        blocks = [norm(comm, block) for block in solution]
        for done in range(_ROUNDS):
            residual = right
            if max(blocks):
                residual = right - self._product.action(solution.ravel()).reshape(2, -1)
            # Any solver but the default one has to show by a real correction that it has converged.
            is_check = done > 0 and not self._is_default
            goals = (1e-3, 0.0) if is_check else (1e-12, _ACCURACY / 10 * min(blocks))
            correction, error = correct(residual, *goals)
            solution = solution + correction
            blocks = [norm(comm, block) for block in solution]
            if error <= _ACCURACY * min(blocks) or not error < previous / 2:
                break
            previous = error
        if not error <= _STAGNATION * max(blocks) < np.inf:
            raise ConvergenceError(
                "the solver did not converge, as its corrections stay large. The system is close "
                "to singular, or petsc_options do not suit it"
            )
        return solution

    def _is_near(self, inner: Inverse, coefficients: Array) -> bool:
        """Tell whether the last factor is of nearly this H, so that it still measures the error."""
        if (np.abs(coefficients - self._factored) > np.abs(coefficients) / 3).any():
            return False
        current = diagonal(self._operator) + diagonal(self._system.observed_mass)
        is_near = (np.abs(current - diagonal(inner.matrix)) <= np.abs(current) / 2).all()
        return self._system.comm.allreduce(bool(is_near), op=MPI.LAND)

    def _precondition(self, coefficients: Array, *, keep_factor: bool) -> Inverse:
        """Return GMRES, with H factored for these coefficients or kept from nearby ones."""
        system = self._system
        if self._inner is not None and self._krylov is not None:
            if keep_factor and self._is_near(self._inner, coefficients):
                return self._krylov
            self._factored = coefficients
            self._operator.copy(self._inner.matrix, SAME_PATTERN)
            self._inner.matrix.axpy(1.0, system.observed_mass, SAME_PATTERN)
            self._inner.update()
            return self._krylov
        shifted, self._factored = self._operator.copy(), coefficients
        shifted.axpy(1.0, system.observed_mass, SAME_PATTERN)
        exact = CHOLESKY if system.symmetric else LU
        defaults = {**exact, **system.ordering} if self.method == "factor" else MULTIGRID_CYCLE
        given = {
            k.removeprefix("inner_"): v for k, v in self._options.items() if k.startswith("inner_")
        }
        self._inner = Inverse(shifted, {**defaults, **given}, self._prefix + "inner_")
        size = (2 * shifted.getLocalSize()[0], 2 * system.size)
        matrix = PETSc.Mat().createPython((size, size), self._product, comm=system.comm)
        options = {**_GMRES, "ksp_max_it": 60 if self._is_default else 2000, **self._options}
        self._krylov = Inverse(
            matrix, options, self._prefix, Shell(balanced.presb(system, self._inner))
        )
        return self._krylov

    def _gmres(
        self, krylov: Inverse, residual: Array, relative: float, absolute: float
    ) -> tuple[Array, float]:
        with uninterrupted():
            correction = krylov(residual.ravel(), goal=(relative, absolute)).reshape(2, -1)
        self.iterations += krylov.iterations
        if self._is_default:
            # With an exact factor the preconditioned residual is the error, up to a small factor.
            return correction, krylov.residual
        return correction, norm(self._system.comm, correction)

    def _factor_whole(self, point: Array) -> Corrector:
        matrix = balanced.assembled(self._system, self._operator, point)
        if self._whole is None:
            defaults = LU if self._options.get("pc_type", "lu") == "lu" else {}
            self._whole = Inverse(matrix, {**defaults, **self._options}, self._prefix)
        else:
            matrix.copy(self._whole.matrix, SAME_PATTERN)
            matrix.destroy()
            self._whole.update()
        whole = self._whole

        def correct(residual: Array, *_: float) -> tuple[Array, float]:
            padded = np.zeros(whole.matrix.getLocalSize()[0])
            padded[: residual.size] = residual.ravel()
            correction = whole(padded)[: residual.size].reshape(2, -1)
            return correction, norm(self._system.comm, correction)

        return correct
