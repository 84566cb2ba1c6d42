"""The energy inner product X, and the constants that the error bounds need in it.

X is the symmetric part of K at the centre of the parameter domain, so no constant depends on the
contrast. If that is not positive definite the problem has no bounds, and a multiple of the mass
matrix is added so that snapshots and residuals can still be measured.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fx_l2rom.distributed.algebra import (
    AffineMatrix,
    Array,
    Shell,
    apply,
    diagonal,
    symmetric_part,
    uninterrupted,
    weights,
)
from fx_l2rom.distributed.dofs import noise
from fx_l2rom.distributed.garbage import free_garbage
from fx_l2rom.distributed.inverse import MULTIGRID_CG, ConvergenceError, Inverse, positive_inverse
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.certificate import coercivity_bound

_TOLERANCE = 1e-2  # of an eigenvalue; its residual is added to it, so this only costs sharpness
_MAX_ANCHORS = 15
_SOUND_COERCIVITY = 0.05


@dataclass(frozen=True, eq=False)
class Energy:
    """X on the fine unknowns, and its inverse in the model's trial space."""

    model: Discretisation
    matrix: PETSc.Mat
    inverse: Inverse
    is_coercive: bool

    @classmethod
    def of(cls, model: Discretisation) -> Energy:
        # On several ranks, the factors of an earlier reduction are freed only by this call.
        free_garbage(model.operators.comm)
        system, operators, centre = (
            model.system,
            model.operators,
            model.operators.problem.parameters.centre,
        )
        central = _symmetric(system.stiffness, centre)
        typical = _typical(model, central)
        for shift in (0.0, *((typical or 1.0) * 10.0 ** np.arange(-4, 5))):
            trial = central.copy()
            trial.axpy(shift, system.mass)
            if (inverse := _invert(model, trial)) is not None:
                fine = trial
                if system.stiffness is not operators.stiffness:
                    fine = _symmetric(operators.stiffness, centre)
                    fine.axpy(shift, operators.mass)
                central.destroy()
                return cls(model, fine, inverse, is_coercive=shift == 0)
        raise ValueError("the state operator is so far from positive that it gives no norm")

    def embedding(self, action: Callable[[Array], Array]) -> float:
        """Return the c with vᵀ A v ≤ c² vᵀ X v, for the `action` of a positive matrix A."""
        return float(np.sqrt(np.abs(_dominant(self.model, self.inverse, action)).sum()))

    def spectra(self) -> Affine:
        """Enclose the Rayleigh quotients of each term of K."""
        stiffness = self.model.system.stiffness
        return Affine(stiffness.thetas, np.array([self._enclose(term) for term in stiffness.terms]))

    def anchors(self, spectra: Affine, points: Array) -> tuple[Array, Array]:
        """Compute coercivity constants at those `points` where the bound is poor without them."""
        thetas = spectra.coefficients(points)
        anchors, values = (
            weights(spectra.thetas, self.model.operators.problem.parameters.centre[None]),
            np.ones(1),
        )
        is_hopeless = np.zeros(len(points), dtype=bool)
        for _ in range(_MAX_ANCHORS):
            bounds = np.where(
                is_hopeless, np.inf, coercivity_bound(thetas, spectra.terms, anchors, values)
            )
            if bounds[worst := bounds.round(6).argmin()] >= _SOUND_COERCIVITY:
                break
            inverse = _invert(self.model, _symmetric(self.model.system.stiffness, points[worst]))
            if inverse is None:
                is_hopeless[worst] = True
                continue
            value = 1 / sum(_dominant(self.model, inverse, partial(apply, self.inverse.matrix)))
            inverse.destroy()
            anchors, values = np.vstack([anchors, thetas[worst]]), np.append(values, value)
            if value < 2 * bounds[worst]:
                break
        return anchors, values

    def _enclose(self, term: PETSc.Mat) -> list[float]:
        matrix, energy = symmetric_part(term), self.inverse.matrix
        first, error = _dominant(self.model, self.inverse, partial(apply, matrix))
        sign, size = (1.0 if first >= 0 else -1.0), abs(first) + error
        matrix.scale(sign)
        # Seen from beyond one end of the spectrum, the other end is the dominant one.
        distance, error = _dominant(
            self.model, self.inverse, lambda v: 2 * size * apply(energy, v) - apply(matrix, v)
        )
        lowest = 2 * size - distance - error
        if -2 * error <= lowest < 0 and self.model.solver.method != "multigrid":
            # Lanczos cannot tell 0 from slightly negative, which min-θ hangs on; inertia can.
            for slack in (1e-11 * size, 1e-7 * size):
                matrix.axpy(slack, energy)
                inverse = positive_inverse(matrix, "fx_l2rom_energy_", self.model.system.ordering)
                if inverse is not None:
                    inverse.ksp.destroy()
                    lowest = max(lowest, -2 * slack)
                    break
        matrix.destroy()
        return sorted([sign * lowest, sign * size])


def _symmetric(stiffness: AffineMatrix, point: Array) -> PETSc.Mat:
    matrix = stiffness(point)
    result = symmetric_part(matrix)
    matrix.destroy()
    return result


def _typical(model: Discretisation, matrix: PETSc.Mat) -> float:
    """Return the mean size of the eigenvalues of `matrix` against the mass matrix."""
    traces = (np.abs(diagonal(part)).sum() for part in (matrix, model.system.mass))
    trace, mass = map(model.system.comm.allreduce, traces)
    return trace / mass if mass else 0.0


def _invert(model: Discretisation, matrix: PETSc.Mat) -> Inverse | None:
    """Return the inverse of a positive definite matrix, or None."""
    try:
        if model.solver.method == "multigrid":
            inverse: Inverse | None = Inverse(matrix, MULTIGRID_CG, "fx_l2rom_energy_")
        else:
            inverse = positive_inverse(matrix, "fx_l2rom_energy_", model.system.ordering)
        # Rounding may leave a singular matrix with positive pivots.
        if (
            inverse
            and model.system.size
            and not _poincare(model, inverse) * _typical(model, matrix) < 1e15
        ):
            return None
    except ConvergenceError:
        return None
    return inverse


def _poincare(model: Discretisation, inverse: Inverse) -> float:
    """Estimate the largest vᵀ M v / vᵀ X v by two steps of inverse iteration."""
    system = model.system
    load = apply(system.mass, inverse(apply(system.mass, 1 + noise(model.space.keys))))
    vector = inverse(load)
    return abs(
        system.comm.allreduce(vector @ apply(system.mass, vector))
        / system.comm.allreduce(vector @ load)
    )


def _dominant(
    model: Discretisation, inverse: Inverse, action: Callable[[Array], Array]
) -> tuple[float, float]:
    """Return the eigenvalue of A v = λ X v that is largest in size, and a bound of its error."""
    energy, comm = inverse.matrix, model.system.comm
    if model.system.size == 0:
        return 0.0, 0.0
    # With this scaling the start has as much energy in soft regions as in stiff ones.
    start = noise(model.space.keys) / np.sqrt(diagonal(energy))
    image = action(start)
    scale = np.sqrt(
        abs(comm.allreduce(image @ inverse(image)) / comm.allreduce(start @ apply(energy, start)))
    )
    if scale == 0:
        return 0.0, 0.0
    operator = PETSc.Mat().createPython(
        energy.getSizes(), Shell(lambda v: action(v) / scale), comm=comm
    )
    vector, solver = energy.createVecRight(), SLEPc.EPS().create(comm)
    vector.array[:] = start
    solver.setOperators(operator, energy)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    # SLEPc resets its own solver when it ends, so ours is only called from it.
    ksp = solver.getST().getKSP()
    ksp.setType(PETSc.KSP.Type.PREONLY)
    ksp.pc.setType(PETSc.PC.Type.PYTHON)
    ksp.pc.setPythonContext(Shell(inverse))
    solver.setDimensions(1, min(14, model.system.size))
    solver.setTolerances(_TOLERANCE, 100)
    solver.setInitialSpace(vector)
    with uninterrupted():
        solver.solve()
    if solver.getConverged() == 0:
        raise ConvergenceError("SLEPc did not converge on a constant of the error bounds")
    value = scale * solver.getEigenvalue(0).real
    error = abs(value) * (solver.getErrorEstimate(0) + 1e-9)
    for made in (solver, vector, operator):
        made.destroy()
    return value, error
