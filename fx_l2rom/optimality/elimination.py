"""The optimality system without the control, F = M₁⁻¹ Bᵀ Λ / 2β:

    ⎡ M     Kᵀ   ⎤ ⎡ U ⎤   ⎡ b ⎤
    ⎣ K  −G / 2β ⎦ ⎣ Λ ⎦ = ⎣ d ⎦,      G = B M₁⁻¹ Bᵀ, the Schur complement of the control.

Fine and multiscale models both solve a system of this form, each in its own trial space.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import AffineMatrix, Array, apply, is_symmetric
from fx_l2rom.distributed.inverse import DIAGONAL, JACOBI_CG, Inverse, Options
from fx_l2rom.optimality.assembly import Operators
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.reduced.affine import Affine


@dataclass(frozen=True, eq=False)
class SchurComplement:
    """G kept as B and M₁, since M₁⁻¹ is dense for a continuous control."""

    coupling: AffineMatrix
    mass_inverse: Inverse

    @classmethod
    def of(cls, operators: Operators, prefix: str) -> SchurComplement:
        options = DIAGONAL if has_constant_controls(operators) else JACOBI_CG
        return cls(operators.coupling, Inverse(operators.control_mass, options, prefix + "mass_"))

    def at(self, point: Array) -> Callable[[Array], Array]:
        """Return the action of G(μ)."""
        push, pull = self.coupling.at(point), self.coupling.at(point, transpose=True)
        return lambda adjoint: push(self.mass_inverse(pull(adjoint)))


def has_constant_controls(operators: Operators) -> bool:
    """Tell whether the control is piecewise constant, which makes M₁ diagonal."""
    return operators.problem.control_space.ufl_element().embedded_superdegree == 0


@dataclass(frozen=True, eq=False)
class Eliminated:
    """The terms of the system; y = on_state U + on_adjoint Λ + offset."""

    comm: MPI.Comm
    penalty: Theta  # 2β
    stiffness: AffineMatrix
    observed_mass: PETSc.Mat
    mass: PETSc.Mat
    schur: SchurComplement | AffineMatrix
    schur_scale: float  # s, such that G ≈ s² M on smooth functions
    symmetric: bool
    ordering: Options  # how MUMPS should order a factor of the state's size
    target: Affine
    load: Affine
    on_state: Affine
    on_adjoint: Affine
    offset: Affine

    @property
    def size(self) -> int:
        return self.mass.getSize()[0]

    def outputs(self, point: Array, state: Array, adjoint: Array) -> Array:
        points = point[None]
        local = self.on_state(points)[0] @ state + self.on_adjoint(points)[0] @ adjoint
        return self.comm.allreduce(local) + self.offset(points)[0]


def eliminate(operators: Operators, schur: SchurComplement) -> Eliminated:
    """Eliminate the control on the fine mesh."""
    comm, outputs = operators.comm, operators.outputs
    on_control = zip(outputs.on_control.thetas, outputs.on_control.terms, strict=True)
    on_adjoint = [
        (s * t / operators.penalty, apply(coupling, schur.mass_inverse(term.T)).T)
        for s, term in on_control
        for t, coupling in operators.coupling.items()
    ]
    ones = np.ones(len(operators.states.indices))
    product = comm.allreduce(ones @ schur.at(operators.problem.parameters.centre)(ones))
    observed = comm.allreduce(ones @ apply(operators.observed_mass, ones))
    return Eliminated(
        comm=comm,
        penalty=operators.penalty,
        stiffness=operators.stiffness,
        observed_mass=operators.observed_mass,
        mass=operators.mass,
        schur=schur,
        schur_scale=float(np.sqrt(product / observed)) if product > 0 and observed > 0 else 1.0,
        symmetric=all(is_symmetric(term) for term in operators.stiffness.terms),
        # In 2D, minimum fill is as good as dissection and far quicker to find.
        ordering={"mat_mumps_icntl_7": 2} if operators.problem.mesh.topology.dim < 3 else {},
        target=operators.target,
        load=operators.load,
        on_state=outputs.on_state,
        on_adjoint=Affine.of(on_adjoint, outputs.on_state.shape),
        offset=outputs.offset,
    )
