"""Integration regions: taking them from a form, checking their tags, and compiling over them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices


def union(form: ufl.Form) -> Callable[[Any], ufl.Form]:
    """Return what integrates an expression once over the region that `form` covers."""
    regions = {(i.integral_type(), i.subdomain_id()): i for i in form.integrals()}
    if any(kind not in ("cell", "exterior_facet") for kind, _ in regions):
        raise ValueError("control and observation are supported on dx and ds only")
    parts = [
        integral
        for (kind, mark), integral in regions.items()
        if mark == "everywhere" or (kind, "everywhere") not in regions
    ]
    return lambda integrand: ufl.Form(
        [part.reconstruct(integrand=ufl.as_ufl(integrand), metadata={}) for part in parts]
    )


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
        mark, tags = integral.subdomain_id(), integral.subdomain_data()
        if integral.ufl_domain() != mesh.ufl_domain():
            raise ValueError(f"{name} integrates over another mesh, which is not supported")
        if isinstance(mark, str):
            continue
        if tags is None:
            raise ValueError(f"{name} uses the tag {mark}, but its measure has no subdomain_data")
        if isinstance(tags, list):
            count = sum(len(entities) for key, entities in tags if key == mark)
        else:
            count = _count(name, mesh, integral.integral_type(), tags, mark)
        if mesh.comm.allreduce(count) == 0:
            kind = integral.integral_type().replace("_", " ")
            raise ValueError(f"{name} uses the tag {mark}, which marks no {kind} of the mesh")


def _count(name: str, mesh: Mesh, kind: str, tags: MeshTags, mark: int) -> int:
    dim, found = mesh.topology.dim, tags.find(mark)
    expected = {"cell": dim, "vertex": 0, "ridge": dim - 2}.get(kind, dim - 1)
    if tags.dim != expected:
        raise ValueError(
            f"{name} has tags of dimension {tags.dim} on a measure of dimension {expected}"
        )
    if not kind.endswith("facet"):
        return len(found)
    mesh.topology.create_connectivity(dim - 1, dim)
    owned = found[found < mesh.topology.index_map(dim - 1).size_local]
    is_outer = np.isin(owned, exterior_facet_indices(mesh.topology))
    return int((is_outer == (kind == "exterior_facet")).sum())


def compiled(form: ufl.Form) -> fem.Form:
    """Compile a form. DOLFINx wants the same tags on all integrals of a kind, tagged or not."""
    tags: dict[str, Any] = {}
    for integral in form.integrals():
        data = integral.subdomain_data()
        if data is not None and tags.setdefault(integral.integral_type(), data) is not data:
            raise ValueError("the measures of one kind in a form must share their subdomain_data")
    integrals = [
        i.reconstruct(subdomain_data=tags.get(i.integral_type())) for i in form.integrals()
    ]
    return fem.form(ufl.Form(integrals))
