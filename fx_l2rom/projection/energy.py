"""The energy inner product X, in which bases are orthonormal and residuals are measured.

X is the symmetric part of K at the centre of the parameter domain, so no constant depends on the
contrast. If that is not positive definite, a multiple of the mass matrix is added; there are then
no bounds, but estimates. A state with a pressure has the norm of `saddle_energy`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import (
    Action,
    AffineMatrix,
    Array,
    apply,
    diagonal,
    is_symmetric,
    symmetric_part,
)
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.dofs import noise
from fx_l2rom.distributed.inverse import (
    MULTIGRID_CG,
    ConvergenceError,
    Inverse,
    MissingSolverError,
    OutOfMemoryError,
    positive_inverse,
)
from fx_l2rom.distributed.multigrid import describe_nodes
from fx_l2rom.distributed.pencil import Pencil
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.models.trial_space import TrialSpace
from fx_l2rom.projection.duals import Sketch

NEW = 1e-10
"""The share of a snapshot's norm below which a new direction is only the solver's error."""

_SINGULAR = 1e15  # a ratio of the mean to the least eigenvalue that only rounding gives
_ROUGHLY = 0.03  # the goal of a probe's solve, well within its own randomness
_SHIFTS = 10.0 ** np.arange(-4, 5)  # of the mean eigenvalue: from smooth modes to beyond all
_PREFIX = "fx_l2rom_energy_"


def _plainly(basis: Basis, columns: Array) -> None:
    basis.extend(columns, NEW)


@dataclass(frozen=True, eq=False)
class Energy:
    """X on the fine unknowns and in the model's trial space, with the inverse of the latter."""

    fine: Action
    trial: Action
    inverse: Callable[[Array], Array]
    pencil: Pencil | None  # if X is the symmetric part of K itself, which is then coercive
    enrich: Callable[[Basis, Array], None] = _plainly  # adds columns, and what keeps K stable

    def sketch(self, space: TrialSpace) -> Sketch:
        """Return probes for residuals. Multigrid is asked for no more than these need."""
        inverse = self.inverse
        is_iterative = isinstance(inverse, Inverse) and self.pencil and self.pencil.ordering is None
        if is_iterative:
            cast(Inverse, inverse).loosen(_ROUGHLY)
        found = Sketch.of(space.system.comm, inverse, diagonal(space.mass), space.keys)
        if is_iterative:
            cast(Inverse, inverse).ksp.destroy()
        return found


def plain_energy(model: Discretisation) -> Energy:
    """Return the norm of a state without pressure."""
    operators, system = model.operators, model.space.system
    central = symmetric_at(system.stiffness, system.stiffness.weights(operators.centre))
    pencil, shift = shifted(model, central, model.space.mass)
    fine = pencil.matrix
    if system is not operators.system:
        stiffness = operators.system.stiffness
        fine = symmetric_at(stiffness, stiffness.weights(operators.centre))
        fine.axpy(shift, operators.mass)
    return Energy(
        Action.of(fine), Action.of(pencil.matrix), pencil.inverse, None if shift else pencil
    )


def symmetric_at(stiffness: AffineMatrix, thetas: Array) -> PETSc.Mat:
    """Return the symmetric part of Σ thetas[q] K_q."""
    matrix = stiffness.combine(thetas)
    if is_symmetric(matrix):
        return matrix
    result = symmetric_part(matrix)
    matrix.destroy()
    return result


def shifted(model: Discretisation, matrix: PETSc.Mat, mass: PETSc.Mat) -> tuple[Pencil, float]:
    """Add to `matrix`, in place, the least of a few multiples of `mass` that makes it definite."""
    added, shifts = 0.0, (_typical(matrix, mass) or 1.0) * _SHIFTS
    for shift in (0.0, *shifts):
        if shift:
            matrix.axpy(shift - added, mass)
        if (pencil := definite(model, matrix, mass, is_last=shift == shifts[-1])) is not None:
            return pencil, shift
        added = shift
    raise ValueError("the state operator is so far from positive that it gives no norm")


def definite(
    model: Discretisation, matrix: PETSc.Mat, mass: PETSc.Mat, *, is_last: bool = False
) -> Pencil | None:
    """Invert a symmetric matrix of the trial space, or give None unless it is positive definite.

    Multigrid shows a singular matrix only by failing. On the `is_last` try its failure is raised.
    """
    ordering, keys = model.space.system.structure.ordering, model.space.keys
    try:
        if model.solver.method == "multigrid":
            describe_nodes(matrix, model.operators.states)
            pencil = Pencil(matrix, Inverse(matrix, MULTIGRID_CG, _PREFIX), keys, None)
        elif (inverse := positive_inverse(matrix, _PREFIX, ordering)) is not None:
            pencil = Pencil(matrix, inverse, keys, ordering)
        else:
            return None
        if matrix.getSize()[0] == 0:
            return pencil
        # Rounding may leave a singular matrix with positive pivots.
        quotient, vector = _softest(pencil, mass)
        is_regular = quotient * _typical(matrix, mass) < _SINGULAR
        return replace(pencil, smooth=vector) if is_regular else None
    except (MissingSolverError, OutOfMemoryError):
        raise
    except ConvergenceError:
        if is_last:
            raise
        return None


def _typical(matrix: PETSc.Mat, mass: PETSc.Mat) -> float:
    """Return the mean size of the eigenvalues of `matrix` against the mass matrix."""
    comm, weights = matrix.comm.tompi4py(), diagonal(mass)
    trace, whole = comm.allreduce(
        np.array([np.abs(diagonal(matrix)) @ (weights > 0), weights.sum()])
    )
    return trace / whole if whole else 0.0


def _softest(pencil: Pencil, mass: PETSc.Mat) -> tuple[float, Array]:
    """Estimate the largest vᵀ M v / vᵀ X v, and its v, by two steps of inverse iteration."""
    load = apply(mass, pencil.inverse(apply(mass, 1 + noise(pencil.keys))))
    vector, comm = pencil.inverse(load), mass.comm.tompi4py()
    quotient = comm.allreduce(vector @ apply(mass, vector)) / comm.allreduce(vector @ load)
    return abs(quotient), vector
