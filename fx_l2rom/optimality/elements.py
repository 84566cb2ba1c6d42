"""Element matrices. Assembled on the discontinuous twin of a space, they lie on the diagonal."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.problem.measures import compiled


def _whole(form: ufl.Form, arguments: Any, twins: Any) -> ufl.Form:
    return ufl.replace(form, dict(zip(arguments, twins, strict=True)))


def element_matrices(
    space: fem.FunctionSpace,
    forms: Iterable[ufl.Form],
    part: Callable[[ufl.Form, Any, Any], ufl.Form] = _whole,
) -> Iterator[Array]:
    """Give the symmetric part of each form's matrices on the owned cells; shape (cells, n, n).

    `space` is a Lagrange space, and no form has interior facets. `part(form, arguments, twins)`
    picks what is wanted of a form, in the twins of its arguments.
    """
    element, mesh = space.ufl_element(), space.mesh
    twin = basix.ufl.element(
        element.element_family,
        element.cell_type,
        element.degree,
        lagrange_variant=element.lagrange_variant,
        discontinuous=True,
        shape=tuple(space.value_shape) or None,
    )
    broken = space if element.discontinuous else fem.functionspace(mesh, twin)
    twins = (ufl.TestFunction(broken), ufl.TrialFunction(broken))
    # The zero term puts every cell into the sparsity pattern.
    everywhere = fem.Constant(mesh, 0.0) * ufl.inner(twins[1], twins[0]) * ufl.dx(degree=0)
    cells = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes, size = broken.dofmap.list[:cells], broken.dofmap.bs
    count = nodes.shape[1]
    is_in_order = np.array_equal(nodes.ravel(), np.arange(nodes.size))
    matrix = None
    for form in forms:
        local = compiled(part(form, form.arguments(), twins) + everywhere)
        matrix = fem.create_matrix(local) if matrix is None else matrix
        matrix.data[:] = 0.0
        rows = fem.assemble_matrix(matrix, local).data[: cells * (count * size) ** 2]
        blocks = rows.reshape(cells * count, count, size, size)
        if not is_in_order:
            places = np.argsort(np.argsort(nodes, axis=1), axis=1)[:, None, :]
            blocks = blocks[nodes[:, :, None], places]
        blocks = blocks.reshape(cells, count, count, size, size).swapaxes(2, 3)
        term = blocks.reshape(cells, count * size, count * size)
        yield (term + term.swapaxes(1, 2)) / 2
