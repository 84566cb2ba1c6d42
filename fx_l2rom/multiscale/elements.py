"""Element matrices of the state operator's principal part, from which Neumann problems are summed.

The principal part holds the terms with a derivative on both u and v: diffusion or elasticity, but
not advection, reaction or Robin terms. Assembling it on the discontinuous twin of the state space
leaves each cell's matrix on the diagonal.
"""

from __future__ import annotations

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fx_l2rom.distributed.algebra import Array, weights
from fx_l2rom.optimality.assembly import Operators
from fx_l2rom.problem.expressions import principal
from fx_l2rom.problem.measures import compiled


def element_matrices(operators: Operators, points: Array) -> Array:
    """Return the symmetric matrices of the owned cells at `points`; shape (cells, points, n, n)."""
    space, mesh = operators.problem.state_space, operators.problem.mesh
    element = space.ufl_element()
    if element.discontinuous:
        raise ValueError("a multiscale model of a discontinuous state is not supported")
    twin = basix.ufl.element(
        element.element_family,
        element.cell_type,
        element.degree,
        lagrange_variant=element.lagrange_variant,
        discontinuous=True,
        shape=tuple(space.value_shape) or None,
    )
    broken = fem.functionspace(mesh, twin)
    cells = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes, size = broken.dofmap.list[:cells], broken.dofmap.bs
    count = nodes.shape[1]
    places = np.argsort(np.argsort(nodes, axis=1), axis=1)[:, None, :]

    matrices = np.zeros((cells, len(points), count * size, count * size))
    for thetas, form in zip(
        weights(operators.state_forms, points).T, operators.state_forms.values(), strict=True
    ):
        rows = fem.assemble_matrix(compiled(_on_broken(form, broken))).data
        blocks = rows[: cells * (count * size) ** 2].reshape(cells * count, count, size, size)
        term = blocks[nodes[:, :, None], places].swapaxes(2, 3).reshape(matrices[:, 0].shape)
        term = (term + term.swapaxes(1, 2)) / 2
        for k, theta in enumerate(thetas):
            matrices[:, k] += theta * term
    traces = np.einsum("cpii->cp", matrices)
    if mesh.comm.allreduce(int((traces <= 0).any())):
        raise ValueError(
            "a multiscale model needs a positive diffusion or elasticity term in every cell"
        )
    return matrices


def _on_broken(form: ufl.Form, broken: fem.FunctionSpace) -> ufl.Form:
    twins = (ufl.TestFunction(broken), ufl.TrialFunction(broken))
    inside = expand_derivatives(ufl.Form(form.integrals_by_type("cell")))
    # The zero term puts every cell into the sparsity pattern.
    everywhere = fem.Constant(broken.mesh, 0.0) * ufl.inner(twins[1], twins[0]) * ufl.dx(degree=0)
    return principal(inside, form.arguments(), twins) + everywhere
