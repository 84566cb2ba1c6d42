"""The triple product Rᵀ A R of a fine matrix A with the multiscale basis R."""

from __future__ import annotations

from petsc4py import PETSc


def triple_product(basis: PETSc.Mat, matrix: PETSc.Mat) -> PETSc.Mat:
    """Return Rᵀ A R, with its rows and columns distributed like the columns of R."""
    return matrix.ptap(basis)
