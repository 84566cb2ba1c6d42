from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

from fx_l2rom.distributed.algebra import apply, norm
from fx_l2rom.distributed.dofs import Dofs, noise
from fx_l2rom.distributed.inverse import MULTIGRID_CG, Inverse
from fx_l2rom.distributed.multigrid import describe_nodes

CORNER = np.array([5e5, 5e6, 0.0])


def elasticity(n, prescribed):
    """A block of rock in map coordinates; `prescribed` marks components by the nodes' places."""
    box = mesh.create_box(MPI.COMM_WORLD, [CORNER, CORNER + 100], [n] * 3, mesh.CellType.hexahedron)
    space = fem.functionspace(box, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    energy = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + 1.5 * ufl.div(u) * ufl.div(v)
    whole = assemble_matrix(fem.form(1e9 * energy * ufl.dx(degree=2)))
    whole.assemble()
    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local] - CORNER
    dofs = Dofs(space, ~np.broadcast_to(prescribed(x), x.shape).ravel())
    matrix = whole.createSubMatrix(dofs.index_set, dofs.index_set)
    describe_nodes(matrix, dofs)
    return matrix, dofs


def test_the_modes_of_a_free_body_are_orthonormal_and_cost_no_energy():
    matrix, dofs = elasticity(2, lambda x: False)
    modes = np.array([vector.array_r for vector in matrix.getNearNullSpace().getVecs()]).T
    assert matrix.getBlockSize() == 3
    np.testing.assert_allclose(dofs.comm.allreduce(modes.T @ modes), np.eye(6), atol=1e-12)
    assert norm(dofs.comm, apply(matrix, modes)) < 1e-9 * matrix.norm()


@pytest.mark.parametrize(
    "prescribed", [lambda x: x[:, :1] < 1e-3, lambda x: x < 1e-3], ids=["clamped", "rollers"]
)
def test_iterations_do_not_grow_with_the_mesh(prescribed):
    iterations = []
    for n in (1, 6, 12):
        matrix, dofs = elasticity(n, prescribed)
        inverse, exact = Inverse(matrix, MULTIGRID_CG, "t_"), 2 + noise(dofs.keys)
        matrix.scale(3.0)
        inverse.update()
        np.testing.assert_allclose(inverse(apply(matrix, exact)), exact, rtol=1e-7)
        iterations.append(inverse.iterations)
    assert iterations[2] <= iterations[1] + 3 <= 20
