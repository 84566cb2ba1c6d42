"""Integration regions: taking them from a form, checking their tags, and compiling over them.

DOLFINx lists a region as rows: (cell) for dx, (cell, facet of it) for ds, two such pairs for dS.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray
from ufl.algorithms.analysis import has_type

from fx_l2rom.distributed.parallel import collective

Rows = NDArray[np.int32]

_WIDTHS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4, "vertex": 2, "ridge": 2}


def union(form: ufl.Form) -> Callable[[Any], ufl.Form]:
    """Return what integrates an expression once over the region that `form` covers.

    On interior facets, an expression that names no side is averaged over the two.
    """
    kinds = dict.fromkeys(integral.integral_type() for integral in form.integrals())
    if any(kind != "cell" and not kind.endswith("facet") for kind in kinds):
        raise ValueError("control and observation are supported on dx, ds and dS only")
    parts = [_joined(form.integrals_by_type(kind)) for kind in kinds]

    def over(part: ufl.Integral, integrand: Any) -> ufl.Integral:
        has_side = has_type(integrand, ufl.classes.Restricted)
        if part.integral_type() == "interior_facet" and not has_side:
            integrand = ufl.avg(integrand)
        return part.reconstruct(integrand=integrand, metadata={})

    return lambda integrand: ufl.Form([over(part, ufl.as_ufl(integrand)) for part in parts])


def _joined(integrals: Sequence[ufl.Integral]) -> ufl.Integral:
    """Return one integral over all the regions of these, which are of one kind."""
    regions = list({region_key(integral): integral for integral in integrals}.values())
    if whole := [integral for integral in regions if not _is_tagged(integral)]:
        return whole[0]
    if len(regions) == 1:
        return regions[0]
    for integral in regions:
        _check_tag("a measure", integral)
    rows = np.vstack([_tagged_rows(integral) for integral in regions])
    # An interior facet is the same whichever of its cells comes first.
    names = rows
    if rows.shape[1] == 4:
        names = np.where(rows[:, :1] < rows[:, 2:3], rows[:, :2], rows[:, 2:])
    _, first = np.unique(names, axis=0, return_index=True)
    return regions[0].reconstruct(subdomain_id=1, subdomain_data=[(1, rows[first].ravel())])


def region_key(integral: ufl.Integral) -> tuple[Any, ...]:
    """Return what tells regions apart, alike on all ranks, for as long as their tags live."""
    tags = integral.subdomain_data() if _is_tagged(integral) else None
    return integral.integral_type(), integral.subdomain_id(), id(tags)


def covered(integrals: Sequence[ufl.Integral], mesh: Mesh) -> Rows | None:
    """Return the cells (n, 1) or cells' facets (n, 2) of integrals of one kind; None for all."""
    integral, dim = _joined(integrals), mesh.topology.dim
    kind = integral.integral_type()
    if kind != "cell" and not kind.endswith("facet"):
        return None
    if _is_tagged(integral):
        return _tagged_rows(integral).reshape(-1, min(_WIDTHS[kind], 2))
    if kind == "cell":
        return None
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = exterior_facet_indices(mesh.topology)
    if kind == "interior_facet":
        facets = np.setdiff1d(np.arange(mesh.topology.index_map(dim - 1).size_local), facets)
    return facet_rows(mesh, facets)


def facet_rows(mesh: Mesh, facets: NDArray[np.integer]) -> Rows:
    """Return (cell, facet of it) for every local cell that has one of `facets`."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    links = mesh.topology.connectivity(dim, dim - 1)
    places = np.flatnonzero(np.isin(links.array, facets))
    cells = np.searchsorted(links.offsets, places, side="right") - 1
    return np.column_stack([cells, places - links.offsets[cells]]).astype(np.int32)


def _is_tagged(integral: ufl.Integral) -> bool:
    return not isinstance(integral.subdomain_id(), str)


def _tagged_rows(integral: ufl.Integral) -> Rows:
    """Return this rank's share of a tagged region."""
    kind, mark, tags = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
    if tags is None:
        raise ValueError(f"the measure with the tag {mark} has no subdomain_data")
    if not isinstance(tags, list):
        tags.topology.create_connectivity(tags.dim, tags.topology.dim)
        with collective(integral.ufl_domain().ufl_cargo().comm):
            tags = get_integration_domains(fem.IntegralType[kind], tags, [mark])
    found = [np.ravel(entities) for key, entities in tags if key == mark]
    return np.concatenate([[], *found]).astype(np.int32).reshape(-1, _WIDTHS[kind])


def check_functions(name: str, expression: Any, mesh: Mesh) -> None:
    """Refuse a form or an expression that holds a function of another mesh."""
    for function in ufl.algorithms.extract_coefficients(expression):
        if function.ufl_function_space().ufl_domain() != mesh.ufl_domain():
            raise ValueError(
                f"{name} holds a Function of another mesh; use interpolate_nonmatching first"
            )


def check_tags(name: str, form: ufl.Form, mesh: Mesh) -> None:
    """Refuse a tag that marks nothing, over which DOLFINx would silently integrate zero."""
    for integral in form.integrals():
        if integral.ufl_domain() != mesh.ufl_domain():
            raise ValueError(f"{name} integrates over another mesh, which is not supported")
        if _is_tagged(integral):
            _check_tag(name, integral)


def _check_tag(name: str, integral: ufl.Integral) -> None:
    kind, mark, tags = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
    if tags is None:
        raise ValueError(f"{name} uses the tag {mark}, but its measure has no subdomain_data")
    mesh = integral.ufl_domain().ufl_cargo()
    dim = mesh.topology.dim
    expected = {"cell": dim, "vertex": 0, "ridge": dim - 2}.get(kind, dim - 1)
    if not isinstance(tags, list) and tags.dim != expected:
        raise ValueError(
            f"{name} has tags of dimension {tags.dim} on a measure of dimension {expected}"
        )
    if mesh.comm.allreduce(len(_tagged_rows(integral))) == 0:
        entity = kind.replace("_", " ")
        raise ValueError(f"{name} uses the tag {mark}, which marks no {entity} of the mesh")


def at_nodes(expression: Any, space: fem.FunctionSpace) -> fem.Expression:
    """Compile an expression for the interpolation points of `space`."""
    # An expression of numbers alone has no mesh, which DOLFINx insists on.
    one = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
    one.x.array[:] = 1.0
    return fem.Expression(one * expression, space.element.interpolation_points)


def compiled(form: ufl.Form, **options: Any) -> fem.Form:
    """Compile a form whose regions may come from any number of tag sets.

    DOLFINx takes one set for each kind of integral, so the regions are numbered afresh in one list.
    """
    lists: dict[str, list[tuple[int, Rows]]] = {}
    numbers: dict[tuple[Any, ...], int] = {}
    integrals = []
    for integral in form.integrals():
        regions, key = lists.setdefault(integral.integral_type(), []), region_key(integral)
        if _is_tagged(integral) and key not in numbers:
            numbers[key] = len(regions) + 1
            regions.append((numbers[key], _tagged_rows(integral).ravel()))
        integrals.append(
            integral.reconstruct(subdomain_id=numbers.get(key), subdomain_data=regions)
        )
    return fem.form(ufl.Form(integrals), **options)
