"""The Galerkin projection of the eliminated system onto the multiscale space.

The control stays on the fine mesh; it enters through Rᵀ G R. The coarse terms are small, so every
rank holds them whole, and the ranks can solve at different parameters side by side.
"""

from __future__ import annotations

from dataclasses import replace

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fx_l2rom.distributed.algebra import AffineMatrix, Array, aligned, apply, diagonal, from_rows
from fx_l2rom.distributed.inverse import CHOLESKY, Inverse
from fx_l2rom.multiscale.basis import independent_columns, replicated
from fx_l2rom.multiscale.products import triple_product
from fx_l2rom.optimality.assembly import Operators
from fx_l2rom.optimality.elimination import Eliminated, has_constant_controls
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.reduced.affine import Affine

_COLUMNS_AT_ONCE = 32


def prolong(basis: PETSc.Mat, coefficients: Array) -> Array:
    """Return this rank's rows of R c, for whole columns c."""
    return apply(basis, coefficients[slice(*basis.getOwnershipRangeColumn())])


def restrict(basis: PETSc.Mat, functionals: Array) -> Array:
    """Return the whole of Rᵀ r on every rank."""
    return np.concatenate(
        basis.comm.tompi4py().allgather(apply(basis, functionals, transpose=True))
    )


def project(
    operators: Operators, fine: Eliminated, basis: PETSc.Mat
) -> tuple[PETSc.Mat, Eliminated]:
    """Return the independent columns of `basis`, which is used up, and the system in their span."""
    basis, gram = independent_columns(basis, fine.mass)
    mass = replicated(gram)

    def serial(matrix: sparse.csr_array) -> PETSc.Mat:
        return from_rows(MPI.COMM_SELF, matrix)

    def vectors(affine: Affine) -> Affine:
        shape = affine.terms.shape[:-1]
        rows = affine.terms.reshape(int(np.prod(shape)), affine.terms.shape[-1])
        return Affine(affine.thetas, restrict(basis, rows.T).T.reshape(*shape, mass.shape[0]))

    stiffness = [replicated(triple_product(basis, term)) for term in fine.stiffness.terms]
    observed = (
        mass if operators.observes_all else replicated(triple_product(basis, fine.observed_mass))
    )
    *terms, observed_mass = aligned(*map(serial, (*stiffness, observed)))
    schur = _schur(operators, basis)
    return basis, replace(
        fine,
        comm=MPI.COMM_SELF,
        stiffness=AffineMatrix(fine.stiffness.thetas, tuple(terms)),
        observed_mass=observed_mass,
        mass=serial(mass),
        schur=AffineMatrix(tuple(schur), aligned(*map(serial, schur.values()))),
        target=vectors(fine.target),
        load=vectors(fine.load),
        on_state=vectors(fine.on_state),
        on_adjoint=vectors(fine.on_adjoint),
    )


def _schur(operators: Operators, basis: PETSc.Mat) -> dict[Theta, sparse.csr_array]:
    """Return the terms of Rᵀ B M₁⁻¹ Bᵀ R."""
    terms: dict[Theta, sparse.csr_array] = {}
    product = _with_diagonal_mass if has_constant_controls(operators) else _with_full_mass
    for s, left in operators.coupling.items():
        for t, right in operators.coupling.items():
            term = product(basis, left, operators.control_mass, right)
            terms[s * t] = terms[s * t] + term if s * t in terms else term
    return terms


def _with_diagonal_mass(
    basis: PETSc.Mat, left: PETSc.Mat, mass: PETSc.Mat, right: PETSc.Mat
) -> sparse.csr_array:
    pull, scale = right.transpose(PETSc.Mat()), mass.createVecLeft()
    scale.array[:] = 1 / diagonal(mass)
    pull.diagonalScale(L=scale)
    schur = left.matMult(pull)
    result = replicated(triple_product(basis, schur))
    for temporary in (pull, scale, schur):
        temporary.destroy()
    return result


def _with_full_mass(
    basis: PETSc.Mat, left: PETSc.Mat, mass: PETSc.Mat, right: PETSc.Mat
) -> sparse.csr_array:
    """Solve for every column. M₁⁻¹ decays so fast that most entries fall below rounding."""
    inverse, size = Inverse(mass.copy(), CHOLESKY, "fx_l2rom_schur_"), basis.getSize()[1]
    parts = [sparse.csc_array((size, 0))]
    for first in range(0, size, _COLUMNS_AT_ONCE):
        functions = prolong(basis, np.eye(size, min(_COLUMNS_AT_ONCE, size - first), -first))
        part = restrict(basis, apply(left, inverse(apply(right, functions, transpose=True))))
        part[np.abs(part) < 1e-17 * np.abs(part).max(axis=0)] = 0.0
        parts.append(sparse.csc_array(part))
    inverse.destroy()
    return sparse.csr_array(sparse.hstack(parts))
