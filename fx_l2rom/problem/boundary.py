"""Dirichlet conditions. On the entries that they fix, u = g(μ) + E(μ) f.

g holds the data, and the extension E is not zero where the control itself is prescribed.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.corealg.traversal import unique_pre_traversal

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.parallel import collective
from fx_l2rom.distributed.subspaces import is_lagrange, is_real, owned_size, subspaces
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.problem.constants import parameter_behind
from fx_l2rom.problem.measures import at_nodes, check_functions
from fx_l2rom.problem.polynomials import (
    MixedSpaceError,
    NotPolynomialError,
    arguments_in,
    at_zero,
    degree,
    derivative,
)
from fx_l2rom.problem.separation import Splitter

_ROUNDING = 1e-13  # of a basis function at a node where it vanishes, against the largest there


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """What `dirichlet` returns: a value, and the entries of the state that take it."""

    space: fem.FunctionSpace
    value: Any
    value_space: fem.FunctionSpace
    entries: NDArray[np.int32]
    value_entries: NDArray[np.int32]
    facets: NDArray[np.int32]
    control: ufl.Argument | None  # the trial function in the value


@dataclass(frozen=True, eq=False)
class Prescribed:
    """The numbers that a DOLFINx condition gives to some entries of the state."""

    entries: NDArray[np.int32]
    values: Array

    @classmethod
    def of(cls, condition: fem.DirichletBC, space: fem.FunctionSpace) -> Prescribed:
        (entries, _), values = condition.dof_indices(), np.zeros(len(fem.Function(space).x.array))
        condition.set(values)
        return cls(entries, values[entries])


@dataclass(frozen=True, eq=False)
class BoundaryValues:
    """All conditions together, on this rank's entries of the state."""

    is_fixed: NDArray[np.bool_]
    data: dict[Theta, Array]  # g
    extension: list[tuple[Theta, sparse.csr_array]]  # E, with the control's global columns


def dirichlet(
    space: fem.FunctionSpace,
    value: Any,
    where: Callable[[Array], ArrayLike] | ufl.Measure | ArrayLike | None = None,
) -> Dirichlet:
    """Prescribe the state on the boundary, or on a part of it.

    Parameters
    ----------
    space
        The state space `V`, or a subspace such as `V.sub(0)` or `W.sub(0).sub(1)`.
    value
        A number, a vector, a function of the coordinates `x` (3, n), or any UFL expression,
        which may hold parameters. For Dirichlet control it is the control's trial function `f`,
        or an expression that is affine in it, such as ``inflow + f[0] * profile``.
    where
        A marker such as ``lambda x: np.isclose(x[0], 0)``, a tagged measure such as ``ds(1)``,
        or facet indices. The default is the whole boundary.
    """
    if isinstance(space, ufl.MixedFunctionSpace):
        raise MixedSpaceError("the Dirichlet condition")
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"dirichlet takes a DOLFINx function space, not a {type(space).__name__}")
    if space.ufl_element().is_mixed:
        raise ValueError("a mixed space takes its Dirichlet conditions on W.sub(0), W.sub(1), …")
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
    value = _expression(value, value_space)
    control = _control_in(value, value_space)
    return Dirichlet(space, value, value_space, entries, value_entries, facets, control)


def is_on(space: fem.FunctionSpace, condition: Dirichlet | fem.DirichletBC) -> bool:
    """Tell whether a condition is on `space` or on a subspace of it."""
    part = condition.space if isinstance(condition, Dirichlet) else condition.function_space
    if isinstance(part, fem.FunctionSpace):
        return space.contains(part)
    # DOLFINx 0.11 gives the C++ space, without its Python wrapper.
    return space._cpp_object.contains(part)


def value_of(condition: Dirichlet | fem.DirichletBC) -> Any:
    """Return the UFL expression of a condition, or None if DOLFINx holds plain numbers."""
    return condition.value if isinstance(condition, Dirichlet) else parameter_behind(condition.g)


def _facets(domain: mesh.Mesh, where: Any) -> NDArray[np.int32]:
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    if where is None:
        return mesh.exterior_facet_indices(domain.topology)
    if isinstance(where, ufl.Measure):
        if not where.integral_type().endswith("facet"):
            raise ValueError("a measure given as `where` must be one of facets, such as ds(1)")
        tags, marks = where.subdomain_data(), where.subdomain_id()
        if where.integral_type() == "exterior_facet" and marks == "everywhere":
            return mesh.exterior_facet_indices(domain.topology)
        if tags is None or tags.dim != dim - 1:
            raise ValueError("a measure given as `where` needs facet tags as its subdomain_data")
        if marks == "everywhere":
            raise ValueError("an interior measure given as `where` needs a tag, as in dS(1)")
        for mark in np.atleast_1d(marks):
            if domain.comm.allreduce(len(tags.find(mark))) == 0:
                raise ValueError(f"`where` uses the tag {mark}, so it selects no facet of the mesh")
        return tags.indices[np.isin(tags.values, marks)]
    if callable(where):
        return mesh.locate_entities_boundary(domain, dim - 1, where)
    facets = np.asarray(where)
    if facets.ndim != 1 or (facets.size and facets.dtype.kind not in "iu"):
        raise TypeError(
            f"`where` must be a marker function, a measure such as ds(1), or an array of facet "
            f"indices, not {type(where).__name__}"
        )
    layout = domain.topology.index_map(dim - 1)
    with collective(domain.comm):
        if ((facets < 0) | (facets >= layout.size_local + layout.num_ghosts)).any():
            raise ValueError("`where` holds an index that is no facet of this rank")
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
    if has_type(value, ufl.classes.GeometricFacetQuantity):
        raise ValueError(
            "a Dirichlet value is taken at nodes, which have no FacetNormal or FacetArea; write "
            "the normal as a vector, or as an expression of the coordinates"
        )
    check_functions("the Dirichlet value", value, space.mesh)
    return value


def _control_in(value: Any, space: fem.FunctionSpace) -> ufl.Argument | None:
    if not (arguments := arguments_in("the Dirichlet value", value)):
        return None
    control = arguments.pop()
    if arguments or control.number() != 1:
        raise ValueError("a Dirichlet value may hold the control's trial function, and no other")
    try:
        is_affine = degree(value, [control]) == 1
    except NotPolynomialError:
        is_affine = False
    if not is_affine:
        raise ValueError(f"the Dirichlet value {value} is not affine in the control")
    if not is_lagrange(space):
        raise ValueError(f"Dirichlet control needs a Lagrange state, not {space.ufl_element()}")
    if not _is_continuous(value, control):
        raise ValueError(
            "a Dirichlet control has no value at the state's nodes unless it is continuous; "
            "use a Lagrange or a real space, and no derivative of it"
        )
    return control


def _is_continuous(value: Any, control: ufl.Argument) -> bool:
    """Tell whether the components of the control that `value` holds are all continuous."""
    controls, value = control.ufl_function_space(), expand_derivatives(value)
    parts = [p for p in unique_pre_traversal(value) if control in set(p.ufl_operands)]
    if any(isinstance(part, ufl.classes.Grad) for part in parts):
        return False
    fields = subspaces(controls)
    indices = [p.ufl_operands[1][0] if isinstance(p, ufl.classes.Indexed) else None for p in parts]
    if parts and all(isinstance(index, ufl.classes.FixedIndex) for index in indices):
        firsts = [field.first for field in fields]
        fields = [fields[bisect(firsts, int(index)) - 1] for index in indices if index is not None]
    return all(is_real(f.space) or f.space.ufl_element() in ufl.H1 for f in fields)


def boundary_values(
    space: fem.FunctionSpace,
    conditions: Sequence[Dirichlet | Prescribed | fem.DirichletBC],
    splitter: Splitter,
) -> BoundaryValues:
    """Split a `frozen` problem's conditions. Of two that overlap the later holds, as in DOLFINx."""
    size, owned = len(fem.Function(space).x.array), owned_size(space)
    holders = np.full(size, -1)
    data: dict[Theta, Array] = {}
    for number, condition in enumerate(conditions):
        entries, terms = _data(condition, splitter)
        holders[entries] = number
        for term in data.values():
            term[entries] = 0.0
        for theta, term in terms.items():
            data.setdefault(theta, np.zeros(size))[entries] = term
    extension = [
        pair
        for number, condition in enumerate(conditions)
        if isinstance(condition, Dirichlet) and condition.control is not None
        for pair in _extension(condition, condition.control, holders[:owned] == number, splitter)
    ]
    anywhere = space.mesh.comm.allreduce
    data = {theta: term[:owned] for theta, term in data.items() if anywhere(int(term.any()))}
    return BoundaryValues(holders[:owned] >= 0, data, extension)


def _data(
    condition: Dirichlet | Prescribed | fem.DirichletBC, splitter: Splitter
) -> tuple[NDArray[np.int32], dict[Theta, Array]]:
    if isinstance(condition, Dirichlet):
        value = condition.value
        value = value if condition.control is None else at_zero(value, [condition.control])
        terms = splitter.expression(value, condition.facets).items()
        space, source = condition.value_space, condition.value_entries
        return condition.entries, {theta: _nodal(term, space)[source] for theta, term in terms}
    if isinstance(condition, Prescribed):
        return condition.entries, {ONE: condition.values}
    entries, _ = condition.dof_indices()
    return entries, dict.fromkeys(splitter.expression(value_of(condition)), np.ones(len(entries)))


def _extension(
    condition: Dirichlet, control: ufl.Argument, holds: NDArray[np.bool_], splitter: Splitter
) -> list[tuple[Theta, sparse.csr_array]]:
    """Evaluate the control's basis functions at the owned nodes where the condition `holds`."""
    space, controls = condition.value_space, control.ufl_function_space()
    is_mine = np.isin(condition.entries, np.flatnonzero(holds))
    if not space.mesh.comm.allreduce(int(is_mine.sum())):
        raise ValueError(
            "later Dirichlet conditions replace the Dirichlet control everywhere; list it after "
            "those that cover its facets"
        )
    rows = condition.entries[is_mine]
    nodes, components = np.divmod(condition.value_entries[is_mine], space.dofmap.bs)
    # The control is continuous, so any cell at a node will do.
    places = np.empty(space.dofmap.list.max(initial=0) + 1, dtype=np.int64)
    places[space.dofmap.list.ravel()] = np.arange(space.dofmap.list.size)
    cells, corners = np.divmod(places[nodes], space.dofmap.list.shape[1])
    size, local = controls.dofmap.bs, controls.dofmap.list[cells]
    columns = controls.dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)
    columns = (columns[:, :, None] * size + np.arange(size)).reshape(-1, local.shape[1] * size)

    placeholder = fem.Function(controls)
    linear = derivative(ufl.replace(condition.value, {control: placeholder}), placeholder, control)
    shape = (len(holds), controls.dofmap.index_map.size_global * size)
    pairs = []
    for theta, term in splitter.expression(linear, condition.facets).items():
        points = space.element.interpolation_points
        values = fem.Expression(term, points).eval(space.mesh, cells.astype(np.int32))
        values = values.reshape(len(cells), len(points), space.dofmap.bs, columns.shape[1])
        values = values[np.arange(len(cells)), corners, components]
        which, slots = np.nonzero(~(abs(values) <= _ROUNDING * abs(values).max(axis=1)[:, None]))
        entries = (values[which, slots], (rows[which], columns[which, slots]))
        pairs.append((theta, sparse.csr_array(entries, shape=shape)))
    return pairs


def _nodal(expression: Any, space: fem.FunctionSpace) -> Array:
    function = fem.Function(space)
    function.interpolate(at_nodes(expression, space))
    function.x.scatter_forward()
    return function.x.array
