"""The solver of the eliminated system.

With L = c K, Λ = c P and c = √(2β) / s the system is balanced,

    ⎡ M   Lᵀ     ⎤ ⎡ U ⎤   ⎡ b   ⎤
    ⎣ L  −G / s² ⎦ ⎣ P ⎦ = ⎣ c d ⎦,

and GMRES solves it with the PRESB preconditioner, which has −(M + L + Lᵀ) as its last block. That
takes one solve with H = M + L and one with Hᵀ, and for G = s² M it puts the spectrum in [½, 1]
whatever the mesh, the contrast and β. Where it does not suit, MUMPS factors the whole system.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
from petsc4py import PETSc

from fx_l2rom.fem.algebra import AffineMatrix, Array, Shell, apply, norm, weights
from fx_l2rom.fem.elimination import Eliminated
from fx_l2rom.fem.inverse import CHOLESKY, LU, MULTIGRID_CYCLE, ConvergenceError, Inverse, Options

Method = Literal["factor", "multigrid", "direct"]

_ACCURACY = 1e-10  # of U and of P, each against its own norm
_REDUCTION = 1e-12  # of the preconditioned residual, in one run of GMRES
_STAGNATION = 1e-6  # corrections that rounding keeps above this make the answer worthless
_ROUNDS = 8
_GMRES = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_atol": 0.0,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}


class SaddleSolver:
    """Solves at one μ after another, keeping its matrices and their symbolic analysis."""

    def __init__(self, system: Eliminated, method: Method, options: Options, prefix: str) -> None:
        if method not in get_args(Method):
            raise ValueError(f"solver must be one of {get_args(Method)}, not {method!r}")
        self.method: Method = "direct" if "pc_type" in options else method
        self.iterations = 0
        self._system, self._options, self._prefix = system, options, prefix
        self._operator = system.stiffness.terms[0].duplicate()
        self._shell, self._preconditioner = Shell(), Shell()
        self._inner: Inverse | None = None
        self._krylov: Inverse | None = None
        self._whole: Inverse | None = None

    def solve(self, point: Array) -> tuple[Array, Array]:
        """Return this rank's entries of U and Λ."""
        system, points = self._system, point[None]
        if not (penalty := weights([system.penalty], points).item()) > 0:
            raise ValueError(
                f"beta must be positive, but is {penalty / 2:g} at μ = {point.tolist()}"
            )
        scale = np.sqrt(penalty) / system.gain_scale
        right = np.stack([system.target(points)[0], scale * system.load(points)[0]])
        self.iterations = 0
        if norm(system.comm, right) == 0:
            return right[0], right[1]
        system.stiffness.combine(
            scale * weights(system.stiffness.thetas, points)[0], self._operator
        )
        self._shell.action = _balanced(system, self._operator, point)
        try:
            solution = self._iterate(right) if self.method != "direct" else None
            if solution is None:
                solution = self._refine(self._factor_whole(point), right, is_sharp=False)
        except ConvergenceError as error:
            raise ConvergenceError(f"no solution at μ = {point.tolist()}: {error}") from None
        return solution[0], scale * solution[1]

    def _iterate(self, right: Array) -> Array | None:
        """Run GMRES; give None if the default solver should turn to the direct one for good."""
        is_default = self.method == "factor" and not self._options
        try:
            return self._refine(self._prepare_gmres(), right, is_sharp=is_default)
        except ConvergenceError:
            if not is_default:
                raise
        for solver in filter(None, (self._inner, self._krylov)):
            solver.destroy()
        self.method, self._inner, self._krylov = "direct", None, None
        return None

    def _refine(
        self, correct: Callable[[Array, float], Array], right: Array, *, is_sharp: bool
    ) -> Array:
        """Correct by the true residual until both blocks are accurate, however unlike in size.

        A sharp solver's error is its reduction times its correction. Any other has to show by a
        small correction that it has converged.
        """
        comm, solution, residual = self._system.comm, np.zeros_like(right), right
        reduction, previous = _REDUCTION, np.inf
        for _ in range(_ROUNDS):
            correction = correct(residual, reduction)
            solution += correction
            size, blocks = norm(comm, correction), [norm(comm, block) for block in solution]
            wanted = _ACCURACY * min(blocks)
            if size * (reduction if is_sharp else 1.0) <= wanted:
                return solution
            if not size < previous / 2:
                break
            residual = right - self._shell.action(solution.ravel()).reshape(2, -1)
            reduction = float(np.clip(wanted / (10 * size * reduction), _REDUCTION, 1e-2))
            previous = size
        if not size <= _STAGNATION * max(blocks):
            raise ConvergenceError(
                f"the solver did not converge, as corrections stay at {size / max(blocks):.0e} of "
                "the solution. The system is close to singular, or petsc_options do not suit it"
            )
        return solution

    def _prepare_gmres(self) -> Callable[[Array, float], Array]:
        system = self._system
        if self._inner is None:
            shifted = self._operator.copy()
            shifted.axpy(1.0, system.observed_mass)
            exact = CHOLESKY if system.symmetric else LU
            defaults = exact if self.method == "factor" else MULTIGRID_CYCLE
            given = {
                k.removeprefix("inner_"): v
                for k, v in self._options.items()
                if k.startswith("inner_")
            }
            self._inner = Inverse(shifted, {**defaults, **given}, self._prefix + "inner_")
        else:
            self._operator.copy(self._inner.matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            self._inner.matrix.axpy(
                1.0, system.observed_mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
            )
            self._inner.update()
        if self._krylov is None:
            size = (2 * self._operator.getLocalSize()[0], 2 * system.size)
            shell = PETSc.Mat().createPython((size, size), self._shell, comm=system.comm)
            self._preconditioner.action = _presb(system, self._inner)
            limit = {"ksp_max_it": 60 if self.method == "factor" and not self._options else 2000}
            options = {**_GMRES, **limit, **self._options}
            self._krylov = Inverse(shell, options, self._prefix, self._preconditioner)
        krylov = self._krylov

        def correct(residual: Array, reduction: float) -> Array:
            if "ksp_rtol" not in self._options:
                krylov.ksp.setTolerances(rtol=reduction)
            correction = krylov(residual.ravel()).reshape(2, -1)
            self.iterations += krylov.ksp.getIterationNumber()
            return correction

        return correct

    def _factor_whole(self, point: Array) -> Callable[[Array, float], Array]:
        matrix = _assembled(self._system, self._operator, point)
        if self._whole is None:
            defaults = {} if self._options.get("pc_type", "lu") != "lu" else LU
            self._whole = Inverse(matrix, {**defaults, **self._options}, self._prefix)
        else:
            matrix.copy(self._whole.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
            self._whole.update()
        whole = self._whole

        def correct(residual: Array, _: float) -> Array:
            padded = np.zeros(whole.matrix.getLocalSize()[0])
            padded[: residual.size] = residual.ravel()
            return whole(padded)[: residual.size].reshape(2, -1)

        return correct


def _balanced(system: Eliminated, operator: PETSc.Mat, point: Array) -> Callable[[Array], Array]:
    gain = system.gain.at(point)

    def action(values: Array) -> Array:
        state, adjoint = values.reshape(2, -1)
        first = apply(system.observed_mass, state) + apply(operator, adjoint, transpose=True)
        return np.concatenate(
            [first, apply(operator, state) - gain(adjoint) / system.gain_scale**2]
        )

    return action


def _presb(system: Eliminated, inner: Inverse) -> Callable[[Array], Array]:
    def action(values: Array) -> Array:
        first, second = values.reshape(2, -1)
        difference = inner(first + second)
        rest = first - apply(system.observed_mass, difference)
        adjoint = inner(rest, transpose=not system.symmetric)
        return np.concatenate([difference + adjoint, adjoint])

    return action


def _assembled(system: Eliminated, operator: PETSc.Mat, point: Array) -> PETSc.Mat:
    """Return the balanced matrix, with the control as a third block if G is not at hand."""
    gain, transposed = system.gain, operator.transpose(PETSc.Mat())
    if isinstance(gain, AffineMatrix):
        made = [gain(point)]
        made[0].scale(-1 / system.gain_scale**2)
        blocks = [[system.observed_mass, transposed], [operator, made[0]]]
    else:
        coupling = gain.coupling(point)
        coupling.scale(-1 / system.gain_scale)
        made = [coupling, coupling.transpose(PETSc.Mat())]
        blocks = [
            [system.observed_mass, transposed, None],
            [operator, None, made[0]],
            [None, made[1], gain.mass_inverse.matrix],
        ]
    nest = PETSc.Mat().createNest(blocks, comm=system.comm)
    matrix = nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    for temporary in (nest, transposed, *made):
        temporary.destroy()
    return matrix
