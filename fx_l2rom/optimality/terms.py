"""Forms, split and assembled on all of a rank's own entries."""

from __future__ import annotations

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import AffineMatrix, Array, zeros
from fx_l2rom.distributed.dofs import Dofs
from fx_l2rom.distributed.subspaces import owned_size
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.problem.measures import compiled
from fx_l2rom.problem.separation import Splitter

Forms = dict[Theta, ufl.Form]
Matrices = list[tuple[Theta, PETSc.Mat]]
Vectors = list[tuple[Theta, Array]]


def split(splitter: Splitter, form: ufl.Form | None) -> Forms:
    """Return the affine terms of a form that may be missing or empty."""
    return {} if form is None or form.empty() else splitter.form(form)


def matrix(name: str, form: ufl.Form) -> PETSc.Mat:
    """Assemble a bilinear form."""
    return finished(name, assemble_matrix(compiled(form)))


def finished(name: str, result: PETSc.Mat) -> PETSc.Mat:
    """Sum the ranks' parts of a matrix, and refuse one that is not finite."""
    result.assemble()
    if not np.isfinite(result.norm()):
        raise ValueError(f"{name} assembles to NaN or infinity; check its coefficients")
    return result


def matrices(name: str, forms: Forms) -> Matrices:
    """Assemble the terms of a bilinear form."""
    return [(theta, matrix(name, form)) for theta, form in forms.items()]


def cut(matrices: Matrices, rows: Dofs, columns: Dofs) -> AffineMatrix:
    """Keep the rows and columns of unknowns, and free the rest."""
    parts = [(t, m.createSubMatrix(rows.index_set, columns.index_set)) for t, m in matrices]
    for _, whole in matrices:
        whole.destroy()
    return AffineMatrix.of(parts, zeros(rows.comm, len(rows.indices), len(columns.indices)))


def vectors(name: str, forms: Forms) -> Vectors:
    """Assemble the terms of a linear form, in a trial or a test function."""
    return [(theta, _vector(name, form)) for theta, form in forms.items()]


def numbers(name: str, forms: Forms, comm: MPI.Comm) -> list[tuple[Theta, float]]:
    """Assemble the terms of a functional."""
    local = np.array([fem.assemble_scalar(compiled(form)) for form in forms.values()])
    return list(zip(forms, comm.allreduce(finite(name, local, comm)), strict=True))


def finite(name: str, values: Array, comm: MPI.Comm) -> Array:
    """Return `values`, or raise on all ranks if any has NaN or infinity."""
    if comm.allreduce(int(not np.isfinite(values).all())):
        raise ValueError(f"{name} evaluates to NaN or infinity; check its coefficients")
    return values


def _vector(name: str, form: ufl.Form) -> Array:
    (argument,) = form.arguments()
    space = argument.ufl_function_space()
    vector = fem.assemble_vector(compiled(ufl.replace(form, {argument: ufl.TestFunction(space)})))
    vector.scatter_reverse(la.InsertMode.add)
    return finite(name, vector.array[: owned_size(space)].copy(), space.mesh.comm)
