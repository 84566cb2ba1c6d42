"""Dirichlet conditions, whose values may depend on the parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.parallel import collective
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.problem.constants import parameter_behind
from fx_l2rom.problem.measures import check_functions
from fx_l2rom.problem.separation import Splitter


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """What `dirichlet` returns: a value, and the entries of the state that take it."""

    space: fem.FunctionSpace
    value: Any
    value_space: fem.FunctionSpace
    entries: NDArray[np.int32]
    value_entries: NDArray[np.int32]


def dirichlet(
    space: fem.FunctionSpace,
    value: Any,
    where: Callable[[Array], ArrayLike] | ufl.Measure | ArrayLike | None = None,
) -> Dirichlet:
    """Prescribe the state on the boundary, or on a part of it.

    Parameters
    ----------
    space
        The state space `V`, or one component `V.sub(i)` of it.
    value
        A number, a vector, a function of the coordinates `x` (3, n), or any UFL expression,
        which may hold parameters.
    where
        A marker such as ``lambda x: np.isclose(x[0], 0)``, a tagged measure such as ``ds(1)``,
        or facet indices. The default is the whole boundary.
    """
    facets = _facets(space.mesh, where)
    if space.mesh.comm.allreduce(len(facets)) == 0:
        raise ValueError("the Dirichlet condition's `where` selects no facet")
    dim = space.mesh.topology.dim - 1
    if space.component():
        value_space, _ = space.collapse()
        entries, value_entries = fem.locate_dofs_topological((space, value_space), dim, facets)
    else:
        value_space, size = space, space.dofmap.bs
        nodes = fem.locate_dofs_topological(space, dim, facets)
        entries = value_entries = (nodes[:, None] * size + np.arange(size)).ravel()
    if space.mesh.comm.allreduce(len(entries)) == 0:
        raise ValueError("a discontinuous state has no dofs on facets: impose the value weakly")
    return Dirichlet(space, _expression(value, value_space), value_space, entries, value_entries)


def _facets(domain: mesh.Mesh, where: Any) -> NDArray[np.int32]:
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    if where is None:
        return mesh.exterior_facet_indices(domain.topology)
    if isinstance(where, ufl.Measure):
        tags, marks = where.subdomain_data(), where.subdomain_id()
        if where.integral_type() == "exterior_facet" and marks == "everywhere":
            return mesh.exterior_facet_indices(domain.topology)
        if tags is None or tags.dim != dim - 1:
            raise ValueError("a measure given as `where` needs facet tags as its subdomain_data")
        return tags.indices[np.isin(tags.values, marks)]
    if callable(where):
        return mesh.locate_entities_boundary(domain, dim - 1, where)
    facets = np.asarray(where)
    if facets.ndim != 1 or (facets.size and facets.dtype.kind not in "iu"):
        raise TypeError(
            f"`where` must be a marker function, a measure such as ds(1), or an array of facet "
            f"indices, not {type(where).__name__}"
        )
    return facets.astype(np.int32)


def _expression(value: Any, space: fem.FunctionSpace) -> Any:
    shape = tuple(space.value_shape)
    if not isinstance(value, ufl.core.expr.Expr):
        if callable(value):
            function = fem.Function(space)
            with collective(space.mesh.comm):
                function.interpolate(value)
            return function
        if isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
            value = ufl.as_tensor(np.asarray(value, dtype=object).tolist())
        else:
            value = ufl.as_tensor(np.full(shape, value).tolist()) if shape else ufl.as_ufl(value)
    if value.ufl_shape != shape:
        raise ValueError(f"the Dirichlet value has shape {value.ufl_shape}, the space {shape}")
    check_functions("the Dirichlet value", value, space.mesh)
    return value


def boundary_values(
    space: fem.FunctionSpace, conditions: Sequence[Dirichlet | fem.DirichletBC], splitter: Splitter
) -> tuple[NDArray[np.bool_], dict[Theta, Array]]:
    """Return which local entries are prescribed, and the affine terms of their values.

    Where conditions overlap the later one holds, as in DOLFINx.
    """
    fixed = np.zeros(len(fem.Function(space).x.array), dtype=bool)
    values: dict[Theta, Array] = {}
    for condition in conditions:
        entries, terms = _terms(condition, len(fixed), splitter)
        fixed[entries] = True
        for term in values.values():
            term[entries] = 0.0
        for theta, term in terms.items():
            values.setdefault(theta, np.zeros(len(fixed)))[entries] = term
    nonzero = space.mesh.comm.allreduce
    return fixed, {theta: term for theta, term in values.items() if nonzero(int(term.any()))}


def _terms(
    condition: Dirichlet | fem.DirichletBC, size: int, splitter: Splitter
) -> tuple[NDArray[np.int32], dict[Theta, Array]]:
    if isinstance(condition, Dirichlet):
        terms = splitter.expression(condition.value).items()
        space, source = condition.value_space, condition.value_entries
        return condition.entries, {theta: _nodal(term, space)[source] for theta, term in terms}
    entries, _ = condition.dof_indices()
    if (parameter := parameter_behind(condition.g)) is not None:
        return entries, dict.fromkeys(splitter.expression(parameter), np.ones(len(entries)))
    values = np.zeros(size)
    condition.set(values)
    return entries, {ONE: values[entries]}


def _nodal(expression: Any, space: fem.FunctionSpace) -> Array:
    # An expression of numbers alone has no mesh, which interpolation insists on.
    function, one = fem.Function(space), fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
    one.x.array[:] = 1.0
    function.interpolate(fem.Expression(one * expression, space.element.interpolation_points))
    function.x.scatter_forward()
    return function.x.array
